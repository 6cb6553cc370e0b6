"""How much a target must explain before noise is no longer a likely cause."""

import math
from functools import lru_cache

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit
from tbmimo.dsp.doa.ml.manifold import Manifold
from tbmimo.dsp.doa.ml.problem import Problem


def threshold(fit: Fit) -> float:
    """The gain that the highest peak of pure noise exceeds at the requested false-alarm rate."""
    return fit.noise * search_threshold(fit.problem, fit.noise_dof)


def charge(fit: Fit) -> float:
    """What noise could gain in the place of a fit's targets, in noise powers: the price of its freedom."""
    return len(fit) * search_threshold(fit.problem, 1e9)


def search_threshold(problem: Problem, dof: float) -> float:
    """`threshold` in noise powers, for a noise that was measured on `dof` complex values."""
    bins = problem.pulses if problem.has_tones else 0
    return _threshold(problem.manifold, bins, problem.columns, _rounded(dof), _rate(problem))


def free_threshold(problem: Problem, columns: int, dof: float) -> float:
    """The same for a search over directions alone, in noise powers."""
    return _threshold(problem.manifold, 0, columns, _rounded(dof), _rate(problem))


def _rate(problem: Problem) -> float:
    """Tones and free slow time are both searched where there is more than one pulse, and share the rate."""
    return problem.request.false_alarm / (2 if problem.pulses > 1 else 1)


def ratio_quantile(columns: int, dof: float, chance: float) -> float:
    """What the noise energy in `columns` complex values exceeds by this chance, in noise powers that were
    themselves measured on `dof` complex values."""
    if columns == 1:
        return dof * math.expm1(min(-math.log(chance) / dof, 200))
    return _bisected_quantile(columns, _rounded(dof), chance)


@lru_cache(maxsize=256)
def _rounded(dof: float) -> float:
    """Three digits are enough, and let fits share their thresholds."""
    return float(f"{dof:.3g}")


@lru_cache(maxsize=1024)
def _threshold(manifold: Manifold, bins: int, columns: int, dof: float, rate: float) -> float:
    """From the expected Euler characteristic of the noise field: a search over n resolution cells crosses
    a level of t noise powers about n sqrt(pi t / 3) times as often as one cell exceeds it."""
    extent = 2 if manifold.bench.geometry.is_flat else math.sqrt(4 * math.pi)
    chance = rate
    for _ in range(4):
        crossings = math.sqrt(math.pi / 3 * -math.log(chance) * (2 if columns > 1 else 1))
        chance = rate / float(np.prod(1 + extent * manifold.widths * crossings) * max(bins * crossings, 1))
    return ratio_quantile(columns, dof, chance)


@lru_cache(maxsize=256)
def _bisected_quantile(columns: int, dof: float, chance: float) -> float:
    """The tail of an F distribution with even degrees of freedom is a negative-binomial sum."""
    index = np.arange(columns)
    log_choices = np.concatenate([[0], np.cumsum(np.log((dof + index[:-1]) / index[1:]))])
    low, high = 0.0, 200.0
    for _ in range(26):
        middle = (low + high) / 2
        odds = math.exp(middle) / dof
        terms = log_choices - index * math.log1p(1 / odds) - dof * math.log1p(odds)
        low, high = (middle, high) if np.exp(np.maximum(terms, -200)).sum() > chance else (low, middle)
    return math.exp(high)
