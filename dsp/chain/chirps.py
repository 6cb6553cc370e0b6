"""Live FMCW, as pulses.

While the carrier sweeps, each dechirped sample is the scene's response at one frequency. A ramp's samples
are thus the spectrum of a pulse's echo, at a sample rate as wide as the sweep. `cut_chirps` turns them into
that echo, and the matched filter, the calibration and all that follows are those of the pulsed radar.
"""

import numpy as np
from scipy import fft

from tbmimo.dsp.chain.align import Alignment
from tbmimo.dsp.chain.bodies import Bodies
from tbmimo.dsp.chain.drive import peak_amplitude
from tbmimo.dsp.chain.interference import BURST_RATIO, Interference
from tbmimo.dsp.chain.matched_filter import advance
from tbmimo.dsp.chain.pulses import MAX_BLANKED, Pulses
from tbmimo.dsp.chain.schedule import MARGIN_GATES, MAX_SAMPLES, max_range_m
from tbmimo.dsp.chain.spurs import Spurs
from tbmimo.dsp.chain.waveforms import worst_sidelobe_db, zadoff_chu
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.plan import PulsePlan
from tbmimo.model.ramps import Ramps, ramps_of, tone

#: The leakage between the antennas comes from within this range, the cables included.
LEAKAGE_M = 3.0
#: A level counts where its power is this many times the noise's. Noise gets there once in 1e11 cells.
OVER_NOISE = 25.0
#: The step in the leakage's phase from one ramp to the next that means lost samples. Phase noise is a tenth
#: of it, and two synthesisers that are 10 Hz apart give less.
MAX_STEP = np.radians(5.0)
#: With the software switch, this share of a gate's power may move. An echo then turns by 6 degrees a burst.
MAX_MOVING_SHARE = 1e-3
#: The gates before zero, clear of the leakage's main lobe, in which its phase noise is read.
MIRROR_GATES = (6, 16)
#: Rounding alone may spread this share of the strongest echo's power.
MAX_SMEAR = 1e-9


def plan_chirps(bench: Bench) -> PulsePlan:
    """A slot is a frame, and the body is the pulse that a ramp stands for."""
    config, slots = bench.config, bench.shape[0]
    unsuited = {
        "array.subarray and beamspace.weights": bench.weights.shape != (1, 1) or bench.weights[0, 0] != 1,
        "radio.reference": bool(config.radio.reference),
        "waveform.samples": config.waveform.samples is not None,
        "waveform.beat_sign": config.waveform.beat_sign is not None,
    }
    for key in filter(unsuited.__getitem__, unsuited):
        raise InputError(f"A live FMCW radar sends whole ramps from one element at a time. Remove {key}.")
    if slots > 1 and config.timing.multiplexing != "tdm":
        raise InputError("With waveform.kind: fmcw, the elements take turns. Set timing.multiplexing: tdm.")
    ramps = ramps_of(config)
    if max_range_m(config) > (reach_m := (ramps.max_delay - MARGIN_GATES) * ramps.gate_m):
        raise InputError(
            f"range.max_m is {max_range_m(config):g}, but the beat of an echo from beyond {reach_m:.3g} m "
            "leaves the receiver's band. Lower it, or raise waveform.ramp_s or radio.sample_rate_hz."
        )
    if (samples := slots * ramps.frame * config.timing.pulses * bench.shape[2]) > MAX_SAMPLES:
        raise InputError(
            f"One CPI would take {samples:,} samples, and the limit is {MAX_SAMPLES:,}. "
            "Lower timing.pulses, timing.pri_s or radio.sample_rate_hz."
        )
    bandwidth = config.waveform.bandwidth
    pulse, marker = zadoff_chu(1, ramps.lags, bandwidth), np.zeros(0, complex)
    sidelobe_db = worst_sidelobe_db(pulse, ramps.max_delay, bandwidth)
    period = slots * ramps.frame
    return PulsePlan(
        ramps.sample_rate_hz, period, slots, 0, ramps.max_delay, pulse, marker, sidelobe_db, ramps
    )


def tone_drive(bench: Bench, plan: PulsePlan, only: int | None = None) -> ComplexArray:
    """The tone, from each element in its own slot, or from `only` one in all."""
    on = np.eye(plan.slots) if only is None else np.outer(np.arange(plan.slots) == only, np.ones(plan.slots))
    return np.kron(on, peak_amplitude(bench) * tone(plan.slot)).astype(np.complex64)


def chirp_spectra(samples: ComplexArray, plan: PulsePlan) -> tuple[ComplexArray, ComplexArray]:
    """The response (rows, Q, slots, P) in FFT order about the carrier, tapered as the pulse's spectrum is;
    and each row's DC offset, which was taken out."""
    ramps, pulses = _ramps(plan), samples.shape[1] // plan.period
    frames = samples[:, : pulses * plan.period].reshape(len(samples), pulses, plan.slots, plan.slot)
    taper = np.abs(fft.fft(plan.waveforms[0])).astype(np.float32)
    half, middle = int(np.sum(taper > 1e-5 * taper.max())) // 2, round(ramps.ramp_s * plan.sample_rate_hz / 2)
    bins, used = np.arange(-half, half + 1), slice(middle - half, middle + half + 1)
    hann = taper[bins] ** 2
    dc = frames[..., used].mean(axis=(1, 2)) @ (hann / hann.sum())
    spectra = np.zeros((*frames.shape[:3], plan.body), np.complex64)
    weights = tone(plan.slot)[used].conj() * taper[bins] / taper.max()
    spectra[..., bins] = (frames[..., used] - dc[:, None, None, None]) * weights
    return spectra, dc


