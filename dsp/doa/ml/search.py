"""Candidates for more echoes: the peaks of a fit's residual over Doppler and direction."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tbmimo.dsp.array.manifold import CURVATURE, DIRECTION, DOPPLER
from tbmimo.dsp.array.peaks import AROUND, peak_offset
from tbmimo.dsp.array.slow_time import TRUE_PEAK, hann_bin
from tbmimo.dsp.array.steering import energy, power
from tbmimo.dsp.detect.cfar import SIGNIFICANT, f_quantile
from tbmimo.dsp.detect.spill import GROSS_ERROR, ghost_margin, max_error
from tbmimo.dsp.doa.ml.disturbance import Disturbance
from tbmimo.dsp.doa.ml.model import Clusters, Echoes, bin_energies
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray

#: The prior log-odds against a place outside the sector, or a Doppler beyond half a cycle: 1,000 to 1.
UNLIKELY = float(np.log(1000))
#: The least share of a tone's power at the nearest half bin: sinc(1/4)^2. The grid of angles loses less.
SAMPLING_LOSS = 0.8
#: Each round looks at so many Dopplers in a cluster, and at so many directions in each.
_DOPPLERS, _DIRECTIONS = 4, 2
#: The least share of a beam that counts as outside the fitted echoes. Less would amplify rounding.
MIN_VISIBLE = 0.05
#: A peak with this share of its cluster's echoes is the first of them, whatever else there is.
_MOST = 0.8
#: The narrowest band that is searched for. A narrower echo shows as a tone.
_MIN_BAND = 8
#: No band passes its test with fewer standard deviations than this, whose chance is 3e-5.
_MIN_BAND_SCORE = 4.0
#: A search's first threshold takes the noise as known: as measured on so many values.
_KNOWN = 1e6


@dataclass(frozen=True, eq=False)
class Candidates:
    """M for each cluster."""

    points: RealArray  # (B, M, 5)
    #: (B, M, Q): the bins of those that are bands.
    bands: BoolArray


def prior_odds(clusters: Clusters, points: RealArray) -> RealArray:
    """The prior log-odds of points (..., 5), against one in the sector at less than half a cycle per
    pulse."""
    aliased = (np.abs(points[..., DOPPLER]) > 0.5) & (clusters.aliases > 1)
    return np.asarray(-UNLIKELY * (aliased + 1.0 - clusters.manifold.in_sector(points)))


def lobes(
    clusters: Clusters,
    powers: RealArray,
    level: RealArray,
    dopplers: RealArray,
    count: int,
    whole: RealArray | None = None,
) -> tuple[RealArray, RealArray]:
    """The points (C, count, 5) and powers of the likeliest lobes in beam powers (C, aliases, D).

    `dopplers` (C,) lie within half a cycle of zero, and `level` (C,) is the power that makes one unit of
    log-odds. A lobe that the prior is against must also win by more than the grid may lose between its
    points. Two echoes can have most of their power in one Doppler alias. So where `whole` (C,) gives each
    snapshot's power, an alias must either hold nearly all of that, or twice as much as any plain lobe.
    """
    grid, each, slots = clusters.grid, np.arange(len(powers)), clusters.aliases
    scores = SAMPLING_LOSS * powers - (UNLIKELY * level[:, None, None]).astype(powers.dtype)
    if whole is not None and slots > 1:
        scores[:, 1:] *= np.where(powers[:, 1:] <= (1 - GROSS_ERROR) * whole[:, None, None], 0.5, 1)
    np.copyto(scores[:, 0], powers[:, 0], where=grid.inside)
    if clusters.manifold.angles == 1:
        # At half a wavelength the grid's two ends are one beam. Their neighbours tell on which side it peaks.
        last = powers.shape[2] - 1
        scores[..., ::last] += 0.01 * (powers[..., 1 :: last - 2] - powers[..., ::last])
    points, heights = np.zeros((len(powers), count, 5)), np.zeros((len(powers), count))
    for rank in range(count):
        alias, index = np.divmod(scores.reshape(len(powers), -1).argmax(axis=1), powers.shape[2])
        own = powers[each, alias]
        points[:, rank, DIRECTION], heights[:, rank] = grid.peak(own, index), own[each, index]
        points[:, rank, DOPPLER] = (dopplers + alias + slots / 2) % slots - slots / 2
        if rank + 1 < count:
            scores[each, alias] = np.where(grid.near(grid.directions[index]), -np.inf, scores[each, alias])
    return points, heights


def _places(
    clusters: Clusters,
    residual: ComplexArray,
    spectra: RealArray,
    peaks: IntArray,
    noise: RealArray,
    each: int,
) -> tuple[RealArray, RealArray]:
    """The points (B, K `each`, 5) and powers of the best lobes at K peaks (B, K) of spectra (B, 2 Q)."""
    slow, (count, size, columns, pulses), fine = clusters.slow, residual.shape, spectra.shape[1]
    offsets = peak_offset(*spectra[np.arange(count)[:, None], (peaks + AROUND[..., None]) % fine])
    dopplers = (slow.fine_dopplers[peaks] + offsets / (2 * slow.length) + 0.5) % 1 - 0.5
    tones = slow.tones(dopplers)[:, :, 0]
    cells = tones.conj() @ residual.reshape(count, -1, pulses).swapaxes(1, 2)
    snapshots = cells.reshape(count, -1, size, columns).swapaxes(2, 3).reshape(count, -1, size)
    powers = clusters.steered(snapshots, dopplers.repeat(columns, axis=1), aliases=True).real
    powers = powers.reshape(peaks.size, columns, *powers.shape[2:])
    powers = powers[:, 0] if columns == 1 else powers.sum(axis=1)
    if clusters.background is not None:
        # Each beam is scaled for what the background's free scale has taken of it.
        patterns = clusters.background.swapaxes(1, 2)
        taken = power(clusters.steered(patterns, np.zeros(columns))).sum(axis=1)
        taken /= power(patterns).sum(axis=(1, 2))[:, None] * columns + 1e-30
        taken = taken[:, None] * power(tones @ slow.static.conj())[..., None]
        powers[:, 0] /= np.maximum(1 - taken.reshape(peaks.size, -1), MIN_VISIBLE)
    whole = energy(cells) - (size - 1) * columns * noise
    points, heights = lobes(clusters, powers, noise.ravel(), dopplers.ravel(), each, whole.ravel())
    points = points.reshape(count, -1, 5)
    points[..., CURVATURE] = clusters.curvature[:, None]
    return points, heights.reshape(count, -1)


def first_echoes(clusters: Clusters) -> tuple[Echoes, RealArray]:
    """A start that spares a round of search: each cluster's strongest peak, where that holds most of its
    energy or there is no time to choose. Also a first measure (B,) of the noise."""
    count, size, columns, pulses = clusters.data.shape
    if pulses < _MIN_BAND:
        return Echoes.none(clusters), np.zeros(count)
    slow = clusters.slow
    noise = (
        clusters.floor.min(axis=1)
        if slow.is_cut
        else np.sort(clusters.energy)[:, pulses // 2] / (size * columns)
    )
    needed = f_quantile(columns, _KNOWN, clusters.chance) * noise
    if clusters.background is not None:
        needed[clusters.background.any(axis=(1, 2))] = np.inf
    if not clusters.hurried:
        needed = np.maximum(needed, _MOST * (1 - noise * (size * columns * pulses)))
    # A tone has nearly all its energy in three bins.
    if not np.count_nonzero(clusters.energy.take(slow.around, axis=1).sum(axis=1).max(axis=1) > needed):
        return Echoes.none(clusters), noise
    spectra = bin_energies(slow.spectrum(clusters.data))
    # A cut is centred on its own peak.
    peaks = (spectra * (np.abs(slow.fine_dopplers) * slow.length <= 1) if slow.is_cut else spectra).argmax(
        axis=1
    )
    points, heights = _places(clusters, clusters.data, spectra, peaks[:, None], noise[:, None], 1)
    return Echoes.tones(points, heights > needed[:, None], pulses).take(slice(None)), noise


class Search:
    def __init__(self, disturbance: Disturbance) -> None:
        self._disturbance, self._fit, self._clusters = disturbance, disturbance.fit, disturbance.fit.clusters
        #: For each half bin its bin, and (B, 2 Q) the noise there.
        self._bins = np.arange(len(self._clusters.slow.fine_dopplers)) // 2
        self._noise = disturbance.noise.take(self._bins, axis=1)

    @cached_property
    def _spectrum(self) -> ComplexArray:
        """(B, P, F, 2 Q): the residual at every half bin."""
        return self._clusters.slow.spectrum(self._fit.residual)

    @cached_property
    def _energy(self) -> RealArray:
        return np.asarray(bin_energies(self._spectrum))

    @cached_property
    def _beam_powers(self) -> RealArray:
        """(B, 2 Q, D): the coherent search, with each beam scaled for what the bands have taken of it."""
        fit, clusters = self._fit, self._clusters
        count, size, columns, fine = self._spectrum.shape
        snapshots = self._spectrum.reshape(count, size, -1).swapaxes(1, 2)
        dopplers = clusters.slow.fine_dopplers
        powers = power(clusters.steered(snapshots, dopplers if columns == 1 else np.tile(dopplers, columns)))
        if columns > 1:
            powers = powers.reshape(count, columns, fine, -1).sum(axis=1)
        if fit.segments is not None:
            outputs = clusters.steered(fit.steering, fit.echoes.points[..., DOPPLER])[:, None]
            taken = (outputs * (fit.band_inverse @ outputs.conj())).real.sum(axis=2)
            scales = (1 / np.maximum(1 - taken, MIN_VISIBLE)).astype(np.float32)
            powers *= scales[np.arange(count)[:, None], fit.segments.members.argmax(axis=1)[:, self._bins]]
        return powers

    def tones(self, coherent: bool, at_least: float = 0.0) -> Candidates | None:
        """Point targets, or None if no cell has `at_least` this share of the threshold for noise.

        Without `coherent`, only Dopplers whose power summed over the channels stands out are steered.
        """
        fit, clusters, noise = self._fit, self._clusters, self._noise
        manifold, slow, fine = clusters.manifold, clusters.slow, len(self._bins)
        count, size, columns, _ = clusters.data.shape
        quiet = size * columns + SIGNIFICANT * (size * columns) ** 0.5
        if at_least and not coherent and (self._disturbance.energy < quiet * self._disturbance.noise).all():
            return None
        scores = self._energy - quiet * noise
        if coherent:
            scores = np.maximum(scores, self._beam_powers.max(axis=2) - (columns - 1) * noise)
        needed = (f_quantile(columns, _KNOWN, clusters.chance) - columns + 1) * noise
        if at_least and not np.count_nonzero(slow.searched * scores > at_least * needed):
            return None
        errors = max_error(manifold) * bin_energies(slow.spectrum(fit.signals))
        ranks = scores / (needed + errors * (ghost_margin(manifold) / size))
        # Of the cells that pass, the strongest come first: the others may be their sidelobes.
        ranks = np.where(ranks > 1, 1 + scores, ranks)
        around = (np.arange(fine) + AROUND) % fine
        ranks = np.where((scores >= scores[:, around].max(axis=1)) & slow.searched, ranks, -np.inf)
        rows = np.arange(count)[:, None]
        kept = min(_DOPPLERS // (1 + clusters.hurried), max(slow.pulses - 1, 1))
        peaks = np.argsort(-ranks, axis=1)[:, : 4 * kept]
        if (ranks[rows, peaks[:, kept:]] > 1).any() and not slow.is_cut:
            # True peaks go before Doppler sidelobes, which a Hann window takes away.
            windowed = hann_bin(*self._spectrum[rows, :, :, (peaks + 2 * AROUND[..., None]) % fine])
            is_true = power(windowed).sum(axis=(2, 3)) > TRUE_PEAK * self._energy[rows, peaks]
            peaks = peaks[rows, np.argsort(~(is_true & (ranks[rows, peaks] > 1)), axis=1, kind="stable")]
        peaks = peaks[:, :kept]
        if at_least:
            useful = (scores > at_least * needed)[rows, peaks] & (ranks[rows, peaks] > -np.inf)
            peaks = peaks[:, : np.flatnonzero(useful.any(axis=0)).max(initial=0) + 1]
        points, _ = _places(clusters, fit.residual, scores + noise, peaks, noise[rows, peaks], _DIRECTIONS)
        return Candidates(points, np.zeros((*points.shape[:2], slow.pulses), bool))

    def band(self) -> Candidates | None:
        """The likeliest extended echo: a run of bins in which one beam has more than its share of the power.

        Each bin is scaled by its own power, so that coloured noise does not count. Nor do spikes and
        sidelobes.
        """
        clusters, pulses = self._clusters, self._clusters.slow.pulses
        if pulses < _MIN_BAND or clusters.slow.is_cut:
            return None
        order, starts, stops = _windows(pulses)
        errors = (
            ghost_margin(clusters.manifold) * max_error(clusters.manifold) * bin_energies(self._fit.signals)
        )
        scales = self._disturbance.dof / clusters.columns / (self._disturbance.energy + errors + 1e-30)
        shares = (self._beam_powers[:, ::2] * scales[..., None].astype(np.float32)).take(order, axis=1)
        widths, rows = stops - starts, np.arange(len(clusters))
        running = np.zeros((len(clusters), pulses + 1, shares.shape[2]), np.float32)
        for carefully in (False, True):
            if carefully:
                usable = ~self._disturbance.sidelobes & ~clusters.spikes
                shares[~usable[:, order]] = 1
            np.add.accumulate(shares, axis=1, out=running[:, 1:])
            sums = running.take(stops, axis=1) - running.take(starts, axis=1)
            scores = (sums.max(axis=2) - widths) * np.sqrt(clusters.columns / widths)
            if scores.max() < _MIN_BAND_SCORE:
                return None
        best = scores.argmax(axis=1)
        ranks = np.argsort(order)
        bands = (starts[best, None] <= ranks) & (ranks < stops[best, None])
        bands &= usable
        centres = ((starts + stops - 1)[best] / 2 - pulses // 2) / clusters.slow.length
        excess = sums[rows, best, None] - widths[best, None, None]
        points, _ = lobes(
            clusters, np.maximum(excess, 0), np.full(len(rows), 1 / clusters.columns), centres, 1
        )
        points[..., -1] = clusters.curvature[:, None]
        return Candidates(points, bands[:, None])


@lru_cache(maxsize=8)
def _windows(pulses: int) -> tuple[IntArray, IntArray, IntArray]:
    """The bins by rising Doppler, and the ends of runs of them: every doubling of width, half overlapped."""
    widths = [*(_MIN_BAND << np.arange(int(np.log2(pulses / _MIN_BAND)) + 1)), pulses]
    starts = [np.linspace(0, pulses - width, -(-2 * pulses // width) - 1).astype(int) for width in widths]
    stops = [start + width for start, width in zip(starts, widths, strict=True)]
    return np.fft.fftshift(np.arange(pulses)), np.concatenate(starts), np.concatenate(stops)


def tracks_of(disturbance: Disturbance, steering: ComplexArray) -> ComplexArray:
    """The residual (B, M, F, Q) in the beams of steering vectors (B, M, P)."""
    residual = disturbance.fit.residual
    tracks = steering.conj() @ residual.reshape(*residual.shape[:2], -1)
    return np.asarray(tracks).reshape(*steering.shape[:2], *residual.shape[2:])
