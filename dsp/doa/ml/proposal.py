"""Which candidates join the fit: as new echoes, or as more of an extended one."""

import numpy as np

from tbmimo.dsp.array.manifold import DOPPLER
from tbmimo.dsp.array.steering import TINY, energy, power
from tbmimo.dsp.detect.spill import GROSS_ERROR
from tbmimo.dsp.doa.ml.disturbance import SAME_CELL, Disturbance
from tbmimo.dsp.doa.ml.glrt import glrt
from tbmimo.dsp.doa.ml.model import DYNAMIC_RANGE, Echoes
from tbmimo.dsp.doa.ml.search import MIN_VISIBLE, Candidates, tracks_of
from tbmimo.dsp.doa.ml.spread import Spectra, is_true_peak, with_bands
from tbmimo.model.arrays import BoolArray, RealArray

#: Counting stops at so many echoes in a cluster: the joint fit takes cubic time.
MAX_COUNTED = 24
#: A candidate is refined from this share of its threshold, which covers the grid's loss.
PROMISING = 0.75
#: Up to so many equal echoes in a cell may hide each other. The strongest then has this share of the cell.
_MASKED_SHARE = 1 / 6
#: The best of some ten beams of noise has so many times their mean power once in a hundred: ln(1000).
_CHANCE_BEAM = 7.0
#: A tone between two bins has 0.4 of its power in each, so the squares of its shares sum to this or more.
_SPLIT = 0.3
#: With so few pulses, echoes that are not fitted yet fill every bin, and the noise cannot be measured.
FEW_PULSES = 4
#: A peak that an echo's own beam holds to this share is in its direction: within a sixth of a beamwidth.
_OWN_SHARE, _OWN_BEAMWIDTHS = 0.9, 1 / 6
#: An echo is in a bin that holds this share of it, as a tone's first sidelobe does: -13 dB.
_IN_BIN = 0.05
#: The width of a person, and how far one walks in a long CPI.
_BODY_M = 0.5
#: A body half a beamwidth wide has this share of its power beside its own beam: (pi / 2)^2 / 36.
_MAX_GLINT = 0.07


