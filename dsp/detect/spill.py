"""What an array's errors spill from strong echoes into other beams.

A *cell* is the snapshot of all channels at one gate and Doppler. An error in one receiver or transmit channel
scales the cell's echoes there alone. What it leaves lies in few dimensions, where it looks far more like a
target than noise of the same energy does. So each kind of error is bounded twice, by the largest that a
usable array has and by what the cell's residual shows, and the lower bound counts.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tbmimo.dsp.array.manifold import Manifold
from tbmimo.dsp.array.steering import TINY, power
from tbmimo.dsp.detect.cfar import cell_chance, f_quantile, gamma_quantile
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.uncertainty import error_share

#: The most that a usable array's elements are off, on each side: 5 degrees and 1 dB rms.
MAX_ERROR = error_share(5.0, 1.0)
#: The most that channels drift between the background's measurement and a CPI: 2 degrees rms on each side.
MAX_DRIFT = 2 * error_share(2.0, 0.0)
#: Echoes that leave this share of their energy are beyond such errors: over twice those of both sides.
GROSS_ERROR = 0.1
#: The chance that a cell's errors, at their largest, pass for a target.
GHOST_CHANCE = 2e-3


def max_error(manifold: Manifold) -> float:
    """`MAX_ERROR`, or more if the bench is known to be worse."""
    known = manifold.bench.uncertainty
    return max(MAX_ERROR, known.tx_share, known.rx_share)


def gross_error(manifold: Manifold) -> float:
    """`GROSS_ERROR`, or as much more. A room's bounces count among a bench's known errors."""
    return GROSS_ERROR / MAX_ERROR * max_error(manifold)


def ghost_margin(manifold: Manifold) -> float:
    """How many times their mean power the errors put into their strongest beam, at `GHOST_CHANCE`."""
    return float(-np.log(cell_chance(manifold, 1, GHOST_CHANCE)))


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells (...) of P channels, each with one target in question."""

    manifold: Manifold
    #: (..., P): the target's steering vector, the echoes beside it, and what they all leave unexplained.
    steering: ComplexArray
    others: ComplexArray
    residual: ComplexArray
    #: The target's energy, and that of the errors on the others and on the background if they are largest.
    energy: RealArray
    max_errors: RealArray
    #: The residual's degrees of freedom, and the noise power in each.
    dof: RealArray
    noise: RealArray
    noise_dof: RealArray

    @cached_property
    def left(self) -> RealArray:
        """The residual's energy."""
        return np.asarray(np.vecdot(self.residual, self.residual).real)

    @cached_property
    def excess(self) -> RealArray:
        """The residual's energy beyond noise, where that is significant."""
        expected, certainty = self.dof * self.noise, 1 / (1 / self.dof + 1 / self.noise_dof)
        return np.asarray((self.left - expected) * (self.left > expected * gamma_quantile(certainty)))

    @cached_property
    def _all_errors(self) -> RealArray:
        return np.asarray(self.max_errors + max_error(self.manifold) * self.energy)

    def is_gross(self, excess: RealArray) -> BoolArray:
        """Where so much energy in the residual is more than any usable array's errors explain."""
        return np.asarray(
            excess * (self.manifold.size / self.dof) > GROSS_ERROR / MAX_ERROR * self._all_errors
        )

    def spill(self, left: RealArray | None = None) -> RealArray:
        """The energy that the errors could give to a ghost in the target's place, beyond what noise could.

        `left` stands in for the residual's energy while the cell may hold more targets that are not fitted
        yet. The residual is then no evidence of large errors.
        """
        manifold, margin = self.manifold, ghost_margin(self.manifold)
        settled, left = left is None, self.left if left is None else left
        # Errors that differ from channel to channel spread over all beams: an F test on the residual.
        measured = f_quantile(1, self.dof, np.exp(-margin)) * np.maximum(left / self.dof, self.noise)
        largest = margin * self._all_errors / manifold.size
        if settled:
            largest = np.maximum(largest, margin * self.excess / self.dof)
        even = np.minimum(measured - margin * self.noise, largest)
        if not self.max_errors.any():
            return np.asarray(even)
        if settled and (modes := _slow_modes(manifold)) is not None:
            # Errors that vary slowly along a long array stay in the beams around the echo: the same test
            # there.
            nearby = power((self.residual * self.steering.conj()) @ modes).sum(axis=-1) * manifold.size
            dof = np.maximum(self.dof - manifold.size + modes.shape[1], 0.5)
            measured = f_quantile(1, dof, np.exp(-margin)) * nearby / dof - margin * self.noise
            even = np.maximum(even, np.minimum(measured, margin * self.max_errors / modes.shape[1]))
        # If a share s of the ghost's own part lies where errors do, then errors that give it the energy E
        # leave at least E (1 - s) / s in the residual (Cauchy-Schwarz).
        along = np.vecdot(self.others, self.steering) / (np.vecdot(self.others, self.others).real + TINY)
        own = self.steering - along[..., None] * self.others
        energies, dimensions = error_energies(manifold, self.others, own[..., None, :])
        apart = np.vecdot(own, own).real + TINY
        shares = energies[..., 0] / apart
        if len(dimensions) == 1:
            # Very near an echo, the own part is its slope. For a line, all but a fifth of `apart` of it is.
            shares = np.maximum(shares, (1 - apart / 5) * (apart < 0.3))
        share = np.minimum(shares.sum(axis=0), 1 - 1e-9)
        room = np.maximum(left - (self.dof - 2 * np.sqrt(self.dof)) * self.noise, self.noise)
        # A taper has all its energy in one mode. Random errors have theirs in as many as there are channels.
        per_mode = margin / (dimensions + 1) if len(dimensions) > 1 else np.ones(1)
        largest = self.max_errors * np.tensordot(per_mode, shares, 1)
        return np.asarray(np.maximum(even, np.minimum(room * share / (1 - share), largest)))


