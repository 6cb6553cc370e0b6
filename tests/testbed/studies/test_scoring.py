"""Errors, resolution and counts, on answers whose scores are known."""

import math

import numpy as np
import pytest

from support.studies import SMALL
from support.tools import make_bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.result import Result, Target
from tbmimo.studies.cases import Block, Case
from tbmimo.studies.scoring import Answer, Score, answer_of, matched_errors_deg, resolved_share, score_block
from tbmimo.studies.summary import Rms, rows_of

TRUTH = [Target(14.0), Target(-9.0)]


def giving(*thetas, flags=()):
    return lambda: Result("test", tuple(map(Target, thetas)), flags=flags)


def raising(error):
    def estimate():
        raise error

    return estimate


def case_of(*methods, snrs_db=(20.0,)):
    return Case.of(make_bench(**SMALL), "", None, None, methods, snrs_db)


@pytest.mark.parametrize(
    ("estimate", "expected"),
    [
        (giving(-8.5, 13.0), Answer("clean", [[-1.0], [0.5]])),
        (giving(14.0, 14.0, flags=(Flag.WEAK,)), Answer("flagged", [[0.0], [23.0]])),
        (giving(14.0), Answer("failed", [], "It gave 1 of 2 targets.")),
        (giving(14.0, math.nan), Answer("failed", [], "It gave an angle that is not a number.")),
        (raising(InputError("Too many.")), Answer("refused", [], "Too many.")),
        (raising(np.linalg.LinAlgError("singular")), Answer("failed", [], "LinAlgError: singular")),
    ],
)
def test_every_outcome_of_an_estimate_is_an_answer(estimate, expected):
    assert answer_of(estimate, TRUTH) == expected


def test_planar_targets_are_paired_by_both_angles_and_theta_wraps():
    truth = np.array([[179.0, 20], [181, 40]])
    assert matched_errors_deg(np.array([[179.0, 41], [-179, 19]]), truth).tolist() == [[2, -1], [-2, 1]]


def test_resolution_is_the_papers():
    errors = np.array([[[0.49], [-0.49]], [[0.51], [0]], [[0], [0]]])
    assert resolved_share(errors, np.array([[-5.0], [-6]]), trials=4) == 0.5
    errors = np.array([[[0.4, 0.4], [0.4, -0.4]], [[0, 0.6], [0, 0]]])
    assert resolved_share(errors, np.array([[-10.0, 15], [-11, 16]]), trials=2) == 0.5
    assert resolved_share(errors, np.array([[-10.0, 15], [-10, 16]]), trials=2) == 0.5
    assert math.isnan(resolved_share(np.zeros((1, 1, 1)), np.array([[3.0]]), trials=1))


def test_the_planar_rmse_is_the_papers():
    assert Rms.of([[[3.0, 1]], [[-3, 7]]]) == pytest.approx((math.sqrt(68 / 4), 3, 5))


def test_trials_without_an_answer_are_counted_and_unresolved():
    answers = [
        Answer("clean", [[3.0], [4.0]]),
        Answer("flagged", [[0.0], [-15.0]]),
        Answer("failed", [], "Rare."),
        *[Answer("refused", [], "Common.")] * 2,
    ]
    (row,) = rows_of(case_of("ml"), [Score([[answer]], [[1.0], [7.0]], [[2.0], [2.0]]) for answer in answers])
    assert (row.trials, row.flagged, row.refused, row.failed, row.reason) == (5, 1, 2, 1, "Common.")
    assert (row.rmse.both, row.resolution) == pytest.approx((math.sqrt(250 / 4), 0.2))
    assert (row.crb.both, row.crb_rx_unknown.both) == pytest.approx((0.5, 0.2))


def test_an_efficient_estimator_meets_the_bound():
    """Noise power, bound and RMSE are worked out apart, so a stray factor in one would show."""
    case = case_of("ml", snrs_db=(10.0, 30.0))
    for row in rows_of(case, score_block(Block(case, range(120)))):
        assert row.rmse.both == pytest.approx(row.crb.both, rel=0.13)
        assert row.crb.both < row.crb_rx_unknown.both


def test_sharing_a_decomposition_changes_no_answer():
    together, *alone = (
        score_block(Block(case_of(*methods), range(1)))[0].answers[0]
        for methods in (["als", "als-sub"], ["als"], ["als-sub"])
    )
    assert together == alone[0] + alone[1]
    assert together[0].errors_deg != together[1].errors_deg
