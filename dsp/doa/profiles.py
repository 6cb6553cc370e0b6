"""How much of each target every range gate holds, and where that peaks."""

import numpy as np

from tbmimo.dsp.array.steering import slow_time, spatial_factors, with_doppler
from tbmimo.dsp.chain.waveforms import range_envelope
from tbmimo.dsp.leftovers import Leftovers
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Factors, Target

_RIDGE = 1e-9


def range_profiles(
    gates: ComplexArray, factors: Factors, looks: RealArray, left: Leftovers | None
) -> RealArray:
    """Each target's energy in every gate (G, L). Those with the same number in `looks` are fitted jointly."""
    spatial, slow = (_unit(part).conj() for part in (_spatial(factors), factors.slow_time))
    together = looks[:, None] == looks
    gram = (spatial.T @ spatial.conj()) * (slow.T @ slow.conj()) * together
    gram.flat[:: len(gram) + 1] += _RIDGE
    inverse = np.linalg.inv(gram).T
    amplitudes = _matches(gates.reshape(len(gates), len(spatial), -1), spatial, slow) @ inverse
    if left is not None and len(refit := left.refit.nonzero()[0]):
        # In these gates the leftover is one more signature in each look's fit.
        root = len(slow) ** 0.5
        overlaps = (left.signatures[refit] @ spatial) * (slow.sum(axis=0) / root)
        imitation = overlaps @ inverse
        own = root * left.amounts[refit, None] - (overlaps.conj() * amplitudes[refit]) @ together
        distinct = 1 - (overlaps.conj() * imitation).real @ together
        amplitudes[refit] -= imitation * own / np.maximum(distinct, _RIDGE)
    return np.asarray(np.abs(amplitudes) ** 2)


def _matches(gates: ComplexArray, spatial: ComplexArray, slow: ComplexArray) -> ComplexArray:
    """Gates (G, P, Q) times each pair of columns, in one pass that sums over the longer axis."""
    if len(spatial) > len(slow):
        return np.asarray(np.vecdot(slow.T.conj(), spatial.T.astype(gates.dtype) @ gates))
    return np.asarray(np.vecdot(spatial.T.conj(), (gates @ slow.astype(gates.dtype)).swapaxes(1, 2)))


def _unit(columns: ComplexArray) -> ComplexArray:
    return np.asarray(columns * np.vecdot(columns.T, columns.T).real ** -0.5)


def _spatial(factors: Factors) -> ComplexArray:
    """The Khatri-Rao product of G, X and B, shape (S K N, L)."""
    product = factors.subarray[:, None, None] * factors.beam[:, None] * factors.receive
    return np.asarray(product.reshape(-1, product.shape[-1]))


def model_factors(bench: Bench, tensor: ComplexArray, targets: tuple[Target, ...]) -> Factors:
    """Far-field factors, for a method that gives angles alone; the slow-time ones come from the tensor."""
    directions = np.stack([unit_vectors(target.theta_deg, target.phi_deg) for target in targets])
    dopplers = np.array([target.doppler or 0.0 for target in targets])
    subarray, beam, receive = spatial_factors(bench, directions)
    factors = Factors(with_doppler(bench, subarray, dopplers), beam, receive, slow_time(dopplers, 1))
    slow = np.linalg.lstsq(_spatial(factors), tensor.reshape(-1, tensor.shape[-1]))[0].T
    return factors._replace(slow_time=slow)


def own_peak(profile: RealArray, gate: int, bandwidth: float) -> int:
    """The peak that `gate` belongs to: the nearest uphill, unless that is only a sidelobe of the highest."""
    top = gate
    while True:
        low = max(top - 1, 0)
        step = low + int(profile[low : top + 2].argmax())
        if profile[step] <= profile[top]:
            break
        top = step
    highest = int(profile.argmax())
    if top == highest:
        return top
    sidelobe = 2 * range_envelope(abs(top - highest) - 1, bandwidth)
    return highest if profile[top] < sidelobe**2 * profile[highest] else top
