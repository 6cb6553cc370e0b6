"""How many echoes there are: forward selection from the residual's peaks, then backward elimination.

This is Newtonised orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, 2016) with a CFAR stop.
Echoes that are not fitted yet look like disturbance, so the way in is lenient, and the way out decides.
"""

from collections.abc import Callable

import numpy as np

from tbmimo.dsp.detect.spill import gross_error
from tbmimo.dsp.doa.ml.disturbance import Disturbance
from tbmimo.dsp.doa.ml.fit import Fit, refine
from tbmimo.dsp.doa.ml.model import DYNAMIC_RANGE, Clusters, Echoes, packed
from tbmimo.dsp.doa.ml.proposal import FEW_PULSES, MAX_COUNTED, PROMISING, Proposal
from tbmimo.dsp.doa.ml.search import SAMPLING_LOSS, Candidates, Search, prior_odds
from tbmimo.model.arrays import BoolArray, RealArray

#: The most rounds of search, which the clusters share; and those after the first echoes that no budget
#: limits. A cut holds little more than its own peak, and gets one fewer.
_MAX_ROUNDS, _MIN_ROUNDS = 2 * MAX_COUNTED, 2
#: Echoes that inflate each other's variance by less than this stay in place when one of them goes.
_UNCOUPLED = 1.05
#: A crowded cell is built up again from each of so many of its echoes.
_RESTARTS = 3
#: Limits on work: the steps in which a close pair may settle, how often the priors are weighed anew on the
#: way, and how many echoes are tried as a pair.
_SETTLING_STEPS, _REWEIGHINGS, _MAX_SPLIT = 20, 6, 8
#: An echo is split into two at so many beamwidths on either side, where its beam is 1.3 dB down.
_SPLIT_BEAMWIDTHS = 0.3
#: The variance inflation of an echo that was asked for: that of a pair 0.44 beamwidths apart, or of one 0.055
#: apart if the pair fits exactly.
_MAX_INFLATION, _MAX_EXACT_INFLATION = 2.0, 100.0
#: Below so many products, the coherent search costs less than it takes to avoid it.
_CHEAP = 4e6


def _next(disturbance: Disturbance, enough: int | None) -> tuple[Echoes, RealArray, BoolArray]:
    """One round of forward selection. The quick searches come first, and each cluster takes the first hit."""
    fit, clusters, search = disturbance.fit, disturbance.fit.clusters, Search(disturbance)
    echoes, gains, limited = fit.echoes, np.zeros(len(clusters)), np.zeros(len(clusters), bool)
    cheap = clusters.data.size * 2 * len(clusters.grid.directions) < _CHEAP
    # With few bins the noise level is not known yet, so any peak is worth a look.
    at_least = PROMISING * SAMPLING_LOSS if clusters.slow.pulses > FEW_PULSES else 0.0
    searches: list[Callable[[], Candidates | None]] = [lambda: search.tones(cheap, at_least)]
    if enough is None or cheap or _significant(disturbance) < enough:
        searches += [search.band] if cheap else [lambda: search.tones(True, at_least), search.band]
    for find in searches:
        if np.count_nonzero(gains) < len(gains) and (candidates := find()) is not None:
            more, least, full = Proposal(disturbance, candidates).accepted()
            rows, limited = np.flatnonzero((least > 0) & (gains == 0)), limited | full
            if len(rows):
                echoes = echoes.put(rows, more.take(rows)) if gains.any() else more
                gains[rows] = least[rows]
    return echoes, gains, limited


def _significant(disturbance: Disturbance) -> int:
    """The fewest echoes that any cluster has above the noise. The way in also admits peaks of noise."""
    if not (active := disturbance.fit.echoes.active).any():
        return 0
    return int((active & (disturbance.statistics > disturbance.of_echoes.threshold)).sum(axis=1).min())


