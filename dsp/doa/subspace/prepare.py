"""What every estimator does first: remove the nuisance, undo the slot timing, and count the targets."""

from functools import lru_cache

import numpy as np

from tbmimo.dsp.doa.subspace.counting import SMOOTHING_LIFT, THRESHOLD, noise_edge, rank_in_noise
from tbmimo.dsp.doa.subspace.lapack import eig
from tbmimo.dsp.doa.subspace.matrices import TINY, adjoint, gram, leading
from tbmimo.dsp.doa.subspace.reshapes import plain, receive_window, smoothed
from tbmimo.dsp.doa.subspace.shifts import inverse
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.result import Request
from tbmimo.model.timing import Timing


def prepare(tensor: ComplexArray, bench: Bench, request: Request) -> tuple[ComplexArray, int]:
    """The tensor as the paper's model has it, and the number of targets to look for."""
    if request.nuisance is not None:
        tensor = without_nuisance(tensor, request.nuisance)
        if not tensor.any():
            return tensor, 0
    count = request.targets
    if is_staggered(bench) and tensor.shape[3] > 1 and count != 0:
        # Each target is one component before this step too, so that counting can come first.
        tones = count or _plain_rank(tensor, bench, request.false_alarm)
        tensor = as_simultaneous(tensor, bench, tones) if tones else tensor
    return tensor, count_targets(tensor, bench, request.false_alarm) if count is None else count


def is_staggered(bench: Bench) -> bool:
    """Whether the subarrays' slots start at different times, so that Doppler couples into angle."""
    return bench.timing.multiplexing != "simultaneous" and bench.timing.subarrays > 1


def count_targets(tensor: ComplexArray, bench: Bench, false_alarm: float) -> int:
    """The number of directions that echo, zero included: the highest rank among the tensor's unfoldings.

    Gain and phase errors leave each echo a single component, so they do not raise the count.
    """
    count = _plain_rank(tensor, bench, false_alarm)
    subarrays, beams, receivers = bench.shape
    slid = None
    # Echoes with one Doppler show no more components than there are receivers, or transmit channels.
    if count >= receivers - 1 and (reshape := smoothed(bench, "T")) is not None:
        slid = reshape.unfold(tensor)
    elif subarrays == 1 and count >= beams - 1 and (window := receive_window(bench)) is not None:
        slid = tensor[:, :, window].reshape(beams * len(window), -1)
    if count >= receivers - 1:
        count = max(count, rank_in_noise(plain(bench, "S").unfold(tensor), false_alarm / 4))
    if slid is not None:
        return max(count, rank_in_noise(slid, false_alarm / 4, SMOOTHING_LIFT))
    # A lone vector leaves nothing to measure the noise by: look for one target, and let its fit be judged.
    return 1 if tensor.size == max(tensor.shape) else count


def _plain_rank(tensor: ComplexArray, bench: Bench, false_alarm: float) -> int:
    return max(rank_in_noise(plain(bench, name).unfold(tensor), false_alarm / 4) for name in ("T", "F"))


def as_simultaneous(tensor: ComplexArray, bench: Bench, tones: int) -> ComplexArray:
    """The tensor that the same targets would give if all subarrays fired at once.

    The strongest `tones` components are turned back by their own Dopplers, which is exact off the bins too.
    What remains is turned back bin by bin.
    """
    subarrays, beams, _, pulses = tensor.shape
    offsets = bench.timing.offsets[:, None, None]
    slots = bench.timing.by_slot(tensor.astype(complex, order="C"), overwrite=True)
    # With too few pulses to hold every Doppler, the receivers lend their dimension.
    matrix = slots.reshape(-1, pulses) if tones < pulses else slots.reshape(subarrays * beams, -1)
    width = matrix.shape[1]
    subspace = leading(matrix.T, min(tones, len(matrix), width - width // pulses))
    # A component of noise has no Doppler, and turning it by a made-up one would amplify it.
    floor = THRESHOLD * subspace.noise * noise_edge(*subspace.shape)
    basis = subspace.basis[:, : max(np.count_nonzero(subspace.power > floor), 1)]
    steps = basis.reshape(-1, pulses, basis.shape[1])
    earlier, later = (part.reshape(-1, basis.shape[1]) for part in (steps[:, :-1], steps[:, 1:]))
    turns, mixing = eig(np.linalg.lstsq(earlier, later)[0])
    shares = matrix @ basis.conj()
    matrix -= shares @ basis.T
    rest = np.asarray(matrix, np.complex128).reshape(subarrays, -1, pulses)
    np.fft.fft(rest, out=rest)
    rest *= _bin_turns(bench.timing, pulses)
    aligned = np.fft.ifft(rest, out=rest).reshape(subarrays, -1)
    own = (shares @ inverse(mixing).T).reshape(subarrays, -1, len(turns))
    strong = (own * np.exp(-1j * offsets * np.angle(turns))).reshape(-1, len(turns)) @ (basis @ mixing).T
    aligned += strong.reshape(subarrays, -1)
    return bench.timing.by_subarray(aligned).reshape(tensor.shape)


@lru_cache(maxsize=8)
def _bin_turns(timing: Timing, pulses: int) -> ComplexArray:
    """What turns each Doppler bin of each slot back to the start of its pulse interval, shape (S, 1, Q)."""
    return np.asarray(np.exp(-2j * np.pi * timing.offsets[:, None, None] * np.fft.fftfreq(pulses)))


def without_nuisance(tensor: ComplexArray, nuisance: ComplexArray) -> ComplexArray:
    """The tensor less a static (S, K, N) signature, at the scale that leaves the T reshape its lowest rank.

    A plain projection would take part of every static target with it, and leave a ghost of the signature.
    """
    rows = tensor.shape[0] * tensor.shape[1]
    static = np.repeat(nuisance.astype(complex), tensor.shape[3]).reshape(rows, -1)
    matrix = tensor.reshape(rows, -1)
    rest = matrix - static * (np.vdot(static, matrix) / (np.vdot(static, static).real + TINY))
    pair = (rest, static) if rows <= matrix.shape[1] else (rest.T, static.T)
    data, cross, own = gram(pair[0]), pair[0] @ adjoint(pair[1]), gram(pair[1])
    scale = 0j
    # Least squares, weighted ever more toward the directions in which the targets leave nothing.
    for loading in np.geomspace(1.0, 1e-12, 25):
        mixed = np.conj(scale) * cross
        power, vectors = np.linalg.eigh(data - mixed - adjoint(mixed) + abs(scale) ** 2 * own)
        weight = (vectors / (np.abs(power) / (power[-1] + TINY) + loading)) @ adjoint(vectors)
        scale = complex(np.vdot(weight, cross) / (np.vdot(weight, own).real + TINY))
    return np.asarray(rest - scale * static).reshape(tensor.shape)
