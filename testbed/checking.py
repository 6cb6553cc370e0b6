"""What a bench can do, and every limit that it breaks, worked out before any device opens."""

from collections.abc import Iterator

import numpy as np

from tbmimo.array_figures import default_method_figures, unit_doubts
from tbmimo.benches import BenchLike, load_bench
from tbmimo.checking_fmcw import sweep_figures, sweep_warnings
from tbmimo.dsp.chain.fmcw import Sweep
from tbmimo.dsp.chain.mismatched import CLEAN_DB
from tbmimo.dsp.chain.schedule import MARGIN_GATES, gate_lags, gate_m, mismatched_filter_of
from tbmimo.dsp.chain.waveforms import correlation_peaks_db
from tbmimo.dsp.doa.vandermonde.limits import max_targets, unambiguous_sector
from tbmimo.findings import Findings
from tbmimo.hw.boards import cautions, violations
from tbmimo.link_budget import link_figures, separation_warnings
from tbmimo.model.arguments import checked
from tbmimo.model.bench import SWAPPED_ANGLES, Bench
from tbmimo.model.errors import InputError
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.plan import PulsePlan
from tbmimo.model.ramps import is_swept
from tbmimo.model.truth import true_target
from tbmimo.model.wiring import wiring_of
from tbmimo.pipeline.planning import plan_header

#: The half-power width of the Hann-weighted range response, in reciprocal bandwidths.
HALF_POWER_WIDTH = 1.44
#: Beyond this many samples of delay across the array, channels of one gate differ in amplitude.
NARROWBAND_SAMPLES = 0.5


@checked
def check(config: BenchLike) -> Findings:
    """What a bench can do, and every limit that it breaks. It opens no device.

    The figures are its beamwidth, resolutions, unambiguous spans, buffer sizes and link budget. A broken
    limit raises nothing here: it stands in `violations`, and with any of those no radio is opened.
    """
    return check_bench(load_bench(config))


def check_bench(bench: Bench) -> Findings:
    """A config that names no radio, waveform or range may be one for imported data, which needs no pulses."""
    findings, config, plan = Findings(), bench.config, None
    is_import = (
        config.radio.board == "sim"
        and not is_swept(config)
        and (config.waveform.kind == "fmcw" or config.range.gate_m is not None)
    )
    uses_radio = bool(config.model_fields_set & {"radio", "waveform", "range"}) and not is_import
    try:
        header = plan_header(bench)
        bench, plan = header.bench, header.plan
    except InputError as error:
        if uses_radio:
            findings.violations.append(str(error))
        elif config.scene.targets:
            findings.warnings.append(
                f"It serves imported data and simulate, but not sim: or a board. {error}"
            )
    findings.figures.update(_array_figures(bench))
    findings.figures.update(_doppler_figures(bench))
    if plan is None:
        findings.figures.update(_chirp_figures(bench))
        findings.violations += violations(config)
    else:
        findings.violations += violations(config, plan.period, plan.capture_samples(config.timing.pulses))
        try:
            findings.figures.update(_radio_figures(bench, plan))
            findings.figures.update(link_figures(bench, plan))
        except InputError as error:
            findings.violations.append(str(error))
    findings.warnings += [*cautions(config), *unit_doubts(bench)]
    try:
        findings.warnings += _warnings(bench, plan)
    except InputError as error:
        findings.violations.append(str(error))
    findings.violations = list(dict.fromkeys(findings.violations))
    return findings


def far_field_m(bench: Bench) -> float | None:
    """2 D^2 / lambda."""
    return None if bench.wavelength_m is None else 2 * bench.geometry.diameter**2 * bench.wavelength_m


def _array_figures(bench: Bench) -> Iterator[tuple[str, str]]:
    geometry, pulses = bench.geometry, bench.config.timing.slow_samples
    kind = "linear" if geometry.is_linear else "planar" if geometry.is_flat else "3-D"
    yield "Array", f"{kind}, {len(geometry.elements)} transmit elements, {len(geometry.rx)} receivers"
    yield "Tensor", "S x K x N x Q = " + " x ".join(map(str, (*bench.shape, pulses)))
    span = (np.ptp(geometry.elements, axis=0) + np.ptp(geometry.rx, axis=0))[:2].max()
    yield "Beamwidth", f"{np.degrees(1 / (span + 0.5)):.2g} deg, of the virtual array at broadside"
    yield from default_method_figures(bench)
    if most := max_targets(bench, pulses):
        yield "By vandermonde", "the paper's method, which works from the transmit array"
        yield "  Unambiguous sector", str(unambiguous_sector(bench))
        yield "  Most targets", f"{most} in each gate"
    distance_m = far_field_m(bench)
    yield (
        "Far-field distance",
        f"{2 * geometry.diameter**2:.4g} wavelengths" if distance_m is None else f"{distance_m:.3g} m",
    )


def _doppler_figures(bench: Bench) -> Iterator[tuple[str, str]]:
    timing = bench.config.timing
    step, scale = "capture" if timing.captures > 1 else "pulse", bench.doppler_per_mps

    def both(cycles: float, sign: str = "") -> str:
        return f"{sign}{cycles:.3g} cycles per {step}" + (
            f", {sign}{cycles / scale:.4g} m/s" if scale else ""
        )

    if timing.captures > 1 and (step_s := bench.timing.pri_s):
        pace = f"{'' if timing.capture_interval_s else 'at least '}{1e3 * step_s:.3g} ms apart"
        yield "Slow time", f"{timing.captures} captures, {pace}; CPI {timing.captures * step_s:.3g} s"
    yield "Doppler resolution", both(1 / timing.slow_samples)
    yield "Unambiguous Doppler", both(0.5, "+-")