def grow(fit: Fit, enough: int | None = None) -> tuple[Disturbance, BoolArray]:
    """Add echoes while any candidate is promising. Also, which clusters stopped at a limit.

    Once there are `enough`, only candidates that are plain to see are looked for.
    """
    clusters, echoes, variance, noise = fit.clusters, fit.echoes, fit.variance.copy(), fit.variance.copy()
    rows, limited, size = np.arange(len(clusters)), np.zeros(len(clusters), bool), clusters.data[0].size
    budget, disturbance, rounds = clusters.budget, None, 0
    while budget.rounds < _MIN_ROUNDS - clusters.slow.is_cut or (
        not clusters.hurried and rounds < _MAX_ROUNDS // len(clusters)
    ):
        disturbance, rounds, budget.rounds = Disturbance(fit), rounds + 1, budget.rounds + 1
        more, gains, limited[rows] = _next(disturbance, enough)
        if not len(going := gains.nonzero()[0]):
            break
        noise[rows] = disturbance.mean_noise
        # The gains are only forecasts, so the variance that weighs the priors falls by at most 20 dB a round.
        left = np.maximum(fit.cost - gains, fit.cost / 100)[going] / size
        own, rows = fit.clusters if len(going) == len(rows) else fit.clusters.take(going), rows[going]
        variance[rows] = np.maximum(np.minimum(noise[rows], left), DYNAMIC_RANGE)
        fit = refine(own, more.take(going), variance[rows], noise[rows])
        echoes = echoes.put(rows, fit.echoes)
    else:
        limited[rows] = fit.cost > gross_error(clusters.manifold) * (1 - fit.cost) + 2 * size * noise[rows]
    if len(rows) < len(clusters):
        fit = Fit(clusters, echoes.take(slice(None)), variance)
    if disturbance is None or fit is not disturbance.fit:
        disturbance = Disturbance(fit)
    return disturbance if clusters.hurried or not fit.echoes.active.size else _settled(disturbance), limited


def _settled(disturbance: Disturbance) -> Disturbance:
    """Refined to the end, with the priors weighed by the disturbance that really remains."""
    fit, noise = disturbance.fit, disturbance.mean_noise
    for _ in range(_REWEIGHINGS):
        if fit.clusters.hurried:
            break
        if not np.count_nonzero(fit.variance >= 4 * fit.mean_cost):
            fit = (
                fit
                if fit.is_minimum
                else refine(fit.clusters, fit.echoes, fit.variance, noise, _SETTLING_STEPS, fit)
            )
            break
        fit = refine(fit.clusters, fit.echoes, fit.mean_cost, noise, _SETTLING_STEPS)
    return disturbance if fit is disturbance.fit else Disturbance(fit)


def prune(disturbance: Disturbance) -> Disturbance:
    """Drop the echoes that fail the test, the weakest of each cluster first."""
    clusters, echoes, variance = disturbance.fit.clusters, disturbance.fit.echoes, disturbance.fit.variance
    current, rows, confirmed = disturbance, np.arange(len(clusters)), ~echoes.active
    while confirmed.size:
        fit, thresholds = current.fit, current.thresholds
        statistics, inflation = current.statistics, current.variance_inflation
        # Close neighbours would move to fill an echo's place. That leaves as little as its statistic over the
        # cube of its variance inflation, so a fit without it has to tell. With no time for that, doubt
        # decides.
        margins = np.where(inflation < _UNCOUPLED, 1, inflation ** (1 if clusters.hurried else 3))
        if not np.count_nonzero(doubted := (statistics < thresholds * margins) & ~confirmed):
            break
        some, hurried = np.flatnonzero(doubted.any(axis=1)), clusters.hurried
        # Those that no such fit could save go at once.
        hopeless = (doubted & (np.isinf(thresholds) | (inflation < _UNCOUPLED)))[some]
        weakest = np.where(hopeless, -1, np.where(doubted, statistics, np.inf)[some]).argmin(axis=1)
        dropped = hopeless | (np.arange(doubted.shape[1]) == weakest[:, None])
        own, fewer = fit.clusters.take(some), fit.echoes.take(some, compact=False).without(dropped)
        noise, rows = current.mean_noise[some], rows[some]
        trial = refine(own, fewer.take(slice(None)), fit.variance[some], noise, 1 if hurried else None)
        fails = hurried | hopeless.any(axis=1) | (trial.cost - fit.cost[some] < thresholds[some, weakest])
        remaining = packed(fewer.active | (dropped & ~fails[:, None]))
        confirmed = np.take_along_axis(confirmed[some] | dropped, remaining, axis=1)
        if fails.any():
            echoes = echoes.put(rows[fails], trial.echoes.take(fails.nonzero()[0]))
        if not fails.all():
            trial = Fit(own, echoes.take(rows), fit.variance[some])
        current = Disturbance(trial)
    if echoes is disturbance.fit.echoes:
        return disturbance
    return (
        current
        if len(rows) == len(clusters)
        else Disturbance(Fit(clusters, echoes.take(slice(None)), variance))
    )


