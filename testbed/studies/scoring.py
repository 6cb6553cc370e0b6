"""One trial's estimates, set against its truth."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from tbmimo.dsp.doa.baselines.als import als_readings
from tbmimo.methods import EstimatorError
from tbmimo.model.arrays import RealArray
from tbmimo.model.errors import InputError
from tbmimo.model.result import Request, Result, Target
from tbmimo.studies.cases import Block, Case
from tbmimo.studies.trials import Trial, draw_trial

_ALS = ("als", "als-sub")


class Answer(NamedTuple):
    """What one method made of one tensor. Without errors to give, it has a reason instead."""

    status: Literal["clean", "flagged", "refused", "failed"]
    #: Estimate minus truth: a row for each true target, of theta and perhaps phi.
    errors_deg: list[list[float]]
    reason: str = ""


class Score(NamedTuple):
    """One trial. Plain lists, so that it passes through JSON unchanged."""

    #: By SNR, then by method.
    answers: list[list[Answer]]
    #: At 0 dB, shaped as the errors are: with the receive array known, and unknown.
    crb_deg: list[list[float]]
    crb_rx_unknown_deg: list[list[float]]


def score_block(block: Block) -> list[Score]:
    """Run every method at every SNR on the block's trials. All of them see the same amplitudes and noise."""
    case = block.case
    scores = []
    for index in block.trials:
        trial = draw_trial(case.bench, index, case.swerling)
        answers = [_answers(case, trial, snr_db) for snr_db in case.snrs_db]
        scores.append(Score(answers, trial.bound_deg(0, True).tolist(), trial.bound_deg(0, False).tolist()))
    return scores


def _answers(case: Case, trial: Trial, snr_db: float) -> list[Answer]:
    methods, tensor = case.methods, trial.tensor(snr_db)
    tensor.flags.writeable = False  # No method may change what the next one sees.
    given = (tensor, trial.bench, Request(targets=len(trial.targets)))
    calls: dict[str, Callable[[], Result]] = {name: partial(case.estimator(name), *given) for name in methods}
    if set(_ALS) <= set(methods):
        # Their shared decomposition is most of a study's time. If it goes wrong, each gives its own reason.
        with suppress(Exception):
            both = dict(zip(_ALS, als_readings(*given, _ALS), strict=True))
            calls |= {name: partial(both.__getitem__, name) for name in _ALS}
    return [answer_of(calls[name], trial.targets) for name in methods]


def answer_of(estimate: Callable[[], Result], truth: Sequence[Target]) -> Answer:
    """The errors of an estimate, or why there are none."""
    wanted = len(truth)
    try:
        result = estimate()
    except EstimatorError as error:
        return Answer("failed", [], str(error))
    except InputError as error:
        return Answer("refused", [], str(error))
    except MemoryError:
        raise  # It says nothing of the method, and would not recur on another machine.
    except Exception as error:  # One bad trial must not cost the whole study; it is counted and shown.
        return Answer("failed", [], f"{type(error).__name__}: {error}")
    if len(result.targets) != wanted:
        return Answer("failed", [], f"It gave {len(result.targets)} of {wanted} targets.")
    found = angle_rows(result.targets)
    if not np.isfinite(found).all():
        return Answer("failed", [], "It gave an angle that is not a number.")
    flagged = result.flags or any(target.flags for target in result.targets)
    errors = matched_errors_deg(found, angle_rows(truth))
    return Answer("flagged" if flagged else "clean", errors.tolist())


def angle_rows(targets: Sequence[Target]) -> RealArray:
    """Theta, and phi where there is one, shape (L, 1 or 2)."""
    return np.array([[t.theta_deg] if t.phi_deg is None else [t.theta_deg, t.phi_deg] for t in targets])


def matched_errors_deg(found: RealArray, truth: RealArray) -> RealArray:
    """Errors (L, angles) of the one-to-one pairing with the least squared error."""
    # Slow to import, and the process that hands out the blocks never needs it.
    from scipy.optimize import linear_sum_assignment

    errors = _differences_deg(found, truth)
    return np.asarray(errors[linear_sum_assignment(np.sum(errors**2, axis=-1))])


def resolved_share(errors_deg: RealArray, truth: RealArray, trials: int) -> float:
    """The share of all trials, of which errors (P, L, angles) are known, that resolve every target.

    A target is resolved when each of its angles is nearer the truth than half the way to the nearest other
    target, measured along the angle in which the two differ more. NaN where there is nothing to resolve.
    """
    gaps = np.abs(_differences_deg(truth, truth)).max(axis=-1) + np.diag(np.full(len(truth), np.inf))
    if not 0 < gaps.min() < np.inf:
        return float("nan")
    return float(np.all(np.abs(errors_deg) <= gaps.min(axis=1)[:, None] / 2, axis=(1, 2)).sum() / trials)


def _differences_deg(found: RealArray, truth: RealArray) -> RealArray:
    """found[j] - truth[i] at [i, j], the short way round."""
    differences = found[None] - truth[:, None]
    return np.asarray(differences - 360 * np.round(differences / 360))
