"""Applying a calibration: to the drive before the DACs, and to the samples before the tensor."""

from dataclasses import replace

import numpy as np
from scipy import fft

from tbmimo.dsp.array.steering import steer
from tbmimo.dsp.beamspace.energy import fine_grid
from tbmimo.dsp.chain.chirps import tone_drive
from tbmimo.dsp.chain.drive import element_weights, finish_drive, marker_row, pulse_train
from tbmimo.dsp.chain.matched_filter import advance
from tbmimo.dsp.chain.waveforms import hann_band
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench, geometry_of
from tbmimo.model.calibration import Background, Side
from tbmimo.model.geometry import Sector
from tbmimo.model.plan import PulsePlan

#: The share of its power by which the leakage pattern may move before the calibration is stale.
STALE_CHANGE = 1e-2


def interpolation(positions: RealArray, offsets: RealArray, sector: Sector) -> tuple[ComplexArray, float]:
    """The mixing T that makes misplaced elements radiate as if in place over the sector, and its rms error.

    Moving the elements in the geometry instead would leave the subarrays no longer identical.
    """
    if not offsets.any():
        return np.eye(len(positions), dtype=complex), 0.0
    directions = fine_grid(positions, sector)
    wanted, actual = (steer(places, directions).T for places in (positions, positions + offsets))
    ridge = 1e-3 * len(actual) * np.eye(len(positions))
    change = np.linalg.solve(actual.conj().T @ actual + ridge, actual.conj().T @ (wanted - actual))
    error = np.sqrt(np.mean(np.abs(actual + actual @ change - wanted) ** 2))
    return np.eye(len(positions)) + change, float(error)


def correct_pulses(pulses: ComplexArray, tx: Side, bench: Bench) -> ComplexArray:
    """What the DACs must send (M, period) for the antennas to radiate `pulses`."""
    in_use = np.flatnonzero(pulses.any(axis=1))
    placed, _ = interpolation(bench.geometry.elements[in_use], tx.offsets[in_use], bench.sector)
    mixed = np.zeros_like(pulses)
    mixed[in_use] = np.linalg.solve(tx.coupling[np.ix_(in_use, in_use)], placed @ pulses[in_use])
    spectra = fft.fft(mixed) * advance(pulses.shape[1], tx.delay_samples) / tx.gain[:, None]
    return np.asarray(fft.ifft(spectra))


def corrected_drive(
    bench: Bench, plan: PulsePlan, tx: Side | None, marker: int | None = None
) -> ComplexArray:
    """What the radio is given to send, with the marker on the bench's own row unless another is given."""
    if plan.ramps is not None:
        return tone_drive(bench, plan)
    pulses = pulse_train(plan, element_weights(bench))
    if tx is not None:
        pulses = correct_pulses(pulses, tx, bench)
    return finish_drive(bench, plan, pulses, marker_row(bench) if marker is None else marker)


def after_the_fact(tx: Side, sent: Side | None, bench: Bench, body: int) -> tuple[bool, ComplexArray | None]:
    """Whether pulses sent with other corrections, or none, can still be put right; and the spectra for it.

    Once a waveform has left through several elements, their errors are mixed for good. One that leaves
    through a single element is corrected on reception by its own spectrum in (S, K, P).
    """
    gain = tx.gain / (1 if sent is None else sent.gain)
    delay = tx.delay_samples - (0 if sent is None else sent.delay_samples)
    if np.abs(gain / gain.mean() - 1).max() < 0.02 and np.ptp(delay) < 0.02:
        return True, None
    if np.count_nonzero(bench.weights, axis=0).max() > 1:
        return False, None
    element = bench.geometry.element_of[:, np.argmax(np.abs(bench.weights), axis=0)]
    return True, advance(body, delay[element]) / gain[element][..., None]


def receive_spectra(rx: Side, body: int) -> ComplexArray:
    """What undoes each receiver's gain and delay, shape (N, P)."""
    return np.asarray(advance(body, rx.delay_samples) / rx.gain[:, None])


def with_receivers_at(bench: Bench, receivers: RealArray) -> Bench:
    """The bench with its receivers at these positions, in wavelengths, in its config too."""
    array = bench.config.array
    rx = tuple(map(tuple, (receivers / bench.config.wavelengths_per_unit).tolist()))
    config = bench.config.model_copy(update={"array": array.model_copy(update={"rx": rx})})
    return replace(bench, config=config, geometry=geometry_of(config))


def sent_bodies(drive: ComplexArray, plan: PulsePlan, elements: int) -> ComplexArray:
    """The matched part (M, slots, P) of what each element sends."""
    slots = drive[:elements].reshape(elements, plan.slots, plan.slot)
    if plan.ramps is not None:
        return np.asarray(np.abs(slots[..., :1]) * plan.waveforms[0])
    return slots[..., plan.body_start : plan.body_start + plan.body]


def echo_spectra(
    response: ComplexArray, max_delay: int, sent: ComplexArray, bandwidth: float
) -> tuple[ComplexArray, ComplexArray]:
    """A probed response (M, N, lags) and sent bodies (M, slots, P), as spectra whose product returns."""
    (elements, receivers, measured), body = response.shape, sent.shape[-1]
    lags = np.arange(measured) - (measured - max_delay) // 2
    by_lag = np.zeros((body, elements, receivers), complex)
    np.add.at(by_lag, lags % body, np.moveaxis(response, -1, 0)[lags])
    # The response was measured through the probe's Hann spectrum, which must not count twice.
    hann = hann_band(body, bandwidth)
    flattening = np.divide(hann.mean(), hann, out=np.zeros_like(hann), where=hann > 1e-6)
    return fft.fft(np.moveaxis(by_lag, 0, -1)) * flattening, fft.fft(sent.astype(complex))


def background_bodies(background: Background, sent: ComplexArray, bandwidth: float) -> ComplexArray:
    """The bodies (N, M, slots, P) that the empty scene returns of what each element sends."""
    channel, spectra = echo_spectra(background.response, background.max_delay, sent, bandwidth)
    return np.asarray(fft.ifft(channel.swapaxes(0, 1)[:, :, None] * spectra), np.complex64)


def residue_for(background: Background, sent: ComplexArray) -> ComplexArray | None:
    """The bodies (N, slots, P) that the chain's distortion adds, if they were measured with this drive."""
    known = background.distortion
    if (
        known is None
        or known.sent.shape != sent.shape
        or not np.allclose(known.sent, sent, rtol=0, atol=1e-4)
    ):
        return None
    return known.bodies


def unlikeness(first: ComplexArray, second: ComplexArray) -> float:
    """The share of one pattern's power that no multiple of the other explains."""
    first, second = first.astype(complex), second.astype(complex)
    both = np.vdot(first, first).real * np.vdot(second, second).real
    return float(1 - abs(np.vdot(first, second)) ** 2 / both) if both else 1.0
