"""The disturbance that a fit leaves, and the one test of a target against it.

The test is the generalised likelihood-ratio test (GLRT): the statistic is the energy that a target explains,
and it must exceed what noise, other gates and the array's errors together could give.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tbmimo.dsp.array.least_squares import inverse
from tbmimo.dsp.array.slow_time import TRUE_PEAK, hann
from tbmimo.dsp.array.steering import energy, power
from tbmimo.dsp.detect.cfar import f_quantile, gamma_quantile
from tbmimo.dsp.detect.noise import noise_along_doppler
from tbmimo.dsp.detect.spill import MAX_DRIFT, Cells, max_error
from tbmimo.dsp.doa.ml.fit import Fit
from tbmimo.dsp.doa.ml.model import DYNAMIC_RANGE, bin_energies
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray

#: Receivers' noise is never quite independent, so a band must have this share of its power more in one beam,
#: however long it is observed: the "SNR wall" of Tandra and Sahai (2008).
_SNR_WALL = 0.1
#: The frame's own level is taken to be good to 10 %.
_FRAME_DOF = 100
#: Signals that share more than this of their power are in one cell: tones within half a Doppler bin.
SAME_CELL = 0.4
#: Steering vectors that share so much of their power are within a tenth of a beamwidth: sinc(0.1)^2.
SAME_DIRECTION = 0.97
#: A fit that a random snapshot allows with this chance proves nothing.
_BY_CHANCE = 0.05
#: Noise is alike in all beams. A level that falls to a quarter once one beam is left out was no noise.
_ONE_BEAM = 4.0
_TINY = 1e-100


def _beside_strongest(residual: ComplexArray) -> RealArray:
    """The energy (B, Q) of a residual (B, P, F, Q) outside the direction of its strongest snapshot."""
    flat = residual.reshape(*residual.shape[:2], -1)
    each = bin_energies(flat)
    top = flat[np.arange(len(flat)), :, each.argmax(axis=1)]
    along = power(top.conj()[:, None] @ flat)[:, 0] / (each.max(axis=1, keepdims=True) + _TINY)
    return np.asarray(np.maximum(each - along, 0).reshape(len(flat), *residual.shape[2:]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Test:
    """M targets in question in each cluster. Each field is (B, M)."""

    cells: Cells
    #: (B, M, L): the share of its slow-time signal that lies in each fitted echo's tone or band.
    overlaps: RealArray
    #: (B, M, L): the share of it that follows each fitted echo's own signal.
    coherence: RealArray
    #: How many amplitudes it has, and the noise power in each.
    amplitudes: RealArray
    noise: RealArray
    #: What its statistic must exceed, for the noise. The array's errors come on top.
    threshold: RealArray
    #: The energy of the background in its cell.
    background: RealArray


class Disturbance:
    def __init__(self, fit: Fit) -> None:
        self.fit, clusters, echoes = fit, fit.clusters, fit.echoes
        _, size, columns, pulses = clusters.data.shape
        #: (B, Q): the residual's energy in each Doppler bin, and its degrees of freedom there.
        self.energy: RealArray = bin_energies(fit.residual)
        #: (B, L, Q): how each echo is spread over the bins.
        self.support = power(fit.tones) + echoes.bands
        # Each real parameter takes up half a complex value.
        taken = columns + ~fit.extended * ((clusters.manifold.angles + (pulses > 1)) / 2)
        dof, slow = size * columns - (taken[:, None] @ self.support)[:, 0], clusters.slow
        if clusters.background is not None:
            dof -= clusters.background.reshape(len(dof), -1).any(axis=1, keepdims=True) * power(slow.static)
        self.dof = np.maximum(dof, 0.5) / slow.noise_gain
        if slow.moving_only:
            self.dof[:, 0] = 0
        #: (B, L)
        self.energies = fit.energies
        # A cut is too short to tell noise from echoes.
        noise, dof = np.zeros((2, *self.dof.shape)) if slow.is_cut else self._measured_noise()
        floor = clusters.floor * slow.noise_gain
        agrees = noise <= floor * gamma_quantile(dof, 2.0)
        #: (B, Q): the power in one entry of each bin, and the degrees of freedom that it was measured on.
        self.noise: RealArray = np.maximum(np.where(agrees, floor, noise), DYNAMIC_RANGE)
        self.noise_dof: RealArray = np.maximum(dof, _FRAME_DOF * agrees)
        #: (B,): the noise power in one entry.
        self.mean_noise: RealArray = self.noise.sum(axis=1) / (pulses * slow.noise_gain)

    def _measured_noise(self) -> tuple[RealArray, RealArray]:
        """What the residual shows of the noise in each bin (B, Q), and on how many degrees of freedom."""
        (residual, kept), size = self.without_errors, self.fit.clusters.manifold.size
        left = self.energy if residual is self.fit.residual else bin_energies(residual)
        noise, dof = noise_along_doppler(left, self.dof * kept)
        if size > 2 and np.count_nonzero(noise > _ONE_BEAM * noise.min(axis=1, keepdims=True)):
            # A band of Dopplers that lies in one beam is an echo, such as a walker's, and no noise.
            rest, rest_dof = noise_along_doppler(
                _beside_strongest(residual), self.dof * kept * (1 - 1 / size)
            )
            is_echo = noise > _ONE_BEAM * rest
            noise, dof = np.where(is_echo, rest, noise), np.where(is_echo, rest_dof, dof)
        return noise, dof

    @cached_property
    def without_errors(self) -> tuple[ComplexArray, RealArray | float]:
        """The residual without all that follows an echo's slow-time signal, in any channel; and the share
        (B, Q) of each bin's noise that it keeps.

        That part holds the echo's errors, whose Doppler sidelobes would pass for noise in every bin.
        """
        fit, (count, size, columns, pulses) = self.fit, self.fit.residual.shape
        if not 0 < 2 * (width := self.energies.shape[1]) <= columns * pulses:
            return fit.residual, 1.0
        units = fit.signals.reshape(count, width, -1) * (self.energies[..., None] + _TINY) ** -0.5
        adjoint, residual = units.conj().swapaxes(1, 2), fit.residual.reshape(count, size, -1)
        followers = residual @ adjoint
        mean = self.energy.sum(axis=1, keepdims=True) / (columns * pulses)
        if not np.count_nonzero(energy(followers.swapaxes(1, 2)) >= 2 * mean):
            return fit.residual, 1.0
        duals = inverse(units @ adjoint, 1e-6) @ units
        kept = (
            1 - (units.conj() * duals).real.sum(axis=1).reshape(count, columns, pulses).sum(axis=1) / columns
        )
        return (residual - followers @ duals).reshape(fit.residual.shape), kept * (kept > 0.1)

    @cached_property
    def sidelobes(self) -> BoolArray:
        """(B, Q): the bins whose residual is mostly Doppler sidelobes, which a Hann window takes away."""
        if self.fit.clusters.slow.is_cut or self.energy.shape[1] < 8:
            return np.zeros(self.energy.shape, bool)
        return np.asarray(bin_energies(hann(self.fit.residual)) < TRUE_PEAK * self.energy)

    @cached_property
    def imbalance(self) -> RealArray:
        """(B,): by what share the noisiest channel's residual exceeds the mean."""
        channels = power(self.fit.residual).sum(axis=(2, 3))
        return np.asarray(channels.max(axis=1) / (channels.mean(axis=1) + _TINY) - 1)

    def test(
        self,
        steering: ComplexArray,
        signals: ComplexArray,
        support: RealArray,
        extended: BoolArray,
        removed: RealArray | None = None,
    ) -> Test:
        """For targets with steering vectors (B, M, P), signals (B, M, F, Q) and their `support` (B, M, Q).

        They are the fit's own echoes, or else candidates that would take `removed` (B, M) from the residual.
        """
        fit, clusters = self.fit, self.fit.clusters
        manifold, (count, size, columns, pulses) = clusters.manifold, clusters.data.shape
        powers = power(signals[:, :, 0]) if columns == 1 else power(signals).sum(axis=2)
        whole = powers.sum(axis=2) + _TINY
        shares = powers / whole[..., None]
        units = signals.reshape(count, -1, columns * pulses).conj() * whole[..., None] ** -0.5
        residual = units @ fit.residual.reshape(count, size, -1).swapaxes(1, 2)
        held = units @ fit.signals.reshape(count, -1, columns * pulses).swapaxes(1, 2)
        overlaps = coherence = power(held) / (self.energies[:, None] + _TINY)
        if fit.segments is not None:
            overlaps = np.where(fit.extended[:, None], shares @ self.support.swapaxes(1, 2), coherence)
        dof = size - (overlaps + coherence * (manifold.angles / 2)).sum(axis=2)
        if removed is None:
            held.reshape(count, -1)[:, :: held.shape[1] + 1] = 0
        else:
            residual -= np.vecdot(steering, residual)[..., None] * steering
            dof -= 1 + manifold.angles / 2
        others, background = held @ fit.steering, np.zeros(whole.shape)
        max_errors = max_error(manifold) * energy(held)
        if clusters.background is not None and fit.scale is not None:
            static = units.reshape(signals.shape) @ clusters.slow.static
            in_cell = (static * (1 + fit.scale[:, None, None])) @ clusters.background.swapaxes(1, 2)
            background = energy(in_cell)
            others += in_cell * (MAX_DRIFT / max_error(manifold)) ** 0.5
            max_errors += MAX_DRIFT * background
            dof -= energy(static) * (background > 0)

        noise, noise_dof = (np.vecdot(shares, part[:, None]) + _TINY for part in (self.noise, self.noise_dof))
        if columns == 1 and not np.count_nonzero(extended):
            amplitudes, level, net = np.ones(whole.shape), noise, whole
            needed = noise * f_quantile(1, noise_dof, clusters.chance)
        else:
            bins = np.maximum(support.sum(axis=2) / clusters.slow.noise_gain, 1)
            amplitudes = columns * np.where(extended, bins, 1)
            # Many amplitudes are tested against the other beams of their own bins, whatever those hold.
            own, own_dof = np.vecdot(support, self.energy[:, None]), np.vecdot(support, self.dof[:, None])
            if removed is not None:
                own, own_dof = np.maximum(own - removed, 0), own_dof - amplitudes
            floor = np.vecdot(shares, clusters.floor[:, None]) + DYNAMIC_RANGE
            own = np.maximum(own / np.maximum(own_dof, 0.5), floor)
            # In coloured noise the loudest bins count the most, so they act as fewer (Satterthwaite, 1946).
            first, second = (
                np.vecdot(support, self.noise[:, None]),
                np.vecdot(support, self.noise[:, None] ** 2),
            )
            evenness = np.where(extended, first**2 / (second * support.sum(axis=2) + _TINY), 1)
            evenness = np.minimum(np.maximum(evenness, 1 / amplitudes), 1)
            own_dof = own_dof * evenness
            # What a target's own errors may leave in those beams is no noise.
            is_loud = own > noise * gamma_quantile(own_dof, 2.0)
            counts = extended | ((columns > 1) & is_loud & (own * own_dof > max_error(manifold) * whole))
            level, level_dof = np.where(counts, own, noise), np.where(counts, own_dof, noise_dof)
            # Unequal noise is the same in every beam, until another band has taken one beam away.
            beside = (overlaps * fit.extended[:, None]).sum(axis=2) - (removed is None)
            wall = 1 + _SNR_WALL + np.minimum(np.maximum(beside, 0), 1) * self.imbalance[:, None]
            quantile = f_quantile(amplitudes * evenness, level_dof, clusters.chance) / evenness
            needed = level * np.maximum(quantile, extended * amplitudes * wall)
            noise, net = np.where(extended, own, noise), np.maximum(whole - (amplitudes - 1) * level, 0)
        cells = Cells(
            manifold, steering, others, residual, net, max_errors, np.maximum(dof, 0.5), noise, noise_dof
        )
        return Test(cells, overlaps, coherence, amplitudes, level, needed, background)

    @cached_property
    def of_echoes(self) -> Test:
        """The test of the fit's own echoes."""
        return self.test(self.fit.steering, self.fit.signals, self.support, self.fit.extended)

    @cached_property
    def variance_inflation(self) -> RealArray:
        """(B, L): by what factor the other echoes raise the variance of each one's amplitudes."""
        fit = self.fit
        inflation = np.abs(fit.inverse.diagonal(0, 1, 2))
        if fit.segments is not None:
            by_bin = np.abs(fit.band_inverse.diagonal(0, 2, 3)).swapaxes(1, 2) @ fit.segments.members
            weighted = (power(fit.signals).sum(axis=2) * fit.echoes.bands / (by_bin + _TINY)).sum(axis=2)
            inflation = np.where(fit.extended, self.energies / (weighted + _TINY), inflation)
        if (background := fit.clusters.background) is not None:
            static = (fit.signals @ fit.clusters.slow.static.conj()).conj()
            alike = power(((fit.steering.conj() @ background) * static).sum(axis=2))
            alike /= self.energies * power(background).sum(axis=(1, 2))[:, None] + _TINY
            inflation = inflation / np.maximum(1 - alike, 1e-9)
        return np.asarray(np.maximum(inflation, 1))

    @cached_property
    def statistics(self) -> RealArray:
        """(B, L): the energy that would go unexplained without each echo, if the others stayed in place."""
        return np.asarray(self.energies / self.variance_inflation)

    @cached_property
    def mates(self) -> BoolArray:
        """(B, L, L): which echoes share a cell, each with itself too."""
        active = self.fit.echoes.active
        return np.asarray((self.of_echoes.coherence > SAME_CELL) & active[:, None] & active[..., None])

    @cached_property
    def crowds(self) -> IntArray:
        """(B, L): how many echoes share each one's cell."""
        return np.asarray(self.mates.sum(axis=2))

    @cached_property
    def scrambled(self) -> BoolArray:
        """(B, L): which cells are one echo behind large phase errors, however many echoes were fitted.

        Such an echo has its usual magnitude on every channel. Several true ones interfere, and do not.
        """
        cells, steering = self.of_echoes.cells, self.fit.steering
        if self.fit.clusters.background is not None or not np.count_nonzero(
            (cells.excess > 0) | (self.crowds > 1)
        ):
            return np.zeros(cells.excess.shape, bool)
        whole = cells.others + cells.residual + np.sqrt(self.energies)[..., None] * steering
        total, size = energy(whole), steering.shape[2]
        in_magnitude = total - np.vecdot(np.abs(steering), np.abs(whole)) ** 2
        in_all = total - power(np.vecdot(steering, whole))
        # Other echoes put half of what they add into the magnitudes. Phase errors put nothing there.
        phases = (in_all > 2 * max_error(cells.manifold) * total) & (in_magnitude < in_all / 4)
        phases &= in_all > 10 * size * cells.noise
        fits = in_magnitude / ((size - 1) / 2) < np.maximum(
            cells.left / cells.dof, gamma_quantile(size / 2) * cells.noise
        )
        return np.asarray((self.mates & (phases & fits)[:, None]).any(axis=2))

    @cached_property
    def overfitted(self) -> BoolArray:
        """(B, L): which cells hold so many echoes that these might leave as little of any random snapshot.

        Each choice of n among the array's directions leaves less than a share s with the chance s^dof.
        """
        cells, crowd = self.of_echoes.cells, self.crowds
        if not np.count_nonzero(several := crowd > 1):
            return several
        directions = 2 * np.prod(1 + 2 * cells.manifold.widths)
        # A weak echo's place is settled by what the stronger ones leave, so the count starts from each in
        # turn.
        weaker = self.mates & (self.energies[:, None] <= self.energies[..., None])
        rest, count = (weaker @ self.statistics[..., None])[..., 0], np.maximum(weaker.sum(axis=2), 1)
        chance = count * np.log(np.e * directions / count) + cells.dof * np.log(
            (cells.left + _TINY) / (rest + cells.left + _TINY)
        )
        return np.asarray((crowd > np.where(cells.excess > 0, 1, 2)) & (chance > np.log(_BY_CHANCE)))

    @cached_property
    def derivatives(self) -> ComplexArray:
        """(B, L, angles, P): the unit vectors along which each echo's angles change its steering vector."""
        steering = self.fit.steering[:, :, None]
        derivatives = self.fit.jacobian[:, :, 1 : 1 + self.fit.clusters.manifold.angles]
        derivatives = derivatives - np.vecdot(steering, derivatives)[..., None] * steering
        return np.asarray(derivatives * (energy(derivatives)[..., None] + _TINY) ** -0.5)

    @cached_property
    def glint(self) -> RealArray:
        """(B, L): the residual's energy along each echo's derivatives. An echo with a width in angle leaves
        that."""
        return energy(np.vecdot(self.derivatives, self.of_echoes.cells.residual[:, :, None]))

    @cached_property
    def poor(self) -> BoolArray:
        """(B, L): which echoes lie in a cell that the model does not explain."""
        cells = self.of_echoes.cells
        if not np.count_nonzero(cells.excess):
            return self.scrambled
        gross = cells.is_gross(cells.excess - (self.mates @ self.glint[..., None])[..., 0])
        return np.asarray((gross | self.scrambled) & self.fit.echoes.active)

    def _cancelling(self) -> tuple[BoolArray, RealArray]:
        """(B, L): which echoes are the weaker half of a cancelling pair; and the energy of that pair, if it
        lies in one direction.

        The other half is then stronger than their sum. Elsewhere in a beam, it must exceed the cluster.
        """
        fit, own, other = self.fit, self.energies[..., None], self.energies[:, None]
        signals, alike = fit.signals.reshape(*self.energies.shape, -1), power(fit.spatial) * (other > own)
        sums = own + other + 2 * (fit.spatial * (signals.conj() @ signals.swapaxes(1, 2))).real
        in_beam = (self.of_echoes.overlaps > SAME_CELL) & (alike > 0.5) & (other > 1)
        in_direction = (alike > SAME_DIRECTION) & (other > sums)
        return np.asarray((in_beam | in_direction).any(axis=2)), (sums * in_direction).max(axis=2)

    @cached_property
    def thresholds(self) -> RealArray:
        """(B, L): what each echo's statistic must exceed.

        The strongest of a cell is no ghost of the others. If the cell is poor it stays, to carry the flag.
        """
        test, cells, active = self.of_echoes, self.of_echoes.cells, self.fit.echoes.active
        if active.shape[1] == 1 and self.fit.clusters.background is None:
            return test.threshold
        errors, weaker = (
            max_error(cells.manifold) * self.energies,
            self.energies[:, None] > self.energies[..., None],
        )
        principal = (errors > cells.max_errors / 4) | (self.poor & (errors > MAX_DRIFT * test.background))
        principal &= ~(self.mates & weaker).any(axis=2)
        cancels, tapered = self._cancelling()
        if not np.count_nonzero(cancels | self.poor):
            if not np.count_nonzero(active & ~principal):
                return test.threshold
            # A ghost has at most a few times the errors' mean energy. That is enough for echoes far above it.
            bound = test.threshold + 6 * (cells.max_errors + cells.excess)
            if not np.count_nonzero(active & (self.statistics <= bound * self.variance_inflation**3)):
                return np.asarray(bound)
        # To stand, a cancelling pair takes an exact fit, and an order of magnitude more evidence. In one
        # direction it is just what a taper makes of one echo, and must explain more than any taper could.
        hopeless = cancels & ((cells.excess > 0) | (self.statistics < 10 * test.threshold))
        spill = np.where(self.poor, np.inf, np.maximum(cells.spill(), max_error(cells.manifold) * tapered))
        return np.asarray(test.threshold + np.where(hopeless, np.inf, np.where(principal, 0, spill)))
