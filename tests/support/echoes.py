"""Tensors worked out element by element from path lengths, sharing no code with the estimators."""

import numpy as np

from support.tools import make_bench


def line(count, spacing=0.5):
    return {"count": count, "spacing": spacing}


def bench_of(subarray=(0,), origins=(0,), rx=(0,), beams=None, sector=None, timing="simultaneous", **array):
    """A bench at a wavelength of 0.1 m."""
    weights = {"design": "spheroidal", "beams": beams} if beams else "identity"
    return make_bench(
        carrier_hz=2.99792458e9,
        array={"subarray": subarray, "origins": origins, "rx": rx, **array},
        beamspace={"weights": weights, "sector_deg": sector},
        timing={"multiplexing": timing},
    )


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def element_gains(rng, count, phase_deg, gain_db=0.0):
    """Complex gains with these rms errors."""
    return 10 ** (rng.normal(0, gain_db, count) / 20) * np.exp(
        1j * np.radians(rng.normal(0, phase_deg, count))
    )


def direction_of(angle):
    """A unit vector from theta, or from (theta, phi), in degrees."""
    if np.ndim(angle) == 0:
        return np.array([np.sin(np.radians(angle)), 0, np.cos(np.radians(angle))])
    theta, phi = np.radians(angle)
    return np.array([np.sin(phi) * np.cos(theta), np.sin(phi) * np.sin(theta), np.cos(phi)])


def echo(bench, angle, doppler=0.0, pulses=16, range_m=None, tx_gains=1.0, rx_gains=1.0):
    """One target's S x K x N x Q tensor, at unit power in an average entry."""
    geometry, direction = bench.geometry, direction_of(angle)

    def phases(places):
        if range_m is None:
            lead = places @ direction
        else:
            target = geometry.centre + direction * range_m / bench.wavelength_m
            lead = -np.linalg.norm(target - places, axis=-1)
        return np.exp(2j * np.pi * geometry.steering_sign * lead)

    elements = (phases(geometry.elements) * tx_gains)[geometry.element_of]
    code, times = bench.timing.code, bench.timing.offsets[:, None] + np.arange(pulses)
    slots = np.einsum(
        "ps,sk,pq->pkq", code, elements @ bench.weights.conj(), np.exp(2j * np.pi * doppler * times)
    )
    tensor = np.einsum("ps,pkq,n->sknq", code.conj(), slots, phases(geometry.rx) * rx_gains)
    return tensor / np.sqrt(np.mean(np.abs(tensor) ** 2))


def scene(rng, bench, angles, dopplers=None, snr_db=np.inf, levels_db=None, **options):
    """Echoes with random phases, and noise `snr_db` below an entry of a target at 0 dB."""
    dopplers = np.zeros(len(angles)) if dopplers is None else dopplers
    sizes = 10 ** (np.array(levels_db or [0] * len(angles)) / 20) * np.exp(
        2j * np.pi * rng.random(len(angles))
    )
    echoes = (size * echo(bench, a, f, **options) for size, a, f in zip(sizes, angles, dopplers, strict=True))
    return noisy(rng, sum(echoes), snr_db)


def noisy(rng, tensor, snr_db):
    return tensor + 10 ** (-snr_db / 20) * gaussian(rng, *tensor.shape)
