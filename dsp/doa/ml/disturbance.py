"""How each echo stands against the disturbance: its statistic, its threshold, and its cell's fit."""

from functools import cached_property

import numpy as np

from tbmimo.dsp.array.steering import TINY, energy, power
from tbmimo.dsp.detect.cfar import gamma_quantile
from tbmimo.dsp.detect.spill import MAX_DRIFT, max_error
from tbmimo.dsp.doa.ml.glrt import Glrt, glrt
from tbmimo.dsp.doa.ml.residual import Residual
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray

#: Signals that share more than this of their power are in one cell: tones within half a Doppler bin.
SAME_CELL = 0.4
#: Steering vectors that share so much of their power are within a tenth of a beamwidth: sinc(0.1)^2.
SAME_DIRECTION = 0.97
#: A fit that a random snapshot allows with this chance proves nothing.
_BY_CHANCE = 0.05
#: Errors put so many times their mean energy into one beam once in 400: ln(400), about `GHOST_CHANCE`.
_MAX_GHOST = 6.0


class Disturbance(Residual):
    @cached_property
    def of_echoes(self) -> Glrt:
        """The test of the fit's own echoes."""
        return glrt(self, self.fit.steering, self.fit.signals, self.support, self.fit.extended)

    @cached_property
    def variance_inflation(self) -> RealArray:
        """(B, L): by what factor the other echoes raise the variance of each one's amplitudes."""
        fit = self.fit
        inflation = np.abs(fit.inverse.diagonal(0, 1, 2))
        if fit.segments is not None:
            by_bin = np.abs(fit.band_inverse.diagonal(0, 2, 3)).swapaxes(1, 2) @ fit.segments.members
            weighted = (power(fit.signals).sum(axis=2) * fit.echoes.bands / (by_bin + TINY)).sum(axis=2)
            inflation = np.where(fit.extended, self.energies / (weighted + TINY), inflation)
        if (background := fit.clusters.background) is not None:
            static = (fit.signals @ fit.clusters.slow.static.conj()).conj()
            alike = power(((fit.steering.conj() @ background) * static).sum(axis=2))
            alike /= self.energies * power(background).sum(axis=(1, 2))[:, None] + TINY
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
        # Noise puts half of itself there too, so the errors must be 10 dB above it to be told.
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
            (cells.left + TINY) / (rest + cells.left + TINY)
        )
        return np.asarray((crowd > np.where(cells.excess > 0, 1, 2)) & (chance > np.log(_BY_CHANCE)))

    @cached_property
    def derivatives(self) -> ComplexArray:
        """(B, L, angles, P): the unit vectors along which each echo's angles change its steering vector."""
        steering = self.fit.steering[:, :, None]
        derivatives = self.fit.jacobian[:, :, 1 : 1 + self.fit.clusters.manifold.angles]
        derivatives = derivatives - np.vecdot(steering, derivatives)[..., None] * steering
        return np.asarray(derivatives * (energy(derivatives)[..., None] + TINY) ** -0.5)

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

    def _within_a_band(self) -> BoolArray:
        """(B, L): which lie in both the direction and the band of a stronger echo, and so are part of it."""
        if (fit := self.fit).segments is None:
            return np.zeros_like(fit.echoes.active)
        hosts = fit.extended[:, None] & (self.energies[:, None] > self.energies[..., None])
        hosts &= (power(fit.spatial) > SAME_DIRECTION) & (self.of_echoes.overlaps > SAME_CELL)
        return np.asarray(hosts.any(axis=2))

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
        (cancels, tapered), within = self._cancelling(), self._within_a_band()
        if not np.count_nonzero(cancels | within | self.poor):
            if not np.count_nonzero(active & ~principal):
                return test.threshold
            # This bound on a ghost is enough for echoes far above it.
            bound = test.threshold + _MAX_GHOST * (cells.max_errors + cells.excess)
            if not np.count_nonzero(active & (self.statistics <= bound * self.variance_inflation**3)):
                return np.asarray(bound)
        # To stand, a cancelling pair takes an exact fit, and an order of magnitude more evidence. In one
        # direction it is just what a taper makes of one echo, and must explain more than any taper could.
        hopeless = within | (cancels & ((cells.excess > 0) | (self.statistics < 10 * test.threshold)))
        spill = np.where(self.poor, np.inf, np.maximum(cells.spill(), max_error(cells.manifold) * tapered))
        return np.asarray(test.threshold + np.where(hopeless, np.inf, np.where(principal, 0, spill)))
