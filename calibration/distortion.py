"""Measuring what a chain that is not linear adds to the background.

The background is probed element by element and predicted for the real drive. Transmit images, carrier leakage
and compression differ between the two. So the real drive is sent as well, and the difference is kept. That
needs no model of the chain. It is measured again once a reflector has changed the drive, with the reflector
still in place: its echo is in the probe and the drive alike, and its share of the distortion is taken out.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from tbmimo.calibration import corrections, ports
from tbmimo.calibration.average import Average
from tbmimo.calibration.outcome import in_db
from tbmimo.calibration.probe import NOISE_SHARE, Response
from tbmimo.calibration.run import Run
from tbmimo.dsp.chain.matched_filter import MatchedFilter
from tbmimo.dsp.chain.schedule import gate_lags
from tbmimo.dsp.chain.waveforms import hann_band
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.calibration import Calibration, Distortion

#: A lag is kept where it exceeds the noise by this many standard deviations of the noise's own estimate.
SIGNIFICANCE = 6.0
#: Mixtures of elements that reach the receivers with less than this share of the power are not traced.
RIDGE = 1e-3
#: Where the probe's spectrum is below this share of its peak, the channel is too noisy to predict from.
PROBED_LEVEL = 1e-2


def with_distortion(run: Run, calibration: Calibration, probed: Response) -> Calibration:
    """The calibration with the distortion of the drive that it gives. `probed` is the scene as it stands."""
    background, plan, config = calibration.background, run.header.plan, run.bench.config
    if background is None or plan is None or plan.ramps is not None or not background.response.any():
        return calibration
    drive = corrections.corrected_drive(run.bench, plan, calibration.tx)
    average = Average(plan, run.has_reference, probed.anchor, probed.image)
    try:
        run.radio.transmit(drive)
        captures = run.cpis or round(1 / NOISE_SHARE)
        list(average.of(run.radio, plan.capture_samples(config.timing.pulses), captures))
    finally:
        run.radio.mute()
    if clipping := ports.clipping_ports(average.levels_dbfs, run.wiring):
        run.outcome.doubts.append(f"With all of a subarray's elements on, {'; '.join(clipping)}.")
    distortion = None
    if average.is_whole:
        sent = corrections.sent_bodies(drive, plan, len(background.response))
        halves = []
        for heard, response in zip(average.halves, probed.halves[:, :, : run.receivers], strict=True):
            factors = corrections.echo_spectra(response, plan.max_delay, sent, config.waveform.bandwidth)
            halves.append(fft.fft(heard[: run.receivers]) - np.einsum("mnf,msf->nsf", *factors))
        if plan.filter_bandwidth is None:
            spectra = _beyond_noise(np.array(halves), fft.fft(plan.waveforms[0]))
        else:
            spectra = _in_band(
                np.array(halves), MatchedFilter.of_plan(plan, gate_lags(config)), plan.filter_bandwidth
            )
        if spectra.any():
            now, then = (
                corrections.echo_spectra(response, plan.max_delay, sent, config.waveform.bandwidth)[0]
                for response in (probed.values[:, : run.receivers], background.response)
            )
            bodies = fft.ifft(spectra - _carried(spectra, now, now - then, sent))
            share = np.sum(np.abs(bodies) ** 2) / np.sum(
                np.abs(average.halves.mean(axis=0)[: run.receivers]) ** 2
            )
            run.outcome.figures["Distortion"] = f"{in_db(share)} of the background, corrected for this drive"
            distortion = Distortion(sent.copy(), bodies.astype(np.complex64))
    return replace(calibration, background=replace(background, distortion=distortion))


def _beyond_noise(halves: ComplexArray, waveform: ComplexArray) -> ComplexArray:
    """The mean of spectra (2, N, slots, P), shrunk lag by lag to what stands out of their noise."""
    compress = np.exp(-1j * np.angle(waveform)) * (np.abs(waveform) > 1e-3 * np.abs(waveform).max())
    mean, error = (halves[0] + halves[1]) / 2, (halves[0] - halves[1]) / 2
    power, scatter = (
        np.mean(np.abs(fft.ifft(part * waveform.conj())) ** 2, axis=(0, 1)) for part in (mean, error)
    )
    if not _stands_out(power, scatter, halves.shape[1] * halves.shape[2]):
        return np.zeros(mean.shape, complex)
    gains = np.maximum(1 - scatter.mean() / np.maximum(power, 1e-300), 0)
    return np.asarray(fft.fft(fft.ifft(mean * compress) * gains) * compress.conj())


def _in_band(halves: ComplexArray, matched: MatchedFilter, bandwidth: float) -> ComplexArray:
    """The mean of spectra (2, N, slots, P) in the probed band, if it stands out of their noise in any gate.

    A user's waveforms share no phase that would gather them at a few lags, and reach beyond that band.
    """
    halves = halves * (hann_band(halves.shape[-1], bandwidth) > PROBED_LEVEL)
    parts = np.stack([halves[0] + halves[1], halves[0] - halves[1]], axis=1) / 2
    gates = matched(fft.ifft(parts).astype(np.complex64))
    power, scatter = np.mean(np.abs(gates) ** 2, axis=(1, 2, 3)).T
    return np.asarray(parts[:, 0] * _stands_out(power, scatter, gates[0, ..., 0].size))


def _stands_out(power: RealArray, scatter: RealArray, paths: int) -> bool:
    """Whether any lag exceeds the noise. Both are means over so many paths."""
    return bool(np.any(power > scatter.mean() * (1 + SIGNIFICANCE / np.sqrt(paths)) + scatter))


def _carried(
    spectra: ComplexArray, channel: ComplexArray, part: ComplexArray, sent: ComplexArray
) -> ComplexArray:
    """The share of a distortion (N, slots, P) that came by one part of the channel (M, N, P).

    The distortion is traced back to the elements that send in each slot, frequency by frequency.
    """
    sizes = np.linalg.norm(sent, axis=-1).T[:, None, None]
    whole, part = (paths.transpose(2, 1, 0) * sizes for paths in (channel, part))
    normal = whole.conj().mT @ whole
    ridge = RIDGE * np.trace(normal, axis1=-2, axis2=-1).real[..., None, None] + 1e-300
    sources = np.linalg.solve(
        normal + ridge * np.eye(len(channel)), whole.conj().mT @ spectra.transpose(1, 2, 0)[..., None]
    )
    return np.asarray(part @ sources)[..., 0].transpose(2, 0, 1)