class Proposal:
    """Candidates (B, M) as they would be if each were added alone."""

    def __init__(self, disturbance: Disturbance, candidates: Candidates) -> None:
        self._disturbance, self._candidates = disturbance, candidates
        fit, clusters, points = disturbance.fit, disturbance.fit.clusters, candidates.points
        manifold = clusters.manifold
        self._steering = steering = manifold.steering(points, clusters.whitener)
        self._tracks = tracks_of(disturbance, steering)
        self._is_band = bool(candidates.bands.any())
        self._tones = clusters.slow.tones(points[..., DOPPLER])[:, :, 0]
        if self._is_band:
            signals, support = self._tracks * candidates.bands[:, :, None], candidates.bands * 1.0
        else:
            signals = np.vecdot(self._tones[:, :, None], self._tracks)[..., None] * self._tones[:, :, None]
            support = power(self._tones)
        self._energy, self._support = power(signals).sum(axis=(2, 3)), support
        #: (B, M, L): how many beamwidths each lies from each echo, and whether one body could hold both.
        self._apart = np.where(
            fit.echoes.active[:, None],
            manifold.beamwidths(points[:, :, None], fit.echoes.points[:, None]),
            np.inf,
        )
        body = clusters.curvature * (_BODY_M / (manifold.bench.wavelength_m or 1) * manifold.widths[0])
        self._in_body = self._apart < np.clip(body, _OWN_BEAMWIDTHS, 1)[:, None, None]
        self._visible = self._outside_the_fit()
        self.statistics = self._energy / self._visible
        extended = np.full(self._energy.shape, self._is_band)
        self._test = glrt(disturbance, steering, signals, support, extended, self.statistics)

    def _outside_the_fit(self) -> RealArray:
        """(B, M): the share of each that the fitted echoes have left. A joint fit gives back the rest."""
        fit, clusters = self._disturbance.fit, self._disturbance.fit.clusters
        spatial, visible = fit.steering.conj() @ self._steering.swapaxes(1, 2), np.ones(self._energy.shape)
        shares = self._support / (self._support.sum(axis=2, keepdims=True) + TINY)
        if not self._is_band:
            alike = spatial * (fit.tones.conj() @ self._tones.swapaxes(1, 2)) * ~fit.extended[..., None]
            visible -= (alike.conj() * (fit.inverse @ alike)).real.sum(axis=1)
        if fit.segments is not None:
            taken = (spatial[:, None].conj() * (fit.band_inverse @ spatial[:, None])).real.sum(axis=2)
            visible *= 1 - (taken * (fit.segments.members @ shares.swapaxes(1, 2))).sum(axis=1)
        if (background := clusters.background) is not None:
            alike = energy(self._steering.conj() @ background) * (shares @ power(clusters.slow.static))
            visible *= 1 - alike / (power(background).sum(axis=(1, 2))[:, None] + TINY)
        return np.asarray(np.maximum(visible, MIN_VISIBLE))

    def _promising(self) -> BoolArray:
        """Which may pass the test once they are refined."""
        disturbance, clusters, test = self._disturbance, self._disturbance.fit.clusters, self._test
        # Beside an echo, that echo's angle has taken up as much again.
        statistics = self.statistics * (1 if self._is_band else np.minimum(1 / self._visible**2, 2))
        left = np.maximum(test.cells.left + self._energy - statistics, 0)
        spill = test.cells.spill(left) if test.cells.max_errors.any() else np.zeros(left.shape)
        if self._is_band:
            return np.asarray(statistics > test.threshold + spill)
        # The first echo in a cell shows how much of it is errors.
        occupied = test.overlaps.sum(axis=2)
        spill = spill * (occupied + (test.background == 0) > TINY + SAME_CELL)
        passes = statistics > PROMISING * (test.threshold + spill)

        # In a cell that fits no direction, the best beam has only its chance share.
        in_cell = np.vecdot(self._support, disturbance.energy[:, None]) / np.maximum(
            energy(self._support), _SPLIT
        )
        by_chance = _CHANCE_BEAM * test.amplitudes / (clusters.manifold.size * clusters.columns)
        stands_out = statistics > np.minimum(_MASKED_SHARE, by_chance) * in_cell
        stands_out |= (occupied < SAME_CELL) & (statistics == statistics.max(axis=1, keepdims=True))
        if clusters.slow.pulses > FEW_PULSES:
            return np.asarray(passes & stands_out)
        # Here the other echoes pass for noise, so a large share of the whole residual is enough.
        masked = statistics > _MASKED_SHARE * disturbance.energy.sum(axis=1, keepdims=True)
        floor = np.vecdot(self._support, clusters.floor[:, None])
        # Rounding is noise too, of which no beam has 30 times the mean.
        masked &= statistics > np.maximum(spill + 30 * DYNAMIC_RANGE, (1 + _CHANCE_BEAM) * floor)
        return np.asarray((passes & stands_out) | masked)

    def _part_of_an_echo(self) -> BoolArray:
        """Which are only a fitted echo's Doppler alias, or its glint."""
        fit, same_cell = self._disturbance.fit, self._test.overlaps > SAME_CELL
        # No two echoes are a whole number of cycles per pulse apart, to within a Doppler bin.
        cycles = np.abs(self._candidates.points[..., None, DOPPLER] - fit.echoes.points[:, None, :, DOPPLER])
        alias = (cycles > 0.75) & (fit.clusters.aliases > 1)
        # The parts of an extended echo have angles of their own. What they leave beside it is its glint.
        faint = self.statistics[..., None] < _MAX_GLINT * self._disturbance.energies[:, None]
        glint = self._in_body | ((self._apart < 1) & faint)
        return np.asarray((same_cell & np.where(fit.extended[:, None], glint, alias)).any(axis=2))

    def accepted(self) -> tuple[Echoes, RealArray, BoolArray]:
        """The echoes with all candidates that can join at once; the least that one of those explains in each
        cluster, or 0; and the clusters that had no room."""
        fit, statistics = self._disturbance.fit, self.statistics
        if not np.count_nonzero(chosen := self._promising() & ~self._part_of_an_echo()):
            return fit.echoes, np.zeros(len(chosen)), chosen[:, 0]
        order = statistics + statistics * 1e-9 * np.arange(chosen.shape[1])
        stronger = order[:, None] > order[..., None]
        spatial = power(self._steering.conj() @ self._steering.swapaxes(1, 2))
        slow = power(self._tones.conj() @ self._tones.swapaxes(1, 2))
        # A candidate waits while a stronger one's sidelobe or errors may be a third of its amplitude.
        leaks = ((9 * spatial + GROSS_ERROR) * slow * stronger * chosen[:, None]) @ statistics[..., None]
        chosen &= (statistics > leaks[..., 0]) & ~(stronger & chosen[:, None] & (spatial > 0.5)).any(axis=2)
        echoes, spread = self._spread(chosen)
        chosen &= is_true_peak(fit.clusters.slow, self._tracks, self._support)

        ahead, max_echoes = stronger & chosen[:, None], fit.clusters.max_echoes
        crowd = self._test.overlaps.sum(axis=2) + (ahead & (slow > SAME_CELL)).sum(axis=2) + 1
        chosen &= crowd < self._max_in_cell() + 0.5
        room = fit.echoes.active.sum(axis=1, keepdims=True) + ahead.sum(axis=2) < min(MAX_COUNTED, max_echoes)
        limited = (chosen & ~room).any(axis=1) & (max_echoes > MAX_COUNTED)
        least = np.where((chosen & room) | spread, statistics, np.inf).min(axis=1)
        return echoes.joined(self._as_echoes(chosen & room)), np.where(least < np.inf, least, 0), limited

    def _max_in_cell(self) -> float:
        clusters, manifold = self._disturbance.fit.clusters, self._disturbance.fit.clusters.manifold
        if self._is_band or clusters.columns > 1:
            return manifold.rank - 1
        # One snapshot identifies up to half as many directions as there are channels (Wax and Ziskind, 1989).
        # With two angles each, a few channels have too few values even for those.
        return max(min(manifold.rank // 2, (manifold.size - 0.5) // (1 + manifold.angles / 2)), 1)

    def _as_echoes(self, chosen: BoolArray) -> Echoes:
        slow, points = self._disturbance.fit.clusters.slow, self._candidates.points
        echoes, (rows, index) = Echoes.tones(points, chosen, slow.pulses), chosen.nonzero()
        if not self._is_band or not len(rows):
            return echoes
        tracks, seeds = self._tracks[rows, index], slow.bins_of(points[rows, index, DOPPLER])
        spectra = Spectra(
            self._disturbance, rows, tracks, 0 * tracks, seeds, self._candidates.bands[rows, index]
        )
        return with_bands(slow, echoes, rows, index, spectra.bands(0.0), spectra.powers)

    def _spread(self, chosen: BoolArray) -> tuple[Echoes, BoolArray]:
        """The echoes with their bands widened over the candidates that are only more of them, and those.

        They are taken out of `chosen`.
        """
        disturbance, fit, spread = self._disturbance, self._disturbance.fit, np.zeros_like(chosen)
        if not fit.echoes.active.any() or fit.clusters.slow.pulses == 1:
            return fit.echoes, spread
        tracks = tracks_of(disturbance, fit.steering)
        if self._is_band:
            held = self._support @ power(tracks).sum(axis=2).swapaxes(1, 2)
        else:
            held = power(tracks @ self._tones.conj().swapaxes(1, 2)[:, None]).sum(axis=2).swapaxes(1, 2)
        soaked = (self._test.amplitudes - 1) * self._test.noise
        enough = soaked + _OWN_SHARE * (self._energy - soaked) - 3 * self._test.noise
        # Another peak within the body counts too, but not one at the echo's own Doppler: that is a close
        # pair.
        ours = (held > np.maximum(enough, 0)[..., None]) | (self._in_body & (self._test.overlaps < SAME_CELL))
        if (ours := ours & chosen[..., None]).any():
            # What fits no direction has none to share.
            cells = disturbance.of_echoes.cells
            aimless = cells.is_gross(cells.excess / 2 - disturbance.glint)
            if disturbance.overfitted.any():
                aimless |= disturbance.overfitted & (
                    (disturbance.support @ fit.clusters.spikes[..., None])[..., 0] > 0.5
                )
            ours &= ~aimless[:, None]
        rows, index = ours.any(axis=2).nonzero()
        if not len(rows):
            return fit.echoes, spread
        dopplers = self._candidates.points[rows, index, DOPPLER]
        seeds = fit.clusters.slow.bins_of(dopplers)
        # Of the echoes in that direction, the nearest in Doppler.
        cycles = np.abs((fit.echoes.points[rows, :, DOPPLER] - dopplers[:, None] + 0.5) % 1 - 0.5)
        owner = np.where(ours[rows, index], cycles, np.inf).argmin(axis=1)
        windows = self._candidates.bands[rows, index]
        spectra = Spectra(disturbance, rows, tracks[rows, owner], fit.signals[rows, owner], seeds, windows)
        joins = spectra.joins(fit.extended[rows, owner])
        if not joins.any():
            return fit.echoes, spread
        alike = power(fit.spatial[rows, owner]) * (np.arange(fit.spatial.shape[1]) != owner[:, None])
        shares = power(fit.signals[rows]).sum(axis=2) / (disturbance.energies[rows, :, None] + TINY)
        bands = spectra.bands((alike[..., None] * (shares > _IN_BIN)).max(axis=1))
        # A peak that is part of an echo but cannot widen its band is no candidate either.
        chosen[rows[joins], index[joins]] = False
        joins &= (bands & ~fit.echoes.bands[rows, owner])[np.arange(len(rows)), seeds] | windows.any(axis=1)
        joins &= (bands & ~fit.echoes.bands[rows, owner]).any(axis=1)
        spread[rows, index] = joins
        return with_bands(
            fit.clusters.slow, fit.echoes, rows[joins], owner[joins], bands[joins], spectra.powers[joins]
        ), spread
