"""What every subspace method does first: bring the tensor to the paper's model, and count its targets."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.steering import phasors, with_doppler
from tbmimo.dsp.doa.vandermonde.counting import count_components, count_targets
from tbmimo.dsp.doa.vandermonde.joint_evd import inverse, shift_matrix
from tbmimo.dsp.doa.vandermonde.svd import EDGE_MARGIN, TINY, adjoint, gram, noise_edge, truncated_svd
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.result import Factors, Request, Result
from tbmimo.model.timing import Timing


def run_method(
    method: str,
    tensor: ComplexArray,
    bench: Bench,
    request: Request,
    limit: tuple[int, str],
    solve: Callable[[ComplexArray, int], Result],
) -> Result:
    """Solve the prepared tensor for its number of targets. `limit` is the most it takes, and the reason.

    More than that are refused if they were asked for, and flagged if they were counted.
    """
    (most, reason), count = limit, request.targets
    if (wanted := 1 if count is None else count) > most:
        raise InputError(
            f"{method} identifies at most {most} target{'s' * (most != 1)} here, not {wanted}: {reason}. "
            "Lower `targets`, or set `method` to ml."
        )
    if request.nuisance is not None:
        tensor = without_nuisance(tensor, request.nuisance)
        count = count if tensor.any() else 0
    if request.whitener is not None:
        tensor = request.whitener @ tensor
    if manifold_of(bench).staggered and tensor.shape[3] > 1 and count != 0:
        tones = count or count_components(tensor, bench, request.false_alarm)
        tensor = as_simultaneous(tensor, bench.timing, tones) if tones else tensor
    if count is None:
        count = count_targets(
            _without_mean(tensor) if request.moving_only else tensor, bench, request.false_alarm
        )
    result = solve(tensor, min(count, most)) if count else Result(method, ())
    if count > len(result.targets) and Flag.TARGET_LIMIT not in result.flags:
        return replace(result, flags=(*result.flags, Flag.TARGET_LIMIT))
    return result


def _without_mean(tensor: ComplexArray) -> ComplexArray:
    """Slow time in a basis without its mean. An empty dimension would be taken for the noise."""
    return np.asarray(np.fft.fft(tensor, norm="ortho")[..., 1:]) if tensor.shape[3] > 1 else tensor


def factors_as_given(
    rows: list[ComplexArray], dopplers: RealArray, order: IntArray, bench: Bench, request: Request
) -> Factors:
    """From rows of the prepared tensor's factors, columns in this order that rebuild the original."""
    subarray, beam, receive, slow_time = (part.take(order, 0).T for part in rows)
    if manifold_of(bench).staggered:
        subarray = with_doppler(bench, subarray, dopplers[order])
    if request.whitener is not None:
        receive = np.linalg.pinv(request.whitener) @ receive
    return Factors(subarray, beam, receive, slow_time)


def as_simultaneous(tensor: ComplexArray, timing: Timing, tones: int) -> ComplexArray:
    """The tensor that the same targets would give if all subarrays fired at once.

    ESPRIT over the pulses gives the Dopplers of the strongest `tones` components, and each is turned back by
    its own, which is exact off the bins too. What remains is turned back bin by bin.
    """
    subarrays, beams, _, pulses = tensor.shape
    offsets = timing.offsets[:, None, None]
    slots = timing.by_slot(tensor.astype(complex, order="C"), overwrite=True)
    # With too few pulses to hold every Doppler, the receivers lend their dimension.
    matrix = slots.reshape(-1, pulses) if tones < pulses else slots.reshape(subarrays * beams, -1)
    width = matrix.shape[1]
    subspace = truncated_svd(matrix.T, min(tones, len(matrix), width - width // pulses))
    # A component of noise has no Doppler, and turning it by a made-up one would amplify it.
    floor = EDGE_MARGIN * subspace.noise * noise_edge(*subspace.shape)
    basis = subspace.basis[:, : max(sum(power > floor for power in subspace.power), 1)]
    steps = basis.reshape(-1, pulses, basis.shape[1])
    earlier, later = (part.reshape(-1, basis.shape[1]) for part in (steps[:, :-1], steps[:, 1:]))
    generators, mixing = np.linalg.eig(shift_matrix(earlier, later)[0])
    shares = matrix @ basis.conj()
    matrix -= shares @ basis.T
    rest = np.asarray(matrix, np.complex128).reshape(subarrays, -1, pulses)
    np.fft.fft(rest, out=rest)
    rest *= phasors(-2 * np.pi * offsets * np.fft.fftfreq(pulses))
    aligned = np.fft.ifft(rest, out=rest).reshape(subarrays, -1)
    own = (shares @ inverse(mixing).T).reshape(subarrays, -1, len(generators))
    own *= phasors(-offsets * np.angle(generators))
    aligned += (own.reshape(-1, len(generators)) @ (basis @ mixing).T).reshape(subarrays, -1)
    return timing.by_subarray(aligned).reshape(tensor.shape)


def without_nuisance(tensor: ComplexArray, nuisance: ComplexArray) -> ComplexArray:
    """The tensor less a static (S, K, N) pattern, at the scale that leaves the T reshape its lowest rank.

    A plain projection would take part of every static target with it, and leave a ghost of the pattern.
    """
    rows = tensor.shape[0] * tensor.shape[1]
    static = np.repeat(nuisance.astype(complex), tensor.shape[3]).reshape(rows, -1)
    matrix = tensor.reshape(rows, -1)
    rest = matrix - static * (np.vdot(static, matrix) / (np.vdot(static, static).real + TINY))
    pair = (rest, static) if rows <= matrix.shape[1] else (rest.T, static.T)
    data, cross, own = gram(pair[0]), pair[0] @ adjoint(pair[1]), gram(pair[1])
    scale = 0j
    # Iteratively reweighted least squares on log det(data + loading), as in Mohan and Fazel (2012).
    for loading in np.geomspace(1.0, 1e-12, 25):
        mixed = np.conj(scale) * cross
        power, vectors = np.linalg.eigh(data - mixed - adjoint(mixed) + abs(scale) ** 2 * own)
        weight = (vectors / (np.abs(power) / (power[-1] + TINY) + loading)) @ adjoint(vectors)
        scale = complex(np.vdot(weight, cross) / (np.vdot(weight, own).real + TINY))
    return np.asarray(rest - scale * static).reshape(tensor.shape)
