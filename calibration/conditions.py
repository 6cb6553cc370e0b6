"""Whether a calibration belongs to a bench."""

from typing import Any

import numpy as np

from tbmimo.dsp.chain.drive import marker_row
from tbmimo.model.arrays import IntArray
from tbmimo.model.bench import Bench
from tbmimo.model.calibration import Calibration, Conditions
from tbmimo.model.errors import InputError
from tbmimo.model.header import Header
from tbmimo.model.wiring import wiring_of

#: How far each number may differ. A synthesiser reads back a few hertz off; the rest must be equal.
_TOLERANCES = {"carrier_hz": 100.0, "radio.sample_rate_hz": 10.0}
_POSITION_TOLERANCE = 1e-5


def conditions_of(header: Header) -> Conditions:
    """What a calibration made now on this header's radio is tied to."""
    bench, wiring = header.bench, wiring_of(header.bench.config)
    return Conditions(
        bench.geometry.elements,
        bench.geometry.rx,
        bench.config.carrier_hz,
        header.radio,
        np.array(wiring.tx_ports),
        np.array(wiring.rx_ports),
        marker_row(bench),
        bench.config.waveform.bandwidth,
        _in_use(bench),
        sweep=_sweep(header),
    )


def _sweep(header: Header) -> str | None:
    if header.plan is None or (ramps := header.plan.ramps) is None:
        return None
    radio = header.bench.config.radio
    patches = "one antenna a receiver" if radio.steer_deg is None else f"steered to {radio.steer_deg:g} deg"
    return f"{ramps.sweep_hz / 1e6:.9g} MHz in {ramps.ramp_s * 1e6:g} us, {radio.tx_switch} switch, {patches}"


def _in_use(bench: Bench) -> IntArray:
    return np.unique(bench.geometry.element_of[:, bench.weights.any(axis=1)])


def unmeasured(then: Conditions, bench: Bench, assumed: Bench) -> str | None:
    """The bench's elements that were not measured. Where a file does not say, those of `assumed` were."""
    dark = np.setdiff1d(_in_use(bench), _in_use(assumed) if then.in_use is None else then.in_use)
    return f"the transmit elements {dark.tolist()} were silent during the calibration" if dark.size else None


def tensor_conditions_of(header: Header) -> Conditions:
    """What a calibration made from this recording's tensors is tied to."""
    bench = header.bench
    geometry = bench.geometry
    return Conditions(geometry.tx.reshape(-1, 3), geometry.rx, bench.config.carrier_hz, weights=bench.weights)


def _by_name(conditions: Conditions) -> dict[str, Any]:
    """Each condition under the name that the user knows it by."""
    named: dict[str, Any] = {
        "carrier_hz": conditions.carrier_hz,
        "the transmit geometry": conditions.elements,
        "the receive geometry, array.rx": conditions.receivers,
        "radio.tx_ports": conditions.tx_ports,
        "radio.rx_ports with radio.reference": conditions.rx_ports,
        "the element that sends the timing marker": conditions.marker_row,
        "waveform.bandwidth": conditions.bandwidth,
        "the FMCW sweep": conditions.sweep,
        "beamspace.weights": conditions.weights,
    }
    if (radio := conditions.radio) is not None:
        named = {"radio.board": radio.board, "the board's identity": radio.identity} | named
        named |= {
            f"radio.{key}": getattr(radio, key) for key in ("sample_rate_hz", "tx_gain_db", "rx_gain_db")
        }
    return named


def _same(name: str, then: Any, now: Any) -> bool:
    if then is None or now is None or isinstance(then, str):
        return type(then) is type(now) and then == now
    tolerance = _TOLERANCES.get(name, _POSITION_TOLERANCE)
    return np.shape(then) == np.shape(now) and bool(np.allclose(then, now, rtol=0, atol=tolerance))


def differences(then: Conditions, now: Conditions) -> list[str]:
    """Each condition that has changed. A radio's own are left out where either side has no radio."""
    before, after = _by_name(then), _by_name(now)
    changed = [name for name in before if name in after and not _same(name, before[name], after[name])]
    return [
        f"{name} differs"
        if max(np.ndim(before[name]), np.ndim(after[name])) > 1
        else f"{name} was {_shown(before[name])} and is now {_shown(after[name])}"
        for name in changed
    ]


def _shown(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else repr(np.asarray(value).tolist())


def staleness(calibration: Calibration, header: Header, time_s: float) -> str | None:
    """Why the calibration is too old for a capture at this time, if it is."""
    age_s, limit_s = abs(time_s - calibration.time_s), header.bench.config.calibration.max_age_s
    if calibration.conditions.radio is not None and age_s > limit_s:
        return f"its age is {age_s:.0f} s, and calibration.max_age_s allows {limit_s:g}"
    return None


def require_match(calibration: Calibration, header: Header, time_s: float) -> None:
    """Refuse a calibration of another bench or another day, naming each field that differs."""
    from_radio = calibration.conditions.radio is not None
    if from_radio and header.plan is None:
        raise InputError(
            "This calibration corrects raw samples, and the source holds only tensors. For those, make one "
            "from a recording of a reflector: tbmimo calibrate reflector REC.h5"
        )
    now = conditions_of(header) if from_radio else tensor_conditions_of(header)
    reasons = differences(calibration.conditions, now)
    reasons += filter(None, [unmeasured(calibration.conditions, header.bench, header.bench)])
    reasons += filter(None, [staleness(calibration, header, time_s)])
    background = calibration.background
    if background is not None and header.plan is not None and header.plan.max_delay > background.max_delay:
        reasons.append("range.max_m reaches further than its background was measured")
    if reasons:
        raise InputError(
            f"The calibration does not fit this bench: {'; '.join(reasons)}. "
            "Restore those settings, or calibrate again."
        )