def _chirp_figures(bench: Bench) -> Iterator[tuple[str, str]]:
    waveform = bench.config.waveform
    if waveform.slope_hz_per_s is not None:
        sweep = Sweep(waveform.slope_hz_per_s, bench.config.radio.sample_rate_hz)
        if waveform.samples:
            step_m = sweep.gate_m(waveform.samples)
            yield "Range resolution", f"{HALF_POWER_WIDTH * step_m:.3g} m; gates {step_m:.3g} m apart"
        yield "Unambiguous range", f"{sweep.gate_m(1):.4g} m with complex samples, half that with real ones"


def _radio_figures(bench: Bench, plan: PulsePlan) -> Iterator[tuple[str, str]]:
    config, step_m = bench.config, gate_m(bench.config)
    count, pulses, rows = len(plan.waveforms), config.timing.pulses, len(wiring_of(config).rx_ports)
    whole = "CPI" if config.timing.captures == 1 else "capture"
    yield (
        "Pulse interval",
        f"{1e6 * plan.pri_s:.4g} us, {bench.timing.multiplexing}; {whole} {1e3 * pulses * plan.pri_s:.3g} ms",
    )
    if plan.ramps is None:
        yield from _waveform_figures(bench, plan)
    else:
        yield from sweep_figures(bench, plan.ramps)
    if config.waveform.kind == "tones":
        yield "Range resolution", "none: tones have one gate, at range.min_m"
    else:
        resolution_m = HALF_POWER_WIDTH * step_m / config.waveform.bandwidth
        yield "Range resolution", f"{resolution_m:.3g} m; {len(gate_lags(config))} gates {step_m:.3g} m apart"
    yield "Range window", f"{config.range.min_m:g} to {config.range.max_m:.4g} m"
    if bench.waveforms is not None:
        reach_m = (plan.max_delay - MARGIN_GATES) * step_m
        yield "Unambiguous range", f"{reach_m:.4g} m; further echoes spread over all gates"
    elif plan.ramps is None:
        reach_m = plan.body / count * step_m
        yield "Unambiguous range", f"{reach_m:.4g} m; further echoes alias into another waveform"
    samples = plan.capture_samples(pulses)
    yield (
        "Buffer size",
        f"transmit {plan.period} samples; receive {samples} samples on {rows} channels, "
        f"{4 * samples * rows / 2**20:.3g} MiB",
    )


def _waveform_figures(bench: Bench, plan: PulsePlan) -> Iterator[tuple[str, str]]:
    waveform, count = bench.config.waveform, len(plan.waveforms)
    yield "Waveforms", f"{count} {waveform.kind} of {plan.body} samples, sidelobes {plan.sidelobe_db:.0f} dB"
    if (mismatched := mismatched_filter_of(plan)) is None:
        return
    peaks = correlation_peaks_db(plan.waveforms, plan.max_delay, waveform.bandwidth)
    aligned, delayed, sidelobe = (f"{level:.1f} dB" if level > -120 else "below -120 dB" for level in peaks)
    if count > 1:
        yield "Orthogonality", f"cross-correlation {aligned} at no delay, and {delayed} over the range window"
    yield "Range sidelobes", f"{sidelobe} under a matched filter"
    yield (
        "Mismatched filter",
        f"crosstalk {mismatched.crosstalk_db:.0f} dB and range sidelobes -31 dB in a bandwidth of "
        f"{waveform.bandwidth:g}, for up to {mismatched.loss_db:.1f} dB of SNR",
    )


def _warnings(bench: Bench, plan: PulsePlan | None) -> Iterator[str]:
    config = bench.config
    if plan is not None and bench.wavelength_m is not None:
        widest = np.abs(bench.sector.grid(5.0)[:, :2]).max()
        across = widest * bench.geometry.diameter * bench.wavelength_m / (2 * gate_m(config))
        if across > NARROWBAND_SAMPLES:
            yield (
                f"An echo from the sector's edge takes {across:.2g} samples to cross the array, so "
                "fits will be "
                "poor there. Lower the sample rate or waveform.bandwidth."
            )
        if plan.crosstalk_db is not None and plan.crosstalk_db > CLEAN_DB:
            yield (
                f"The waveforms keep {plan.crosstalk_db:.0f} dB of crosstalk, which hides weaker targets at "
                "the same Doppler and widens the error bars. Use longer waveforms, or lower range.max_m."
            )
        if plan.ramps is not None:
            yield from sweep_warnings(bench, plan.ramps)
        elif wiring_of(config).reference_row is None:
            yield "With no radio.reference, ranges are unknown until tbmimo calibrate background has run."
        yield from separation_warnings(bench, 1 / config.timing.slow_samples / (bench.doppler_per_mps or 1.0))
    for index, scatterer in enumerate(config.scene.targets):
        target, name = true_target(scatterer, bench), f"scene.targets[{index}]"
        if not bench.sector.contains(unit_vectors(target.theta_deg, target.phi_deg)):
            swapped = target.phi_deg is not None and bench.sector.contains(
                unit_vectors(target.phi_deg, target.theta_deg)
            )
            yield f"{name} lies outside beamspace.sector_deg." + (f" {SWAPPED_ANGLES}" if swapped else "")
        if abs(target.doppler or 0) > 0.5:
            yield f"{name} moves {target.doppler:.2g} cycles per pulse, which aliases. Shorten timing.pri_s."
        if target.range_m is None or plan is None:
            continue
        if not config.range.min_m <= target.range_m <= (config.range.max_m or np.inf):
            yield f"{name} lies outside the range window. Widen range."
        if target.range_m < (far_field_m(bench) or 0):
            yield f"{name} lies in the near field, which only the ml method models."