def restart(disturbance: Disturbance) -> Disturbance:
    """The fit of a lone cluster, or a better one if its most crowded cell is built up from another echo.

    Where sidelobes add up, the strongest peak is no echo, and all that follow make up for it.
    """
    fit, crowd = disturbance.fit, disturbance.crowds
    # A room's bounces, out and back, leave a residual beside the right fit too: at twice the
    # reflector's range, four times its share on each leg.
    bounced = 8 * fit.clusters.manifold.bench.uncertainty.multipath_share * disturbance.energies.sum()
    # With few pulses, what a wrong fit leaves passes for noise.
    doubtful = ((crowd > 1) & (disturbance.of_echoes.cells.excess > bounced)) | (
        (crowd > 2) & (fit.clusters.slow.pulses <= FEW_PULSES)
    )
    if len(crowd) > 1 or fit.clusters.hurried or not doubtful.any():
        return disturbance
    cell = disturbance.mates[0, crowd.argmax()]
    firsts = np.argsort(-disturbance.energies[0] * cell)[: min(cell.sum(), _RESTARTS)]
    copies = np.zeros(len(firsts), int)
    starts = fit.echoes.take(copies, compact=False).without(cell & (np.arange(len(cell)) != firsts[:, None]))
    noise = disturbance.mean_noise[copies]
    # Each is held in place for a round, or it would slide back to the false peak.
    trials = prune(
        grow(Fit(fit.clusters.take(copies), starts.take(slice(None)), fit.variance[copies]))[0]
    ).fit
    size, counts = fit.clusters.data[0].size, trials.echoes.active.sum(axis=1) - fit.echoes.active.sum()
    left, own = (np.maximum(cost - size * noise[0], noise[0] * size**0.5) for cost in (trials.cost, fit.cost))
    # Wrong echoes fit a little better by being more, so each must cut what is left to a third. A trial may be
    # worse by what an echo fitted to noise takes: some ten noise powers, for the best of 20,000 cells.
    scores = np.where(trials.cost < fit.cost + 10 * noise, left * 3.0**counts, np.inf)
    if scores.min() > own[0] / 2:
        return disturbance
    return Disturbance(
        Fit(fit.clusters, trials.echoes.take(scores.argmin(axis=0, keepdims=True)), fit.variance)
    )


def fill(disturbance: Disturbance, count: int) -> Disturbance:
    """The best fit of one cluster with so many echoes, real or not."""
    while (fit := disturbance.fit).echoes.active.sum() < count:
        candidates = Search(disturbance).tones(True)
        assert candidates is not None
        starts = _starts(fit.clusters, fit.echoes.take(slice(None)), candidates.points[0])
        copies = np.zeros(len(starts.active), int)
        trials = Disturbance(refine(fit.clusters.take(copies), starts, fit.mean_cost[copies], iterations=25))
        # An echo too many must not split a true one, to fit the array's errors or rounding. Errors have a
        # part on every channel, so a split that leaves only noise, and not by chance, has found a true pair.
        exact = np.full(len(copies), fit.mean_cost[0] > DYNAMIC_RANGE)
        if disturbance.of_echoes.cells.excess.any():
            exact &= ~((trials.of_echoes.cells.excess > 0) | trials.overfitted).any(axis=1)
        sound = trials.variance_inflation.max(axis=1) < np.where(exact, _MAX_EXACT_INFLATION, _MAX_INFLATION)
        odds = prior_odds(fit.clusters, trials.fit.echoes.points).sum(axis=1)
        best = np.where(sound, trials.fit.cost / trials.noise.mean() - odds, np.inf).argmin(
            axis=0, keepdims=True
        )
        echoes = trials.fit.echoes if sound.any() else starts
        disturbance = Disturbance(Fit(fit.clusters, echoes.take(best), fit.mean_cost))
    return disturbance


def _starts(clusters: Clusters, echoes: Echoes, points: RealArray) -> Echoes:
    """One cluster's echoes and one more, in many ways: with each candidate (M, 5), and with each echo split
    along each angle. One echo midway hides a close pair from a search."""
    manifold, width = clusters.manifold, echoes.active.shape[1]
    split, axis = np.divmod(np.arange(min(width, _MAX_SPLIT) * manifold.angles), manifold.angles)
    steps = np.eye(manifold.angles)[axis] * _SPLIT_BEAMWIDTHS / manifold.widths[0]
    added = np.concatenate([points, manifold.moved(echoes.points[0, split], steps)])
    copies = echoes.take(np.zeros(len(added), int))
    copies.points[len(points) + np.arange(len(split)), split] = manifold.moved(
        echoes.points[0, split], -steps
    )
    return copies.joined(Echoes.tones(added[:, None], np.ones((len(added), 1), bool), clusters.slow.pulses))
