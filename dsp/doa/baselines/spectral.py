"""MUSIC and the plain beamformer: the highest peaks of a spectrum over the sector.

Schmidt (1986); the spatial smoothing is that of Shan, Wax and Kailath (1985).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.search import far_field, fine_grid, independent, is_identifiable, minima
from tbmimo.dsp.doa.baselines.common import Found, run_baseline
from tbmimo.dsp.doa.vandermonde.counting import significant
from tbmimo.dsp.doa.vandermonde.lobes import check_identifiable
from tbmimo.dsp.doa.vandermonde.reshapes import SMOOTHING_LIFT, plain, receive_window
from tbmimo.dsp.doa.vandermonde.svd import truncated_svd, unit_rows
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.result import Request, Result


@dataclass(frozen=True, eq=False)
class _Aperture:
    """The channels that a spectrum is formed over. Whatever else the tensor has gives the snapshots."""

    name: str
    parts: str
    #: Indices (channel, window) into the steering vector; several windows make spatial smoothing.
    channels: IntArray

    def snapshots(self, tensor: ComplexArray) -> ComplexArray:
        rows = tensor.reshape(-1, *tensor.shape[len(self.parts) :])
        return rows[self.channels].reshape(len(self.channels), -1)

    def max_targets(self, tensor: ComplexArray) -> int:
        others = int(np.prod(tensor.shape[len(self.parts) :]))
        return min(len(self.channels) - 1, int(self.channels.shape[1]) * others)

    def peaks(self, bench: Bench, basis: ComplexArray, count: int) -> RealArray:
        """Up to `count` directions in the sector whose steering vectors the basis holds most."""
        manifold = manifold_of(bench, self.parts)

        def cost(at: RealArray) -> RealArray:
            rows = far_field(manifold, at).reshape(-1, manifold.size)
            if self.channels.shape[1] > 1:
                rows = unit_rows(rows[:, self.channels[:, 0]])
            held = rows @ basis.conj()
            return np.asarray(1 - np.vecdot(held, held).real).reshape(at.shape[:-1])

        found = minima(fine_grid(manifold), cost, 8 * count + 16)[0]
        # A peak may climb out of the sector.
        found = found[np.argsort(~bench.sector.contains(found, 1.0), kind="stable")]
        return found[independent(far_field(manifold, found), count, 1e-6)]


def beamformer(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """The peaks of the echo power in a beam steered over the sector."""
    aperture = _apertures("beamformer", bench)[0]

    def find(data: ComplexArray, count: int) -> Found:
        snapshots = aperture.snapshots(data).astype(complex)
        # A square root of the covariance, so that a long CPI costs no more than a short one.
        root = np.asarray(np.linalg.qr(snapshots.T / np.linalg.norm(snapshots), mode="r")).T
        return Found(aperture.peaks(bench, root, count), aperture.name)

    limit = len(aperture.channels) - 1, "one less than the number of channels"
    return run_baseline("beamformer", tensor, bench, request, limit, find, aperture.parts)


def music(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """MUSIC over the largest aperture whose snapshots show every target, so it bears equal Dopplers."""
    apertures = _apertures("music", bench)

    def find(data: ComplexArray, count: int) -> Found:
        attempts = []
        for aperture in (own for own in apertures if count <= own.max_targets(data)):
            subspace = truncated_svd(aperture.snapshots(data), count)
            lift = 1.0 if aperture.channels.shape[1] == 1 else SMOOTHING_LIFT
            rank = significant(subspace.power, subspace.shape, request.false_alarm, lift)
            # Where none shows them all, the later aperture is the one that Doppler matters less to.
            attempts.append((min(rank, count), aperture.parts == "GX" and lift == 1.0, aperture, subspace))
            if rank >= count:
                break
        *_, aperture, subspace = max(attempts, key=lambda attempt: attempt[:2])
        return Found(aperture.peaks(bench, subspace.basis, count), aperture.name)

    limit = (
        max(own.max_targets(tensor) for own in apertures),
        "fewer than there are channels, and no more than there are snapshots",
    )
    return run_baseline("music", tensor, bench, request, limit, find, apertures[0].parts)


@lru_cache(maxsize=16)
def _apertures(method: str, bench: Bench) -> tuple[_Aperture, ...]:
    check_identifiable(method, bench, "GXB" if bench.rx_calibrated else "GX")
    return tuple(_all_apertures(bench))


def _all_apertures(bench: Bench) -> Iterator[_Aperture]:
    """Largest first. Uncalibrated receivers give only snapshots."""
    index = np.arange(np.prod(bench.shape)).reshape(bench.shape)
    transmit = index[..., 0] // bench.shape[2]
    if bench.rx_calibrated:
        yield _Aperture("transmit and receive array", "GXB", index.reshape(-1, 1))
    if is_identifiable(manifold_of(bench, "GX")):
        yield _Aperture("transmit array", "GX", transmit.reshape(-1, 1))
        if (reshape := plain(bench, "T").smoothed) is not None:
            channels = transmit[reshape.window].swapaxes(1, 2).reshape(-1, reshape.copies)
            yield _Aperture("transmit array, spatially smoothed", "GX", channels)
    if (window := receive_window(bench)) is not None:
        yield _Aperture(
            "receive array, spatially smoothed", "GXB", index[..., window].reshape(-1, window.shape[1])
        )
