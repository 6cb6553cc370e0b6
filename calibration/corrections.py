"""Applying a calibration: to the drive before the DACs, and to the samples before the tensor."""

from dataclasses import replace

import numpy as np
from scipy import fft

from tbmimo.dsp.array.steering import steer
from tbmimo.dsp.beamspace.energy import fine_grid
from tbmimo.dsp.chain.matched_filter import advance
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


def background_bodies(
    background: Background, drive: ComplexArray, plan: PulsePlan, bandwidth: float
) -> ComplexArray:
    """The bodies (N, 1, slots, P) that the empty scene returns for this drive."""
    elements, receivers, measured = background.response.shape
    lags = np.arange(measured) - (measured - background.max_delay) // 2
    by_lag = np.zeros((plan.body, elements, receivers), complex)
    np.add.at(by_lag, lags % plan.body, np.moveaxis(background.response, -1, 0)[lags])
    response = np.moveaxis(by_lag, 0, -1)
    # The response was measured through the probe's Hann spectrum, which must not count twice.
    cycles = fft.fftfreq(plan.body) / bandwidth
    hann = np.cos(np.pi * cycles) ** 2 * (np.abs(cycles) < 0.5)
    channel = fft.fft(response) * np.divide(hann.mean(), hann, out=np.zeros_like(hann), where=hann > 1e-6)
    slots = drive[:elements].reshape(elements, plan.slots, plan.slot)
    sent = fft.fft(slots[..., plan.body_start : plan.body_start + plan.body].astype(complex))
    return np.asarray(fft.ifft(np.einsum("mnf,msf->nsf", channel, sent))[:, None], np.complex64)


def leakage_moved(gates: ComplexArray, background: ComplexArray) -> bool:
    """Whether the leakage has left its measured pattern, if it is strong enough to tell.

    `gates` have had `background` subtracted.
    """
    flat = background.reshape(len(background), -1)
    strength = np.vecdot(flat, flat).real
    gate, sample = int(np.argmax(strength)), gates[:, 0, 0]
    changes = np.abs(sample[..., -1] - sample[..., 0]).ravel()
    typical = np.partition(changes, len(changes) // 2)[len(changes) // 2]
    noise = typical**2 * flat.shape[1] / gates.shape[-1]
    now = gates[gate].mean(axis=-1) + background[gate]
    return bool(strength[gate] > 1e4 * noise and unlikeness(background[gate], now) > STALE_CHANGE)


def unlikeness(first: ComplexArray, second: ComplexArray) -> float:
    """The share of one pattern's power that no multiple of the other explains."""
    first, second = first.astype(complex), second.astype(complex)
    both = np.vdot(first, first).real * np.vdot(second, second).real
    return float(1 - abs(np.vdot(first, second)) ** 2 / both) if both else 1.0
