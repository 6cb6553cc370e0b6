"""The paper's estimator: a tensor decomposition that uses the Vandermonde structure of G."""

import numpy as np

from tbmimo.dsp.steering import spatial_factors
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Factors, Request, Result, Target


def vandermonde(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """Algorithm 1 on the T reshape."""
    s, k, n, q = tensor.shape
    x = bench.geometry.origins[:, 0] * bench.geometry.steering_sign
    order = np.argsort(x)
    steps = np.diff(x[order])
    if not bench.geometry.is_linear or s < 2 or np.ptp(steps) > 1e-6:
        raise InputError("vandermonde needs two or more evenly spaced origins on a line.")
    rows = tensor.reshape(s * k, n * q).astype(complex)
    power, vectors = np.linalg.eigh(rows @ rows.conj().T)
    count = request.targets
    if count is None:
        count = min(int(np.sum(power > max(3 * np.median(power), 1e-9 * power[-1]))), (s - 1) * k)
    if count > min((s - 1) * k, n * q):
        raise InputError(f"vandermonde identifies at most {min((s - 1) * k, n * q)} targets here.")
    if not count:
        return Result("vandermonde", ())
    basis = vectors[:, -count:].reshape(s, k, count)
    low, high = basis[order[:-1]].reshape(-1, count), basis[order[1:]].reshape(-1, count)
    generators, mixing = np.linalg.eig(np.linalg.lstsq(low, high)[0])
    columns = basis @ mixing
    rest = np.linalg.solve(mixing, basis.reshape(-1, count).conj().T @ rows).reshape(count, n, q)
    left, size, right = np.linalg.svd(rest, full_matrices=False)
    slow = size[:, :1] * right[:, 0]
    dopplers = np.angle(np.sum(slow[:, 1:] * slow[:, :-1].conj(), axis=1)) / (2 * np.pi)
    targets, subarrays, beams = [], [], []
    for index, generator in enumerate(generators):
        lobes = (np.angle(generator) / (2 * np.pi) + np.arange(-steps[0] - 2, steps[0] + 2).round()) / steps[0]
        thetas = np.degrees(np.arcsin(np.clip(lobes, -1, 1)))
        subarray, beam, _ = spatial_factors(bench, unit_vectors(thetas))
        chi = subarray.conj().T @ columns[..., index] / s
        fit = np.abs(np.sum(chi * beam.conj().T, axis=1)) / np.linalg.norm(beam, axis=0)
        best = np.argmax(fit * (1 + bench.sector.contains(unit_vectors(thetas))))
        targets.append(Target(float(thetas[best]), doppler=float(dopplers[index]) if q > 1 else None))
        subarrays.append(subarray[:, best])
        beams.append(chi[best])
    factors = Factors(np.transpose(subarrays), np.transpose(beams), left[..., 0].T, slow.T)
    return Result("vandermonde", tuple(targets), "Algorithm 1, T", factors=factors)
