"""A quick sample of `python -m benchmarks.robustness`."""

from scipy import stats

from support.tools import ROOT


def test_unflagged_targets_are_right_and_few_good_ones_are_lost(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.robustness import MAX_WRONG, MIN_FOUND, tally

    counts = tally(range(160))
    assert counts.findable > 150
    # So small a sample can only show a rate that is clearly too high.
    assert counts.wrong <= stats.binom.ppf(0.95, counts.unflagged, MAX_WRONG)
    assert counts.found >= MIN_FOUND * counts.findable
