"""Laying out a pulse interval: how long each part must be for the range window."""

import math
from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len

from tbmimo.dsp.chain import custom
from tbmimo.dsp.chain.mismatched import MismatchedFilter, mismatched_filter
from tbmimo.dsp.chain.waveforms import WAVEFORMS, correlation_peaks_db, marker, worst_sidelobe_db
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
MAX_SAMPLES = 2**26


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
    config, count, reach_m = bench.config, bench.waveform_count, max_range_m(bench.config)
    slots = 1 if bench.timing.multiplexing == "simultaneous" else bench.shape[0]
    max_delay = math.ceil(reach_m / gate_m(config)) + MARGIN_GATES
    # Without a reference the marker has to be found among echoes, which takes a longer one.
    marker_samples = 128 if wiring_of(config).reference_row is None else 64
    own = None
    if bench.waveforms is None:
        body, bandwidth = _body_samples(config, count, max_delay), config.waveform.bandwidth
        chirp = marker(marker_samples, bandwidth)
    else:
        custom.check_size(bench.waveforms, _delays(max_delay), _samples_needed(count, max_delay), reach_m)
        own = custom.checked_filter(
            bench.waveforms, config.waveform, _delays(max_delay), MARGIN_GATES, reach_m
        )
        body, bandwidth = bench.waveforms.shape[1], own.bandwidth
        chirp = custom.marker_unlike(own.waveforms, marker_samples, bandwidth)
    body_start = len(chirp) + 3 * GUARD + max_delay
    period = _period(config, slots, shortest_slot(body_start, body, max_delay))
    rows = max(len(bench.geometry.elements), (config.timing.pulses + 1) * (len(bench.geometry.rx) + 1))
    if period * rows > MAX_SAMPLES:
        raise InputError(
            f"One CPI would take {period * rows:,} samples, and the limit is {MAX_SAMPLES:,}. "
            "Lower timing.pulses, timing.pri_s, range.max_m or radio.sample_rate_hz."
        )
    if own is None:
        waveforms = WAVEFORMS[config.waveform.kind](count, body, bandwidth)
        sidelobe_db = worst_sidelobe_db(waveforms, max_delay, bandwidth)
    else:
        waveforms, sidelobe_db = own.waveforms, max(correlation_peaks_db(own.waveforms, max_delay, bandwidth))
    plan = PulsePlan(
        config.radio.sample_rate_hz, period, slots, body_start, max_delay, waveforms, chirp, sidelobe_db
    )
    if own is None:
        return plan
    return replace(
        plan, filter_bandwidth=bandwidth, crosstalk_db=own.crosstalk_db, noise_spread=own.noise_spread
    )


def mismatched_filter_of(plan: PulsePlan) -> MismatchedFilter | None:
    """The filter for a user's waveforms; None for ours."""
    if plan.filter_bandwidth is None:
        return None
    return mismatched_filter(plan.waveforms, _delays(plan.max_delay), MARGIN_GATES, plan.filter_bandwidth)


def _delays(max_delay: int) -> range:
    """The lags that echoes reach. The leakage comes at once, wherever the range window begins."""
    return range(-MARGIN_GATES, max_delay + 1)


def shortest_slot(body_start: int, body: int, max_delay: int) -> int:
    """Up to the body, the body, its suffix and ramp, the last echo of those, and the quiet samples."""
    return body_start + body + 2 * GUARD + max_delay + QUIET


def whole_period(slots: int, slot: float) -> int:
    """The shortest period that a board can send and that holds so many slots of at least this length."""
    step = math.lcm(slots, PERIOD_STEP)
    return math.ceil(slots * slot / step) * step


def _samples_needed(count: int, max_delay: int) -> int:
    """A body must hold as many samples as there are delays to tell apart, for every waveform."""
    return count * (max_delay + MARGIN_GATES + SPACING)


def _body_samples(config: BenchConfig, count: int, max_delay: int) -> int:
    if config.waveform.kind == "tones":
        needed = max(math.floor(2 * count / config.waveform.bandwidth) + 1, max_delay + SPACING)
    else:
        needed = _samples_needed(count, max_delay)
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
