"""From a bench as configured to a bench as a radio will run it."""

from dataclasses import replace

from tbmimo.dsp.chain.chirps import plan_chirps
from tbmimo.dsp.chain.schedule import gate_m, max_range_m, plan_pulses, scene_reach_m
from tbmimo.model.bench import Bench
from tbmimo.model.config.schema import MAX_CPI_BYTES
from tbmimo.model.config.signal import TimingConfig
from tbmimo.model.errors import InputError
from tbmimo.model.header import Header
from tbmimo.model.plan import PulsePlan
from tbmimo.model.ramps import is_swept


def plan_header(bench: Bench) -> Header:
    """Lay out the pulses, and write what that settles back into the bench: PRI, pulse, band and reach."""
    config = bench.config
    if config.waveform.kind == "fmcw" and not is_swept(config):
        raise InputError(
            "This config describes imported FMCW samples. For a radio to send ramps, give waveform.sweep_hz, "
            "and no range.gate_m."
        )
    if config.carrier_hz is None:
        raise InputError("A radio needs carrier_hz. Add it to the config.")
    if config.array.steering_sign != 1:
        raise InputError(
            "array.steering_sign: -1 is for imported data; a radio's angles would come out mirrored. "
            "Remove it."
        )
    if config.range.gate_m is not None:
        raise InputError(
            f"range.gate_m is for imported tensors; at this sample rate, gates lie {gate_m(config):.4g} m "
            "apart. Remove it."
        )
    max_m, plan = _widest_plan(bench)
    waveform: dict[str, float] = {"samples": plan.body}
    if (ramps := plan.ramps) is not None:
        waveform = {
            "sweep_hz": ramps.sweep_hz,
            "ramp_s": ramps.ramp_s,
            "slope_hz_per_s": ramps.slope_hz_per_s,
        }
    size_bytes = (
        8 * len(bench.geometry.rx) * config.timing.captures * plan.capture_samples(config.timing.pulses)
    )
    if size_bytes > MAX_CPI_BYTES:
        raise InputError(
            f"The samples of one CPI take {size_bytes / 2**30:.3g} GiB, and the limit is "
            f"{MAX_CPI_BYTES / 2**30:g} GiB. Lower timing.captures or timing.pulses."
        )
    band = {} if plan.filter_bandwidth is None else {"bandwidth": plan.filter_bandwidth}
    settled = config.model_copy(
        update={
            "timing": config.timing.model_copy(update={"pri_s": plan.pri_s}),
            "waveform": config.waveform.model_copy(update={**waveform, **band}),
            "range": config.range.model_copy(update={"max_m": max_m}),
        }
    )
    timing = replace(bench.timing, pri_s=_slow_time_step_s(config.timing, plan))
    return Header(replace(bench, config=settled, timing=timing), "capture", plan=plan)


def _slow_time_step_s(timing: TimingConfig, plan: PulsePlan) -> float:
    """Between captures it is only nominal: each frame has the real times."""
    capture_s = plan.capture_samples(timing.pulses) / plan.sample_rate_hz
    if (timing.capture_interval_s or capture_s) < capture_s:
        raise InputError(
            f"timing.capture_interval_s is {timing.capture_interval_s:g} s, but a capture takes "
            f"{capture_s:.3g} s. Raise it, or lower timing.pulses."
        )
    return plan.pri_s if timing.captures == 1 else timing.capture_interval_s or capture_s


def _widest_plan(bench: Bench) -> tuple[float, PulsePlan]:
    """A range window that the config leaves open gives way to a PRI or a pulse length that it sets."""
    config, max_m = bench.config, max_range_m(bench.config)
    least_m = config.range.max_m or max(scene_reach_m(config), config.range.min_m + gate_m(config))
    plan = plan_chirps if is_swept(config) else plan_pulses
    while True:
        window = config.range.model_copy(update={"max_m": max_m})
        try:
            return max_m, plan(replace(bench, config=config.model_copy(update={"range": window})))
        except InputError:
            if max_m <= least_m:
                raise
            max_m = max(0.9 * max_m, least_m)
