"""From a bench as configured to a bench as a radio will run it."""

from dataclasses import replace

from tbmimo.dsp.schedule import max_range_m, plan_pulses
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.header import Header


def plan_header(bench: Bench) -> Header:
    """Lay out the pulses, and write what that settles back into the bench: PRI, pulse length and reach."""
    config = bench.config
    if config.carrier_hz is None:
        raise InputError("A radio needs carrier_hz. Add it to the config.")
    if config.array.steering_sign != 1:
        raise InputError(
            "array.steering_sign: -1 is for imported data; a radio's angles would come out mirrored. "
            "Remove it."
        )
    plan = plan_pulses(bench)
    settled = config.model_copy(
        update={
            "timing": config.timing.model_copy(update={"pri_s": plan.pri_s}),
            "waveform": config.waveform.model_copy(update={"samples": plan.body}),
            "range": config.range.model_copy(update={"max_m": max_range_m(config)}),
        }
    )
    timing = replace(bench.timing, pri_s=plan.pri_s)
    return Header(replace(bench, config=settled, timing=timing), "capture", plan=plan)