def profiles_of(spectra: ComplexArray, plan: PulsePlan) -> ComplexArray:
    """The range profiles of `chirp_spectra`. An echo peaks at its amplitude."""
    taper = np.abs(fft.fft(plan.waveforms[0]))
    return np.asarray(fft.ifft(spectra * (taper * taper.max() / plan.body).astype(np.float32)))


def cut_chirps(
    samples: ComplexArray, plan: PulsePlan, phase_reference: ComplexArray | None = None, zero_lag: float = 0.0
) -> Pulses:
    """A capture that begins with the first element's ramp, as pulses.

    Its phase is held to that of the `phase_reference`: the profiles (slots, rows, P) of what stands still.
    """
    ramps, (spectra, dc) = _ramps(plan), chirp_spectra(samples, plan)
    profiles = profiles_of(spectra, plan)
    # No echo has these lags, and the receiver passes them.
    quiet = profiles[..., -plan.body * 9 // 20 : -plan.body * 3 // 10]
    noises = np.mean(np.abs(quiet) ** 2, axis=-1)
    noise, loudness = np.median(noises, axis=(1, 2)), noises.mean(axis=0).max(axis=-1)
    blanked = loudness > BURST_RATIO * np.quantile(loudness, 0.1) + MAX_SMEAR * np.abs(profiles).max() ** 2
    overrun = bool(blanked.mean() > MAX_BLANKED)
    blanked &= not overrun

    undo, slipped = _leakage_phases(profiles, blanked, loudness, ramps)
    moves = ramps.software_switch and _moves((profiles * undo[..., None])[:, ~blanked], ramps)
    still = np.einsum("rqsp,qs->srp", profiles, undo * (~blanked / np.sum(~blanked))[:, None], optimize=True)
    if phase_reference is not None:
        matches = np.einsum("srp,srp->s", phase_reference.conj(), still)
        # Bursts that were taken one after another share no phase.
        phases = np.angle(matches if ramps.software_switch else matches.sum())
        undo = undo * np.exp(-1j * phases).astype(np.complex64)
    # The response has the pulse's taper already, and now gets its phase and size.
    spectrum = fft.fft(plan.waveforms[0])
    spectra *= (np.exp(1j * np.angle(spectrum)) * np.abs(spectrum).max()).astype(np.complex64)
    spectra *= undo[..., None]
    # The white noise in a body's samples that would give these gates theirs.
    per_sample = noise * plan.body
    no_spurs = Spurs(np.zeros(0), np.zeros((len(dc), 0), complex), np.zeros_like(dc))
    return Pulses(
        Bodies(fft.ifft(spectra, overwrite_x=True)),
        advance(plan.body, zero_lag),
        Alignment(0.0, still.astype(np.complex64), not moves, slipped),
        Interference(no_spurs, np.zeros(0, int), plan.slot, per_sample, False),
        blanked,
        overrun,
        float(per_sample.mean()),
    )


def _ramps(plan: PulsePlan) -> Ramps:
    assert plan.ramps is not None, "the plan is one of pulses"
    return plan.ramps


def _leakage_phases(
    profiles: ComplexArray, blanked: BoolArray, noises: RealArray, ramps: Ramps
) -> tuple[ComplexArray, bool]:
    """What keeps the leakage from turning (Q, slots), as it does if the radio's two synthesisers differ by a
    step; and whether its phase jumps. With no steady leakage, nothing is turned."""
    _, pulses, slots, _ = profiles.shape
    near, clean = profiles[..., : round(LEAKAGE_M / ramps.gate_m) + 1], np.flatnonzero(~blanked)
    leakage = near[..., np.argmax(np.sum(np.abs(near[:, clean[0]]) ** 2, axis=(0, 1)))].astype(complex)
    power, unturned = np.mean(np.abs(leakage[:, clean]) ** 2), np.ones((pulses, slots), np.complex64)
    if len(clean) < 3 or not power > OVER_NOISE * np.median(noises[clean]):
        return unturned, False
    steps = np.angle(np.sum(leakage[:, 1:] * leakage[:, :-1].conj(), axis=(0, 2)))
    if abs(typical := np.median(steps)) > MAX_STEP:
        return unturned, False
    scatter = np.sqrt(OVER_NOISE * (noises[1:] + noises[:-1]) / power) + 5 * np.median(
        np.abs(steps - typical)
    )
    rate = np.polyfit(clean, np.append(0, np.cumsum(steps))[clean], 1)[0]
    slot_times = np.arange(slots) / slots * (not ramps.software_switch)
    undo = np.exp(-1j * rate * np.add.outer(np.arange(pulses) - (pulses - 1) / 2, slot_times))
    return undo.astype(np.complex64), bool(np.any(np.abs(steps - typical) > MAX_STEP + scatter))


def _moves(profiles: ComplexArray, ramps: Ramps) -> bool:
    """Whether anything in profiles (rows, Q, slots, P) is not at rest."""
    if profiles.shape[1] < 2:
        return False
    power = np.mean(np.abs(fft.fft(profiles, axis=1)) ** 2, axis=(0, 2))
    # Phase noise spreads the leakage to both sides, and nothing moves at a negative range.
    floor = power[1:, -MIRROR_GATES[1] : -MIRROR_GATES[0]].mean() + MAX_SMEAR * power.max()
    gates = power[:, : ramps.max_delay]
    return bool(np.any(gates[1:] > OVER_NOISE * floor + MAX_MOVING_SHARE * gates[0]))
