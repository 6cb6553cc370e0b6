"""What the procedures on a radio share. They see captured samples and nothing else of it."""

import time
from dataclasses import replace

import numpy as np

from tbmimo.calibration import ports
from tbmimo.calibration.conditions import conditions_of, differences, staleness, unmeasured
from tbmimo.calibration.outcome import Outcome, in_db
from tbmimo.calibration.point_fit import PointFit
from tbmimo.calibration.probe import Probe, Response
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.calibration import Calibration, Side
from tbmimo.model.errors import HardwareError, InputError
from tbmimo.model.flags import Flag
from tbmimo.model.header import Header
from tbmimo.model.protocols import Radio
from tbmimo.model.wiring import wiring_of


class Run:
    """One procedure's radio, the calibration that it adds to, and its outcome."""

    def __init__(
        self, radio: Radio, header: Header, previous: Calibration | None, cpis: int | None, outcome: Outcome
    ) -> None:
        self.radio, self.header, self.previous, self.cpis, self.outcome = (
            radio,
            header,
            previous,
            cpis,
            outcome,
        )
        self.bench, self.wiring = header.bench, wiring_of(header.bench.config)
        self.probe, self.receivers = Probe(header), header.bench.shape[2]
        self.has_reference = self.wiring.reference_row is not None
        self.is_swept = self.probe.plan.ramps is not None
        if self.bench.config.radio.steer_deg is not None:
            radio.steer(None)

    def accept(self, response: Response, silence_is_fine: bool = False, faults: tuple[str, ...] = ()) -> None:
        """Refuse a measurement that a fault has spoilt. `faults` count only if it was aligned."""
        self.outcome.response = response.values[:, : self.receivers]
        self.outcome.figures["Captures"] = (
            f"{len(response.peaks)} aligned, peak {response.levels_dbfs.max():.1f} dBFS"
        )
        if response.interference:
            self.outcome.figures["Interference"] = response.interference
        if response.retuned:
            raise HardwareError("The board rebooted during the measurement. Start again with the background.")
        found = ports.clipping_ports(response.levels_dbfs, self.wiring)
        if response.anchor is not None:
            found += faults
        elif response.flags[Flag.LOST_SAMPLES]:
            found.append("captures keep losing samples; lower the sample rate or timing.pulses")
        elif self.is_swept:
            found.append("something moves, and radio.tx_switch: software needs a still scene")
        elif not silence_is_fine:
            found.append(ports.missing_marker(self.wiring))
        ports.refuse(found)

    def carried_over(self) -> Calibration:
        """What still holds of the earlier calibration."""
        previous = self.previous
        if previous is None:
            return self.afresh()
        now = conditions_of(self.header)
        changes = differences(previous.conditions, now)
        changes += filter(None, [unmeasured(previous.conditions, self.bench, self.bench)])
        if previous.conditions.radio is None or changes:
            raise InputError(
                f"The file holds another bench's calibration: {'; '.join(changes) or 'that of a recording'}. "
                "Name another file, or add `force` to replace it."
            )
        if previous.conditions.radio.tuning != self.radio.info.tuning:
            return self.afresh("the board was retuned or rebooted since")
        if reason := staleness(previous, self.header, time.time()):
            return self.afresh(reason)
        if previous.patches is not None:
            self.radio.steer(previous.patches.weights)
        return replace(previous, conditions=replace(previous.conditions, in_use=now.in_use))

    def afresh(self, because: str = "") -> Calibration:
        if because:
            self.outcome.doubts.append(
                f"The file's earlier calibration is dropped, since {because}. Repeat the other steps, such "
                "as the reflector."
            )
        return Calibration(conditions_of(self.header), time.time())

    def with_image(self, calibration: Calibration, response: Response) -> Calibration:
        """The calibration with each IQ imbalance that the response could measure."""
        image = response.image
        if calibration.image is not None:
            image = np.where(image != 0, image, calibration.image)
        if image.any():
            self.outcome.figures["IQ image"] = f"at most {in_db(np.max(np.abs(image) ** 2))}, corrected"
        return replace(calibration, image=image)

    def judge_fit(self, fit: PointFit, share: float, limits: tuple[float, float], remedy: str) -> None:
        """Show the fit, and judge its precision and this share of the signal that it leaves."""
        figures = self.outcome.figures
        for name, gain, delay in (
            ("Transmit", fit.tx_gain, fit.tx_delay),
            ("Receive", fit.rx_gain, fit.rx_delay),
        ):
            span_db = np.ptp(20 * np.log10(np.abs(gain)))
            figures[name] = f"gains span {span_db:.1f} dB, delays {np.ptp(delay):.2f} samples"
        figures["Residual"] = f"{in_db(fit.misfit)} of the signal" if fit.misfit else "no more than the noise"
        self.outcome.judge_precision(fit.phase_std_deg)
        self.outcome.judge(
            share,
            limits,
            f"The response is not that of one point source: {in_db(share)} of it does not fit, as with a "
            f"second echo or a loose cable. {remedy}",
        )

    def for_all_elements(self, side: Side) -> Side:
        """A side of the elements in use, with a perfect element in place of each disabled one."""
        used = self.probe.in_use
        whole = plain_side(np.ones(len(used), complex), np.zeros(len(used)))
        whole.gain[used], whole.delay_samples[used], whole.offsets[used] = (
            side.gain,
            side.delay_samples,
            side.offsets,
        )
        whole.coupling[np.ix_(used, used)] = side.coupling
        return whole


def plain_side(gain: ComplexArray, delay_samples: RealArray) -> Side:
    """Antennas that are where the config says, and do not couple."""
    return Side(gain, delay_samples, np.eye(len(gain), dtype=complex), np.zeros((len(gain), 3)))
