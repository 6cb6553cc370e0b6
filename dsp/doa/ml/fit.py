"""The least-squares fit of echoes to clusters, by variable projection (Golub and Pereyra, 1973).

Amplitudes enter linearly and are solved for. What remains for Levenberg-Marquardt steps is each echo's
angles, curvature and Doppler, with the Jacobian of Kaufman (1975). Every column of the model is a spatial
vector times a slow-time vector, so each inner product is the product of two short ones.
"""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from tbmimo.dsp.array.least_squares import levenberg_marquardt
from tbmimo.dsp.array.manifold import CURVATURE, DOPPLER
from tbmimo.dsp.array.steering import power
from tbmimo.dsp.doa.ml.model import DYNAMIC_RANGE, Clusters, Echoes, Segments
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray

#: Added to Gram matrices, so that two echoes in one place do not make them singular.
_RIDGE = 1e-11
#: The gate's range may be off by a factor of two, so the curvature's prior is as wide as it is large.
_CURVATURE_SPREAD = 1.0


class Fit:
    """The best amplitudes for echoes at fixed points.

    `variance` (B,) is the disturbance expected in one entry. It weighs the priors against the data: that a
    wavefront has about the gate's curvature, and that a band turns the slots as its centre does.
    """

    def __init__(
        self, clusters: Clusters, echoes: Echoes, variance: RealArray, segments: Segments | None = None
    ) -> None:
        self.clusters, self.echoes, self.variance = clusters, echoes, variance
        (count, width), (_, size, columns, pulses) = echoes.active.shape, clusters.data.shape
        self.widths: IntArray = echoes.bands.sum(axis=2)
        self.extended = self.widths > 0
        self.segments = segments or (Segments(echoes.bands) if self.extended.any() else None)
        #: (B, L, R, P): each steering vector and its derivatives.
        self.jacobian: ComplexArray = np.zeros((count, 0, 1, size), complex)
        if width:
            self.jacobian = clusters.manifold.jacobian(echoes.points, clusters.is_curved, clusters.whitener)
            self.jacobian *= echoes.active[..., None, None]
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
        self._deviations, self.precisions = self._priors()
        self.cost = self.cost + (self.precisions * self._deviations**2).sum(axis=(1, 2)) * variance / 2

    def _prepare(self) -> None:
        """The tones, and the inverse of their Gram matrix once the bands are projected out."""
        echoes, slow, step = self.echoes, self.clusters.slow, self._rows
        dopplers, has_tone = echoes.points[..., DOPPLER], echoes.active & ~self.extended
        identity = np.eye(dopplers.shape[1])
        #: (B, C, L R, L R): `_gram` in each segment, less what the bands that cover it take up.
        self._grams = self._gram[:, None]
        if self.segments is not None:
            pairs = self.segments.covered[..., None] & self.segments.covered[..., None, :]
            loading = identity * (~pairs + _RIDGE)
            #: (B, C, L, L): the inverse Gram matrix of the steering vectors whose bands cover each segment.
            self.band_inverse = _inverse(self.spatial[:, None] * pairs + loading) * pairs
            self._grams = (
                self._grams - self._grams[..., ::step] @ self.band_inverse @ self._grams[:, :, ::step]
            )
        tones = slow.tones(dopplers) * has_tone[..., None, None]
        #: (B, L, Q)
        self.tones, self._ramps = tones[:, :, 0], tones[:, :, 1]
        gram = (self._grams[:, :, ::step, ::step] * self._inner(self.tones, self.tones)).sum(axis=1)
        self.inverse = _inverse(gram + identity * (_RIDGE + ~has_tone[..., None]))

    def _inner(self, first: ComplexArray, second: ComplexArray) -> ComplexArray:
        """The inner products (B, C, I, J) over each segment, of (B, I, F Q) and (B, J, F Q)."""
        if self.segments is None:
            return np.asarray(first.conj() @ second.swapaxes(1, 2))[:, None]
        members = np.tile(self.segments.members, first.shape[2] // self.clusters.slow.pulses)
        masked = (first.conj()[:, None] * members[:, :, None]).reshape(len(first), -1, first.shape[2])
        return np.asarray(masked @ second.swapaxes(1, 2)).reshape(*members.shape[:2], first.shape[1], -1)

    def _in_bands(self, beams: ComplexArray) -> ComplexArray:
        """The amplitudes within the bands that best give these outputs (B, L, F, Q) of the echoes' beams."""
        assert self.segments is not None
        count, sets, width, _ = self.band_inverse.shape
        each = self.band_inverse.reshape(count, -1, width) @ beams.reshape(count, width, -1)
        each = each.reshape(count, sets, *beams.shape[1:]) * self.segments.members[:, :, None, None]
        return np.asarray(each.sum(axis=1))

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
        energy = power(background).sum(axis=(1, 2))
        self._distinct = (1 + 1e-12) * energy - self._explained(products, signals).real + 1e-100
        match = np.vecdot(background, clusters.data @ clusters.slow.static.conj()).sum(axis=1)
        self.scale = scale = (match - self._explained(products, self.signals)) / self._distinct
        self._background_products = products - _mixed(self._gram[..., :: self._rows], signals)
        self._products = self._products - scale[:, None, None, None] * products
        self.signals = self.signals - scale[:, None, None, None] * signals
        self.amplitudes = self.amplitudes - scale[:, None, None] * amplitudes
        self.cost = self.cost - power(scale) * self._distinct

    def _priors(self) -> tuple[RealArray, RealArray]:
        """How far each parameter (B, L, n) is from its prior's mean, and that prior's inverse variance."""
        clusters, echoes = self.clusters, self.echoes
        deviations, precisions = np.zeros(
            (2, *echoes.active.shape, clusters.manifold.angles + clusters.is_curved + 1)
        )
        if clusters.is_curved:
            deviations[..., -2] = echoes.points[..., CURVATURE] - clusters.curvature[:, None]
            precisions[..., -2] = (
                echoes.active / (_CURVATURE_SPREAD * clusters.curvature[:, None] + 1e-12) ** 2
            )
        if self.segments is not None:
            # A white echo's slots may turn by anything: a uniform distribution has the variance 1 / 12.
            deviations[..., -1] = echoes.points[..., DOPPLER] * echoes.white
            precisions[..., -1] = np.where(echoes.white, 12, self.extended * 1e30)
        return deviations, precisions

    @cached_property
    def information(self) -> tuple[RealArray, RealArray]:
        """Re J^H J (B, L n, L n) and Re J^H r (B, L n), without the priors."""
        count, width, columns, pulses = self.signals.shape
        step, clusters = self._rows, self.clusters
        fold, index = _layout(width, step, self.precisions.shape[2], pulses > 1)
        # A steering vector changes with the Doppler's ramp. Its derivatives change with the signal itself.
        ramps = self.amplitudes[..., None] * self._ramps[:, :, None]
        slow = np.concatenate([ramps, self.signals], axis=1)
        flat = slow.reshape(count, 2 * width, columns * pulses)
        each = flat[:, index]
        left = self._products - _mixed(self._gram[..., ::step], self.signals)
        gradient = np.vecdot(each, left.reshape(each.shape)).real
        hessian = (self._grams * self._inner(flat, flat)[:, :, index[:, None], index]).sum(axis=1)
        overlaps = self._inner(self.tones, slow.reshape(count, -1, pulses))
        overlaps = overlaps.reshape(count, -1, width, 2 * width, columns)[:, :, :, index]
        imitated = (self._grams[:, :, ::step, :, None] * overlaps).sum(axis=1).transpose(0, 3, 1, 2)
        hessian -= (imitated.conj().swapaxes(2, 3) @ (self.inverse[:, None] @ imitated)).sum(axis=1)
        if clusters.background is not None:
            taken = np.vecdot(each, self._background_products.reshape(each.shape))
            hessian -= taken[:, :, None] * (taken.conj() / self._distinct[:, None])[:, None]
        return fold.T @ hessian.real @ fold, gradient @ fold

    @property
    def normal_equations(self) -> tuple[RealArray, RealArray]:
        hessian, gradient = self.information
        weights = self.precisions.reshape(gradient.shape) * (self.variance[:, None] / 2)
        pull = weights * self._deviations.reshape(gradient.shape)
        return hessian + weights[..., None] * np.eye(gradient.shape[1]), gradient - pull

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
        prior = power(self.signals).sum(axis=(1, 2, 3)) * _RIDGE
        return np.asarray(np.maximum((self.cost - prior) / self.clusters.data[0].size, DYNAMIC_RANGE))


def _inverse(matrices: ComplexArray) -> ComplexArray:
    return np.asarray(np.linalg.inv(matrices) if matrices.shape[-1] > 1 else 1 / matrices)


def _mixed(matrices: ComplexArray, signals: ComplexArray) -> ComplexArray:
    """Matrices (B, I, L) times signals (B, L, F, Q)."""
    count, width, columns, pulses = signals.shape
    mixed = matrices @ signals.reshape(count, width, columns * pulses)
    return np.asarray(mixed).reshape(count, matrices.shape[1], columns, pulses)


@lru_cache(maxsize=64)
def _layout(width: int, rows: int, parameters: int, has_doppler: bool) -> tuple[RealArray, IntArray]:
    """The matrix that sums the Jacobian's rows to parameters, and for each row its slow-time vector."""
    fold = np.eye(rows, parameters, -1)
    fold[0, -1] = 1
    fold[:, -1] *= has_doppler
    index = np.arange(width)[:, None] + width * (np.arange(rows) > 0)
    return np.kron(np.eye(width), fold), index.ravel()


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
    segments = Segments(echoes.bands) if echoes.bands.any() else None
    # Beyond half a resolution cell the Jacobian says nothing.
    reach = [0.5 / manifold.widths[0]] * manifold.angles + [2 / (manifold.bend + 1e-9)] * clusters.is_curved
    limits = np.where(echoes.white[..., None], [*reach, 0.25], [*reach, 0.5 / clusters.slow.length])

    def evaluate(points: RealArray) -> Fit:
        return Fit(clusters, replace(echoes, points=points), variance, segments)

    def move(points: RealArray, steps: RealArray) -> RealArray:
        steps = steps.reshape(*points.shape[:2], -1)
        steps = steps / np.maximum((np.abs(steps) / limits).max(axis=2, keepdims=True), 1)
        points = manifold.moved(points, steps[..., : manifold.angles])
        points[..., DOPPLER] += steps[..., -1]
        if clusters.is_curved:
            points[..., CURVATURE] = (points[..., CURVATURE] + steps[..., -2]).clip(0, 0.9 / manifold.radius)
        return points

    start = start or evaluate(echoes.points)
    # A strong echo's errors leave far more than the noise, and its angle is known no better than this share
    # of its energy allows: to a fiftieth of a beamwidth.
    coarse = 1e-3 * power(start.signals).sum(axis=(2, 3)).repeat(limits.shape[2], axis=1)

    def tolerance(cost: RealArray) -> RealArray:
        # One standard error costs half the disturbance's power, so this is a fifth of one.
        excess = np.minimum((0.005 if clusters.hurried else 0.001) * (cost - size * noise)[:, None], coarse)
        return np.asarray(np.maximum(0.02 * np.maximum(cost / size, DYNAMIC_RANGE)[:, None], excess))

    return levenberg_marquardt(evaluate, move, echoes.points, tolerance, iterations or clusters.steps, start)
