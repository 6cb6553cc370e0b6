"""The least-squares fit of echoes to clusters, by variable projection (Golub and Pereyra, 1973).

Amplitudes enter linearly and are solved for. What remains for Levenberg-Marquardt steps is each echo's
angles, curvature and Doppler, with the Jacobian of Kaufman (1975). Every column of the model is a spatial
vector times a slow-time vector, so each inner product is the product of two short ones.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import numpy as np

from tbmimo.dsp.array.least_squares import inverse, levenberg_marquardt, loaded
from tbmimo.dsp.array.manifold import CURVATURE, DOPPLER
from tbmimo.dsp.array.steering import TINY, energy, power
from tbmimo.dsp.doa.ml.model import DYNAMIC_RANGE, Clusters, Echoes, Segments
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray

#: Added to Gram matrices, so that two echoes in one place do not make them singular.
_RIDGE = 1e-11
#: The gate's range may be off by a factor of two, so the curvature's prior is as wide as it is large.
_CURVATURE_SPREAD = 1.0
#: A step of one standard error gains half the noise power in an entry, so this is one of a fifth: 0.2^2 / 2.
_WORTH_OF_NOISE = 0.02
#: Array errors put about 1 / P of their residual along a derivative. For P = 20, or 4 in a hurry, this
#: share of that residual is the same fifth of a standard error.
_WORTH_OF_EXCESS, _WORTH_IN_A_HURRY = 0.001, 0.005
#: However poor the fit, a step is taken that gains this share of its echo: (pi / 50)^2 / 3, for a fiftieth of
#: a beamwidth.
_WORTH_OF_ECHO = 1e-3


class Structure:
    """All that stays the same while echoes move: which are tones, which bins the bands cover, the priors."""

    def __init__(self, clusters: Clusters, echoes: Echoes) -> None:
        #: (B, L): the number of bins in each echo's band, and which echoes have one.
        self.widths: IntArray = echoes.bands.sum(axis=2)
        self.extended: BoolArray = self.widths > 0
        self.segments = Segments(echoes.bands) if np.count_nonzero(self.widths) else None
        self.has_tone = has_tone = echoes.active & ~self.extended
        self.loading = _RIDGE + ~has_tone
        #: (B, L, n): the inverse variance of each parameter's prior.
        self.precisions = np.zeros((*has_tone.shape, clusters.manifold.angles + clusters.is_curved + 1))
        if clusters.is_curved:
            self.precisions[..., -2] = (
                echoes.active / (_CURVATURE_SPREAD * clusters.curvature[:, None] + 1e-12) ** 2
            )
        if self.segments is not None:
            # A white echo's phase ramp may be any: a uniform distribution has the variance 1 / 12.
            self.precisions[..., -1] = np.where(echoes.white, 12, self.extended * 1e30)


class Fit:
    """The best amplitudes for echoes at fixed points.

    `variance` (B,) is the disturbance expected in one entry. It weighs the priors against the data: that a
    wavefront has about the gate's curvature, and that a band has the phase ramp of its centre.
    """

    def __init__(
        self, clusters: Clusters, echoes: Echoes, variance: RealArray, structure: Structure | None = None
    ) -> None:
        self.clusters, self.echoes, self.variance = clusters, echoes, variance
        #: Whether `refine` has ended here since no step was worth taking.
        self.is_minimum = False
        self.structure = structure = structure or Structure(clusters, echoes)
        self.extended, self.segments = structure.extended, structure.segments
        (count, width), (_, size, columns, pulses) = echoes.active.shape, clusters.data.shape
        #: (B, L, R, P): each steering vector and its derivatives.
        self.jacobian: ComplexArray = np.zeros((count, 0, 1, size), complex)
        if width:
            jacobian = partial(
                clusters.manifold.jacobian, curved=clusters.is_curved, whitener=clusters.whitener
            )
            self.jacobian = _only(echoes.active, jacobian, echoes.points)
        self._rows = step = self.jacobian.shape[2]
        rows = self.jacobian.reshape(count, width * step, size)
        adjoint = rows.conj()
        self._gram = adjoint @ rows.swapaxes(1, 2)
        #: (B, L, P), and (B, L, L) their inner products.
        self.steering, self.spatial = self.jacobian[:, :, 0], self._gram[:, ::step, ::step]
        products = adjoint @ clusters.data.reshape(count, size, -1)
        self._products = products.reshape(count, width * step, columns, pulses)
        self._prepare()
        #: (B, L, F, Q): each echo's slow-time signal; (B, L, F): the amplitude of its tone.
        self.signals, self.amplitudes = self._solved(self._products[:, ::step])
        self.cost: RealArray = 1 - self._explained(self._products, self.signals).real
        self.scale: ComplexArray | None = None
        if clusters.background is not None:
            self._remove_background(adjoint, clusters.background)
        #: (B, L n): the priors' weight on each parameter, and their pull on it.
        self._weights = structure.precisions.reshape(count, -1) * (variance[:, None] / 2)
        self._pull = self._weights * (deviations := self._deviations().reshape(count, -1))
        self.cost += np.vecdot(self._pull, deviations)

    def _prepare(self) -> None:
        """The tones, and the inverse of their Gram matrix once the bands are projected out."""
        step = self._rows
        tones = _only(self.structure.has_tone, self.clusters.slow.tones, self.echoes.points[..., DOPPLER])
        #: (B, C, L R, L R): `_gram` in each segment, less what the bands that cover it take up.
        self._grams = self._gram[:, None]
        if self.segments is not None:
            #: (B, C, L, L): the inverse Gram matrix of the steering vectors whose bands cover each segment.
            self.band_inverse = self.segments.inverse(self.spatial, _RIDGE)
            self._grams = (
                self._grams - self._grams[..., ::step] @ self.band_inverse @ self._grams[:, :, ::step]
            )
        #: (B, L, Q)
        self.tones, self._ramps = tones[:, :, 0], tones[:, :, 1]
        gram = _summed(self._grams[:, :, ::step, ::step] * self._inner(self.tones, self.tones))
        self.inverse = inverse(gram, self.structure.loading)

    def _inner(self, first: ComplexArray, second: ComplexArray) -> ComplexArray:
        """The inner products (B, C, I, J) over each segment, of (B, I, F Q) and (B, J, F Q)."""
        if self.segments is None or self.segments.members.shape[1] == 1:
            return np.asarray(first.conj() @ second.swapaxes(1, 2))[:, None]
        members, (count, rows, length) = self.segments.members, first.shape
        masked = first.conj().reshape(count, 1, -1, members.shape[2]) * members[:, :, None]
        return np.asarray(masked.reshape(count, -1, length) @ second.swapaxes(1, 2)).reshape(
            count, -1, rows, second.shape[1]
        )

    def _in_bands(self, beams: ComplexArray) -> ComplexArray:
        """The amplitudes within the bands that best give these outputs (B, L, F, Q) of the echoes' beams."""
        assert self.segments is not None
        count, sets, width, _ = self.band_inverse.shape
        each = self.band_inverse.reshape(count, -1, width) @ beams.reshape(count, width, -1)
        return _summed(each.reshape(count, sets, *beams.shape[1:]) * self.segments.members[:, :, None, None])

    def _solved(self, beams: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        outside = beams if self.segments is None else beams - _mixed(self.spatial, self._in_bands(beams))
        amplitudes = self.inverse @ np.vecdot(self.tones[:, :, None], outside)
        signals = amplitudes[..., None] * self.tones[:, :, None]
        if self.segments is not None:
            signals += self._in_bands(beams - _mixed(self.spatial, signals))
        return signals, amplitudes

    def _explained(self, products: ComplexArray, signals: ComplexArray) -> ComplexArray:
        return np.asarray(np.vecdot(products[:, :: self._rows], signals).sum(axis=(1, 2)))

    def _remove_background(self, adjoint: ComplexArray, background: ComplexArray) -> None:
        """Fit the background's scale: regress what the echoes leave of the data on what they leave of it."""
        clusters = self.clusters
        products = (adjoint @ background)[..., None] * clusters.slow.static
        signals, amplitudes = self._solved(products[:, :: self._rows])
        whole = power(background).sum(axis=(1, 2))
        self._distinct = (1 + 1e-12) * whole - self._explained(products, signals).real + TINY
        match = np.vecdot(background, clusters.data @ clusters.slow.static.conj()).sum(axis=1)
        self.scale = scale = (match - self._explained(products, self.signals)) / self._distinct
        self._background_products = products - _mixed(self._gram[..., :: self._rows], signals)
        self._products = self._products - scale[:, None, None, None] * products
        self.signals = self.signals - scale[:, None, None, None] * signals
        self.amplitudes = self.amplitudes - scale[:, None, None] * amplitudes
        self.cost = self.cost - power(scale) * self._distinct

    def _deviations(self) -> RealArray:
        """How far each parameter (B, L, n) is from its prior's mean."""
        points, deviations = self.echoes.points, np.zeros(self.structure.precisions.shape)
        if self.clusters.is_curved:
            deviations[..., -2] = points[..., CURVATURE] - self.clusters.curvature[:, None]
        if self.segments is not None:
            deviations[..., -1] = points[..., DOPPLER] * self.echoes.white
        return deviations

    @cached_property
    def information(self) -> tuple[RealArray, RealArray]:
        """Re J^H J (B, L n, L n) and Re J^H r (B, L n), without the priors."""
        (count, width, columns, pulses), step = self.signals.shape, self._rows
        # A steering vector changes with the Doppler's ramp. Its derivatives change with the signal itself.
        slow = self.signals[:, :, None].repeat(step, axis=2)
        np.multiply(self.amplitudes[..., None], self._ramps[:, :, None], out=slow[:, :, 0])
        each = slow.reshape(count, width * step, columns * pulses)
        left = self._products - _mixed(self._gram[..., ::step], self.signals)
        gradient = np.vecdot(each, left.reshape(each.shape)).real
        hessian = _summed(self._grams * self._inner(each, each))
        overlaps = self._inner(self.tones, slow.reshape(count, -1, pulses))
        overlaps = overlaps.reshape(count, -1, width, width * step, columns)
        imitated = _summed(self._grams[:, :, ::step, :, None] * overlaps).transpose(0, 3, 1, 2)
        hessian -= _summed(imitated.conj().swapaxes(2, 3) @ (self.inverse[:, None] @ imitated))
        if self.clusters.background is not None:
            taken = np.vecdot(each, self._background_products.reshape(each.shape))
            hessian -= taken[:, :, None] * (taken.conj() / self._distinct[:, None])[:, None]
        fold = _to_parameters(width, step, self.structure.precisions.shape[2], pulses > 1)
        return fold.T @ hessian.real.copy() @ fold, gradient @ fold

    @cached_property
    def normal_equations(self) -> tuple[RealArray, RealArray]:
        hessian, gradient = self.information
        return loaded(hessian, self._weights), gradient - self._pull

    @cached_property
    def energies(self) -> RealArray:
        """(B, L): each echo's."""
        count, width, columns, pulses = self.signals.shape
        return energy(self.signals.reshape(count, width, columns * pulses))

    @cached_property
    def residual(self) -> ComplexArray:
        """(B, P, F, Q)"""
        clusters = self.clusters
        if not self.signals.size and clusters.background is None:
            return clusters.data
        residual = clusters.data - _mixed(self.steering.swapaxes(1, 2), self.signals)
        if clusters.background is not None and self.scale is not None:
            residual -= (self.scale[:, None, None] * clusters.background)[..., None] * clusters.slow.static
        return residual

    @property
    def mean_cost(self) -> RealArray:
        """The residual's power in one entry."""
        prior = self.energies.sum(axis=1) * _RIDGE
        return np.asarray(np.maximum((self.cost - prior) / self.clusters.data[0].size, DYNAMIC_RANGE))


def _only(mask: BoolArray, function: Callable[[RealArray], ComplexArray], values: RealArray) -> ComplexArray:
    """A function of each echo's values (B, L, ...) where the mask (B, L) holds, and zero elsewhere."""
    if np.count_nonzero(mask) == mask.size:
        return function(values)
    some = function(values[mask])
    whole = np.zeros((*mask.shape, *some.shape[1:]), complex)
    whole[mask] = some
    return whole


def _summed(terms: ComplexArray) -> ComplexArray:
    """Over axis 1, which mostly has one entry."""
    return terms[:, 0] if terms.shape[1] == 1 else np.asarray(terms.sum(axis=1))


def _mixed(matrices: ComplexArray, signals: ComplexArray) -> ComplexArray:
    """Matrices (B, I, L) times signals (B, L, F, Q)."""
    count, width, columns, pulses = signals.shape
    mixed = matrices @ signals.reshape(count, width, columns * pulses)
    return np.asarray(mixed).reshape(count, matrices.shape[1], columns, pulses)


@lru_cache(maxsize=64)
def _to_parameters(width: int, rows: int, parameters: int, has_doppler: bool) -> RealArray:
    """The matrix that sums the Jacobian's rows to parameters. A Doppler has one in space and one in time."""
    fold = np.eye(rows, parameters, -1)
    fold[0, -1] = 1
    fold[:, -1] *= has_doppler
    return np.asarray(np.kron(np.eye(width), fold))


def refine(
    clusters: Clusters,
    echoes: Echoes,
    variance: RealArray,
    noise: RealArray | float = np.inf,
    iterations: int | None = None,
    start: Fit | None = None,
) -> Fit:
    """The fit at the nearest minimum of the cost, to well within what `noise` (B,) and the rest of the
    residual allow."""
    if not echoes.active.size:
        return Fit(clusters, echoes, variance)
    manifold, size = clusters.manifold, clusters.data[0].size
    start = start or Fit(clusters, echoes, variance)
    # Beyond half a resolution cell the Jacobian says nothing.
    reach = [0.5 / manifold.widths[0]] * manifold.angles + [2 / (manifold.bend + 1e-9)] * clusters.is_curved
    limits = np.array([[*reach, 0.5 / clusters.slow.length], [*reach, 0.25]])[echoes.white.view(np.uint8)]

    def evaluate(points: RealArray) -> Fit:
        clusters.budget.spent += 1
        return Fit(
            clusters, Echoes(points, echoes.active, echoes.bands, echoes.white), variance, start.structure
        )

    def move(points: RealArray, steps: RealArray) -> RealArray:
        steps = steps.reshape(*points.shape[:2], -1)
        steps = steps / np.maximum((np.abs(steps) / limits).max(axis=2, keepdims=True), 1)
        points = manifold.moved(points, steps[..., : manifold.angles])
        points[..., DOPPLER] += steps[..., -1]
        if clusters.is_curved:
            points[..., CURVATURE] = np.minimum(
                np.maximum(points[..., CURVATURE] + steps[..., -2], 0), manifold.max_curvature
            )
        return points

    coarse = _WORTH_OF_ECHO * start.energies.repeat(limits.shape[2], axis=1)

    def tolerance(cost: RealArray) -> RealArray:
        worth = _WORTH_IN_A_HURRY if clusters.hurried else _WORTH_OF_EXCESS
        excess = np.minimum(worth * (cost - size * noise)[:, None], coarse)
        return np.asarray(
            np.maximum(_WORTH_OF_NOISE * np.maximum(cost / size, DYNAMIC_RANGE)[:, None], excess)
        )

    most, before = iterations or clusters.steps, clusters.budget.spent
    fit = levenberg_marquardt(evaluate, move, echoes.points, tolerance, most, start)
    fit.is_minimum = clusters.budget.spent - before < most
    return fit
