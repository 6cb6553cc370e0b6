"""Laying out a pulse interval: how long each part must be for the range window."""

import math

import numpy as np
from scipy.fft import next_fast_len

from tbmimo.dsp.chain.waveforms import WAVEFORMS, marker, worst_sidelobe_db
from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, IntArray
from tbmimo.model.bench import Bench
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError
from tbmimo.model.plan import PulsePlan
from tbmimo.model.ramps import is_swept, ramps_of
from tbmimo.model.wiring import wiring_of

#: Gates kept on each side of the range window, so that an echo at its edge shows its whole peak.
MARGIN_GATES = 3
#: Samples of each ramp, and of the guards against the tails of filters and of delay errors.
GUARD = 8
#: Samples at the end of each slot that no echo reaches; the receivers' DC offset is read there.
QUIET = 16
#: Gates between one waveform's window and the next, where the range response falls below -70 dB.
SPACING = 12
#: A period is a multiple of this, which suits every board's DMA.
PERIOD_STEP = 32
MOST_SAMPLES = 2**26


def gate_m(config: BenchConfig) -> float:
    """The range of one sample of delay, or for FMCW of one bin of the beat."""
    if is_swept(config):
        return ramps_of(config).gate_m
    return SPEED_OF_LIGHT_MPS / (2 * config.radio.sample_rate_hz)


def max_range_m(config: BenchConfig) -> float:
    """The far end of the range window."""
    if config.range.max_m is not None:
        return config.range.max_m
    return max(config.range.min_m + min(150.0, 64 * gate_m(config)), 1.1 * scene_reach_m(config))


def scene_reach_m(config: BenchConfig) -> float:
    """The furthest target that the default window must hold. A board's window never depends on a scene."""
    ranges = [target.range_m or 0.0 for target in config.scene.targets]
    return max(ranges, default=0.0) if config.radio.board == "sim" else 0.0


def gate_lags(config: BenchConfig) -> IntArray:
    """The delay of each gate, in samples. Tones resolve no range, so they get one gate, at `min_m`."""
    near, far = config.range.min_m / gate_m(config), max_range_m(config) / gate_m(config)
    if config.waveform.kind == "tones":
        return np.array([round(near)])
    return np.arange(math.floor(near) - MARGIN_GATES, math.ceil(far) + MARGIN_GATES + 1)


def plan_pulses(bench: Bench) -> PulsePlan:
    """The pulse interval that the bench's config asks for."""
    config, (subarrays, beams, _) = bench.config, bench.shape
    together = bench.timing.multiplexing == "simultaneous"
    count, slots = (subarrays * beams, 1) if together else (beams, subarrays)
    max_delay = math.ceil(max_range_m(config) / gate_m(config)) + MARGIN_GATES
    body = _body_samples(config, count, max_delay)
    # Without a reference the marker has to be found among echoes, which takes a longer one.
    marker_samples = 128 if wiring_of(config).reference_row is None else 64
    body_start = marker_samples + 3 * GUARD + max_delay
    period = _period(config, slots, shortest_slot(body_start, body, max_delay))
    rows = max(len(bench.geometry.elements), (config.timing.pulses + 1) * (len(bench.geometry.rx) + 1))
    if period * rows > MOST_SAMPLES:
        raise InputError(
            f"One CPI would take {period * rows:,} samples, and the limit is {MOST_SAMPLES:,}. "
            "Lower timing.pulses, timing.pri_s, range.max_m or radio.sample_rate_hz."
        )
    waveforms = WAVEFORMS[config.waveform.kind](count, body, config.waveform.bandwidth)
    return PulsePlan(
        config.radio.sample_rate_hz,
        period,
        slots,
        body_start,
        max_delay,
        waveforms,
        marker(marker_samples, config.waveform.bandwidth),
        worst_sidelobe_db(waveforms, max_delay, config.waveform.bandwidth),
    )


def shortest_slot(body_start: int, body: int, max_delay: int) -> int:
    """Up to the body, the body, its suffix and ramp, the last echo of those, and the quiet samples."""
    return body_start + body + 2 * GUARD + max_delay + QUIET


def whole_period(slots: int, slot: float) -> int:
    """The shortest period that a board can send and that holds so many slots of at least this length."""
    step = math.lcm(slots, PERIOD_STEP)
    return math.ceil(slots * slot / step) * step


def _body_samples(config: BenchConfig, count: int, max_delay: int) -> int:
    if config.waveform.kind == "tones":
        needed = max(math.floor(2 * count / config.waveform.bandwidth) + 1, max_delay + SPACING)
    else:
        needed = count * (max_delay + MARGIN_GATES + SPACING)
    given = config.waveform.samples
    if given is None:
        return count * int(next_fast_len(math.ceil(max(needed, 128) / count), real=True))
    if given < needed or given % count:
        raise InputError(
            f"waveform.samples is {given}, but {count} waveforms that stay orthogonal out to "
            f"{max_range_m(config):g} m need a multiple of {count} of at least {needed}. "
            "Raise it, leave it out, or lower range.max_m."
        )
    return given


def _period(config: BenchConfig, slots: int, slot: int) -> int:
    shortest, rate_hz = whole_period(slots, slot), config.radio.sample_rate_hz
    if config.timing.pri_s is None:
        return shortest
    step = math.lcm(slots, PERIOD_STEP)
    period = round(config.timing.pri_s * rate_hz / step) * step
    if period < shortest:
        raise InputError(
            f"timing.pri_s is {config.timing.pri_s:g}, but pulses that reach {max_range_m(config):g} m need "
            f"{shortest / rate_hz:.4g} s at this sample rate. Raise it, leave it out, or lower range.max_m."
        )
    return period