def error_energies(
    manifold: Manifold, echoes: ComplexArray, vectors: ComplexArray
) -> tuple[RealArray, RealArray]:
    """The energy (kinds, ..., V) of vectors (..., V, P) in what each kind of error makes of echoes (..., P),
    and the number of dimensions (kinds,) that this has beside the echoes themselves.

    The kinds are the receivers' gains and the transmit channels' gains. An array with one side only has one
    kind instead: a taper, of first or second order across the aperture.
    """
    receivers, weights = manifold.shape[2], power(echoes)[..., None, :]
    products, total = vectors * echoes[..., None, :].conj(), weights.sum(axis=-1) + TINY
    common = products.sum(axis=-1)
    if receivers in (1, manifold.size):
        tapers = _tapers(manifold)
        energies = power((products - (common / total)[..., None] * weights) @ tapers).sum(axis=-1)
        return (energies * (manifold.size / total))[None], np.array([tapers.shape[1]], float)
    products = products.reshape(*products.shape[:-1], -1, receivers)
    weights = weights.reshape(*weights.shape[:-1], -1, receivers)
    sums = ((np.einsum(axes, products), np.einsum(axes, weights)) for axes in ("...tr->...r", "...tr->...t"))
    kinds = [np.vecdot(each, each / (weight + TINY)).real for each, weight in sums]
    dimensions = np.array([receivers, manifold.size // receivers]) - 1.0
    return np.maximum(np.array(kinds) - power(common) / total, 0), dimensions


def _polynomials(manifold: Manifold, degree: int) -> RealArray:
    """Orthonormal polynomials (P, n) in the channels' places, up to a degree. The constant comes first."""
    shares = power(manifold.weights) / (power(manifold.weights).sum(axis=0) + TINY)
    places = np.einsum("smnx,mk->sknx", manifold.virtual, shares).reshape(-1, 3)
    places = (places - places.mean(axis=0)) / (np.ptp(places, axis=0).max() + TINY)
    modes = newest = np.full((len(places), 1), len(places) ** -0.5)
    for _ in range(degree):
        terms = (newest[:, :, None] * places[:, None]).reshape(len(places), -1)
        vectors, sizes, _ = np.linalg.svd(terms - modes @ (modes.T @ terms), full_matrices=False)
        newest = vectors[:, sizes > 1e-6]
        modes = np.column_stack([modes, newest])
    return modes


@lru_cache(maxsize=32)
def _tapers(manifold: Manifold) -> RealArray:
    return _polynomials(manifold, 2)[:, 1:]


@lru_cache(maxsize=32)
def _slow_modes(manifold: Manifold) -> RealArray | None:
    """Some twenty modes, which span the dozen beams around an echo. None unless the array has one side only,
    and twice as many channels."""
    if manifold.shape[2] not in (1, manifold.size) or manifold.size < 40:
        return None
    return _polynomials(manifold, 18 if manifold.angles == 1 else 5)
