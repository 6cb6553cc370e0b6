"""What the receivers hear while the transmitter is off."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.qualification.check import Check

#: Samples in a block. Its noise power scatters by a sixteenth, and it gives as many bins.
_BLOCK = 256
#: A block or a bin this far above the noise is something else.
OVER_NOISE_DB = 6.0


@dataclass(frozen=True, eq=False)
class Heard:
    """The mean over the receivers, in dB below full scale, with their DC offsets taken off."""

    #: Offsets from the carrier, rising.
    frequency_hz: RealArray
    #: Each bin's median over time, where a spur shows, and its peak, where a burst does.
    steady_dbfs: RealArray
    peak_dbfs: RealArray
    #: The power of each block, capture after capture.
    block_dbfs: RealArray


def noise_power(captures: list[ComplexArray], period: int) -> RealArray:
    """Each row's power between any bursts. Whole periods are compared, so that our own pulses would count."""
    periods = np.concatenate([_blocks(samples, period) for samples in captures], axis=1)
    return np.asarray(np.quantile(np.var(periods, axis=-1), 0.25, axis=1) + 1e-20)


def listen(captures: list[ComplexArray], rate_hz: float) -> Heard:
    window = np.hanning(_BLOCK) / np.hanning(_BLOCK).sum()
    spectra, power = [], []
    for samples in captures:
        blocks = _blocks(samples - samples.mean(axis=1, keepdims=True), _BLOCK)
        spectra.append(np.mean(np.abs(fft.fft(blocks * window.astype(np.float32))) ** 2, axis=0))
        power.append(np.mean(np.abs(blocks) ** 2, axis=(0, 2)))
    spectrogram = 10 * np.log10(fft.fftshift(np.concatenate(spectra), axes=1) + 1e-20)
    return Heard(
        fft.fftshift(fft.fftfreq(_BLOCK, 1 / rate_hz)),
        np.median(spectrogram, axis=0),
        spectrogram.max(axis=0),
        10 * np.log10(np.concatenate(power) + 1e-20),
    )


def interference(heard: Heard) -> Check:
    found, steady = [], heard.steady_dbfs
    # The floor is local, because the receivers' filters shape the noise.
    excess_db = steady - ndimage.median_filter(steady, _BLOCK // 16 + 1, mode="nearest")
    peaks = np.flatnonzero((excess_db > OVER_NOISE_DB) & (steady == ndimage.maximum_filter(steady, 5)))
    for peak in peaks[np.argsort(-steady[peaks])][:3]:
        found.append(f"a spur at {heard.frequency_hz[peak] / 1e6:+.1f} MHz, {steady[peak]:.0f} dBFS")
    loud = heard.block_dbfs > np.quantile(heard.block_dbfs, 0.25) + OVER_NOISE_DB
    if loud.any():
        found.append(
            f"bursts for {100 * loud.mean():.2g} % of the time, up to {heard.block_dbfs.max():.0f} dBFS"
        )
    limits = f"{OVER_NOISE_DB:g} dB over the noise", ""
    if not found:
        return Check("Interference", "none heard", "pass", "", limits)
    note = (
        "Something else transmits in the band. Bursts are blanked and spurs notched, at a cost in "
        "sensitivity. Another carrier_hz may be quieter."
    )
    return Check("Interference", "; ".join(found), "warn", note, limits)


def _blocks(samples: ComplexArray, length: int) -> ComplexArray:
    return samples[:, : samples.shape[1] // length * length].reshape(len(samples), -1, length)
