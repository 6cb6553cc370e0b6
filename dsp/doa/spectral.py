"""MUSIC and the plain beamformer: the highest peaks of a spectrum over the sector."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tbmimo.dsp.doa.subspace.appraise import from_directions
from tbmimo.dsp.doa.subspace.collisions import independent
from tbmimo.dsp.doa.subspace.counting import SMOOTHING_LIFT, significant
from tbmimo.dsp.doa.subspace.manifold import Parts, sees_every_angle, signatures
from tbmimo.dsp.doa.subspace.matrices import leading, unit_rows
from tbmimo.dsp.doa.subspace.report import require_sight
from tbmimo.dsp.doa.subspace.reshapes import receive_window, smoothed
from tbmimo.dsp.doa.subspace.run import run_within
from tbmimo.dsp.doa.subspace.scan import scan_of, valleys
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.result import Request, Result


@dataclass(frozen=True, eq=False)
class _Aperture:
    """The channels that a spectrum is formed over. Whatever else the tensor has gives the snapshots."""

    name: str
    parts: Parts
    #: Indices (channel, window) into the signature; several windows make spatial smoothing.
    channels: IntArray

    def snapshots(self, tensor: ComplexArray) -> ComplexArray:
        rows = tensor.reshape(-1, *tensor.shape[len(self.parts) :])
        return rows[self.channels].reshape(len(self.channels), -1)

    def most_targets(self, tensor: ComplexArray) -> int:
        others = int(np.prod(tensor.shape[len(self.parts) :]))
        return min(len(self.channels) - 1, int(self.channels.shape[1]) * others)

    def peaks(self, bench: Bench, basis: ComplexArray, count: int) -> RealArray:
        """Up to `count` directions in the sector whose signatures the basis holds most."""

        def own(at: RealArray) -> ComplexArray:
            whole = signatures(bench, self.parts, at)
            return whole if self.channels.shape[1] == 1 else unit_rows(whole[:, self.channels[:, 0]])

        def cost(at: RealArray) -> RealArray:
            held = own(at) @ basis.conj()
            return np.asarray(1 - np.vecdot(held, held).real)

        found = valleys(bench, scan_of(bench, self.parts, False), cost, 8 * count + 16)[0]
        # The grid is a box about the sector, and a peak may climb out of it.
        found = found[np.argsort(~bench.sector.contains(found, 1.0), kind="stable")]
        return found[independent(signatures(bench, self.parts, found), count, 1e-6)]


def beamformer(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """The peaks of the echo power in a beam steered over the sector."""
    aperture = _apertures("beamformer", bench)[0]

    def solve(data: ComplexArray, count: int) -> Result:
        snapshots = aperture.snapshots(data).astype(complex)
        # A square root of the covariance, so that a long CPI costs no more than a short one.
        root = np.asarray(np.linalg.qr(snapshots.T / np.linalg.norm(snapshots), mode="r")).T
        directions = aperture.peaks(bench, root, count)
        return from_directions("beamformer", aperture.name, data, bench, aperture.parts, directions)

    most = len(aperture.channels) - 1
    return run_within("beamformer", tensor, bench, request, most, "one less than the channels", solve)


def music(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """MUSIC over the largest aperture whose snapshots show every target, so it bears equal Dopplers."""
    apertures = _apertures("music", bench)

    def solve(data: ComplexArray, count: int) -> Result:
        attempts = []
        for aperture in (own for own in apertures if count <= own.most_targets(data)):
            subspace = leading(aperture.snapshots(data), count)
            lift = 1.0 if aperture.channels.shape[1] == 1 else SMOOTHING_LIFT
            rank = significant(subspace.power, subspace.shape, request.false_alarm, lift)
            # Where none shows them all, the later aperture is the one that Doppler matters less to.
            attempts.append((min(rank, count), aperture.parts == "GX" and lift == 1.0, aperture, subspace))
            if rank >= count:
                break
        *_, aperture, subspace = max(attempts, key=lambda attempt: attempt[:2])
        directions = aperture.peaks(bench, subspace.basis, count)
        return from_directions("music", aperture.name, data, bench, apertures[0].parts, directions)

    most = max(aperture.most_targets(tensor) for aperture in apertures)
    return run_within("music", tensor, bench, request, most, "fewer than channels, at most snapshots", solve)


@lru_cache(maxsize=16)
def _apertures(method: str, bench: Bench) -> tuple[_Aperture, ...]:
    require_sight(method, bench, "GXB" if bench.rx_calibrated else "GX")
    return tuple(_all_apertures(bench))


def _all_apertures(bench: Bench) -> Iterator[_Aperture]:
    """Largest first. Uncalibrated receivers give only snapshots."""
    index = np.arange(np.prod(bench.shape)).reshape(bench.shape)
    transmit = index[..., 0] // bench.shape[2]
    if bench.rx_calibrated:
        yield _Aperture("transmit and receive array", "GXB", index.reshape(-1, 1))
    if sees_every_angle(bench, "GX"):
        yield _Aperture("transmit array", "GX", transmit.reshape(-1, 1))
        if (reshape := smoothed(bench, "T")) is not None:
            channels = transmit[reshape.window].swapaxes(1, 2).reshape(-1, reshape.copies)
            yield _Aperture("transmit array, spatially smoothed", "GX", channels)
    if (window := receive_window(bench)) is not None:
        yield _Aperture(
            "receive array, spatially smoothed", "GXB", index[..., window].reshape(-1, window.shape[1])
        )
