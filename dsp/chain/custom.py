"""Whether a user's waveforms can serve a range window, and the marker that goes with them."""

import numpy as np

from tbmimo.dsp.chain.mismatched import MAX_LOSS_DB, MismatchedFilter, fitted_filter, mismatched_filter
from tbmimo.dsp.chain.waveforms import marker
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.config.signal import WaveformConfig
from tbmimo.model.errors import InputError

#: More crosstalk bends a target's beams as much as an uncalibrated array does: 3 degrees of phase.
MAX_CROSSTALK_DB = -25.0
#: The most gates of all waveforms together, and the most entries in their filter: seconds, and 256 MiB.
MAX_UNKNOWNS, MAX_FILTER_ENTRIES = 2048, 2**25
#: Alignment wants the marker to match twice as well as any pulse. This leaves as much again for noise.
MAX_LIKENESS = 0.25


def check_size(waveforms: ComplexArray, lags: range, needed: int, reach_m: float) -> None:
    """Refuse waveforms (J, P) of fewer samples than `needed`, or too many to filter."""
    count, body = waveforms.shape
    if body < needed:
        raise InputError(
            f"waveform.sequences has {body} samples in each waveform, but for {count} of them a range window "
            f"of {reach_m:g} m takes at least {needed}, and with codes about twice as many. Use longer or "
            "fewer waveforms, or lower range.max_m."
        )
    if count * len(lags) > (most := min(MAX_UNKNOWNS, MAX_FILTER_ENTRIES // body)):
        raise InputError(
            f"waveform.sequences is too large to filter: {count} waveforms out to {reach_m:g} m give "
            f"{count * len(lags)} gates in all, and with {body} samples the limit is {most}. Lower "
            "range.max_m, or use shorter or fewer waveforms, as timing.multiplexing: tdm does."
        )


def checked_filter(
    waveforms: ComplexArray, config: WaveformConfig, lags: range, margin: int, reach_m: float
) -> MismatchedFilter:
    """The filter for the waveforms at unit rms. A bandwidth that the config leaves open is fitted to them."""
    scaled = waveforms / np.abs(waveforms).max(axis=1, keepdims=True)
    scaled /= np.sqrt(np.mean(np.abs(scaled) ** 2, axis=1, keepdims=True))
    is_set = "bandwidth" in config.model_fields_set
    found = (mismatched_filter if is_set else fitted_filter)(scaled, lags, margin, config.bandwidth)
    if _bears(found):
        return found
    remedy = (
        "Each must fill the band about the carrier, and be unlike the others at every delay in the window. "
        "Use longer or fewer waveforms, or lower range.max_m."
    )
    if is_set and _bears(other := fitted_filter(scaled, lags, margin, config.bandwidth)):
        remedy = f"They do not fill waveform.bandwidth. Lower it to {other.bandwidth:g}, or leave it out."
    raise InputError(
        f"waveform.sequences is not orthogonal enough for a range window of {reach_m:g} m. At a cost of "
        f"{found.loss_db:.1f} dB of SNR, crosstalk and sidelobes stay at {found.crosstalk_db:.0f} dB; the "
        f"limits are {MAX_LOSS_DB:g} and {MAX_CROSSTALK_DB:g} dB. {remedy}"
    )


def _bears(found: MismatchedFilter) -> bool:
    return found.loss_db <= MAX_LOSS_DB and found.crosstalk_db <= MAX_CROSSTALK_DB


def marker_unlike(waveforms: ComplexArray, shortest: int, bandwidth: float) -> ComplexArray:
    """A user's falling chirp may be just like the marker. A longer marker has another slope."""
    for samples in range(shortest, 9 * shortest, shortest):
        if _likeness(chirp := marker(samples, bandwidth), waveforms) <= MAX_LIKENESS:
            return chirp
    raise InputError(
        "waveform.sequences resembles every falling chirp that could mark the start of a pulse interval. "
        "Use other waveforms, or a wider band."
    )


def _likeness(chirp: ComplexArray, waveforms: ComplexArray) -> float:
    """The largest share of its energy that any stretch of a waveform has along the chirp."""
    length = len(chirp)
    # The prefix and the suffix continue a body cyclically.
    sent = np.pad(waveforms, [(0, 0), (0, length)], mode="wrap")
    matches = np.fft.ifft(np.fft.fft(sent) * np.fft.fft(chirp, sent.shape[1]).conj())[:, :-length]
    running = np.cumsum(np.pad(np.abs(sent) ** 2, [(0, 0), (1, 0)]), axis=1)
    energy = (running[:, length:] - running[:, :-length])[:, :-1] + 1e-5 * length
    return float(np.max(np.abs(matches) ** 2 / energy) / np.vdot(chirp, chirp).real)
