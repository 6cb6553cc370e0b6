"""How many echoes a tensor holds: the rank of its unfoldings, in white noise of unknown power.

The test is on the largest eigenvalue of the noise, as in Kritchman and Nadler (2009). Unlike MDL it has a
false-alarm rate, and it works down to the SNR at which the subspace itself is lost.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from tbmimo.dsp.doa.vandermonde.reshapes import SMOOTHING_LIFT, plain, receive_window
from tbmimo.dsp.doa.vandermonde.svd import DYNAMIC_RANGE, noise_edge, singular_powers
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench

#: The unfoldings that share the false-alarm rate: T, F, S and a smoothed one.
_TESTS = 4


def count_targets(tensor: ComplexArray, bench: Bench, false_alarm: float) -> int:
    """The number of directions that echo, zero included: the highest rank among the unfoldings.

    Gain and phase errors leave each echo a single component, so they do not raise the count. A room's
    bounces change from capture to capture, and add components of up to their own share.
    """
    count = count_components(tensor, bench, false_alarm)
    if count > 1 and (share := bench.uncertainty.multipath_share):
        spectra = (singular_powers(plain(bench, name).unfold(tensor), 1.0) for name in ("T", "F"))
        return min(count, max(sum(own > share * power[0] for own in power) for power in spectra))
    subarrays, beams, receivers = bench.shape
    slid = None
    # Echoes with one Doppler show no more components than there are receivers, or transmit channels.
    if count >= receivers - 1 and (reshape := plain(bench, "T").smoothed) is not None:
        slid = reshape.unfold(tensor)
    elif subarrays == 1 and count >= beams - 1 and (window := receive_window(bench)) is not None:
        slid = tensor[:, :, window].reshape(beams * len(window), -1)
    if count >= receivers - 1:
        count = max(count, rank_in_noise(plain(bench, "S").unfold(tensor), false_alarm / _TESTS))
    if slid is not None:
        return max(count, rank_in_noise(slid, false_alarm / _TESTS, SMOOTHING_LIFT))
    # A lone vector leaves nothing to measure the noise by: look for one target, and let its fit be judged.
    return 1 if tensor.size == max(tensor.shape) else count


def count_components(tensor: ComplexArray, bench: Bench, false_alarm: float) -> int:
    """The higher rank of the paper's two unfoldings. It holds whatever the slots' timing."""
    return max(rank_in_noise(plain(bench, name).unfold(tensor), false_alarm / _TESTS) for name in ("T", "F"))


def rank_in_noise(matrix: ComplexArray, false_alarm: float, lift: float = 1.0) -> int:
    """The number of components in a matrix. Dead channels hold no noise, so they are left out."""
    live = matrix != 0
    if np.count_nonzero(live) < live.size:
        matrix = matrix[np.ix_(live.any(axis=1), live.any(axis=0))]
    if min(matrix.shape) < 2:
        return 0
    return significant(singular_powers(matrix, lift), (len(matrix), matrix.shape[1]), false_alarm, lift)


def significant(power: list[float], shape: tuple[int, int], false_alarm: float, lift: float = 1.0) -> int:
    """The rank that a matrix's falling squared singular values show. One is always left to be the noise."""
    limits, later = _thresholds(*shape, false_alarm), 0.0
    # The last one to pass decides: equally strong echoes hide each other from the tests before it.
    for count in range(len(power) - 1, 0, -1):
        later += power[count]
        if power[count - 1] > lift * limits[count - 1] * later:
            return sum(own > DYNAMIC_RANGE * power[0] for own in power[:count])
    return 0


@lru_cache(maxsize=64)
def _thresholds(rows: int, columns: int, chance: float) -> list[float]:
    """For each eigenvalue but the last, the multiple of the sum of the later ones that it must exceed.

    Half of the chance is that of a high eigenvalue, and half that of a low sum, which is gamma distributed.
    """
    return [
        noise_edge(rows - found, columns - found, chance / 2)
        / float(special.gammaincinv((rows - found - 1) * (columns - found - 1), chance / 2))
        for found in range(min(rows, columns) - 1)
    ]
