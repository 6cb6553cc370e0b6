"""The estimator: from a tensor to the model that holds, its targets and their flags."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, power
from tbmimo.dsp.doa.ml.ghosts import Verdict
from tbmimo.dsp.doa.ml.grouping import distinct_targets
from tbmimo.dsp.doa.ml.lone import lone_results
from tbmimo.dsp.doa.ml.mismatch import fluctuations, poorly_fitted
from tbmimo.dsp.doa.ml.opening import opening
from tbmimo.dsp.doa.ml.problem import Model, Problem
from tbmimo.dsp.doa.ml.pursuit import count, exchange, extend, nothing, pad, prune, verdict_on
from tbmimo.dsp.doa.ml.receivers import are_dead, quiet_receivers
from tbmimo.dsp.doa.ml.report import factors_of, targets_of
from tbmimo.dsp.doa.ml.rivals import review
from tbmimo.dsp.doa.ml.search import penalties
from tbmimo.dsp.doa.ml.selection import with_best_receive, with_best_slow_time
from tbmimo.dsp.doa.ml.spectrum import Spectrum
from tbmimo.dsp.doa.ml.starts import or_algebraic, with_best_start
from tbmimo.dsp.doa.ml.threshold import threshold
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.result import Request, Result

#: The joint fit takes cubic time in the number of targets.
MOST_TARGETS = 64
#: The targets asked for do not describe a scene whose other targets hold this share of their energy.
_TOO_MUCH_LEFT = 0.25
_CROWD = 4.5
#: Tensors are fitted side by side until they have so many entries, or are so many.
_BLOCK, _MOST_AHEAD = 1 << 16, 16


class _Solution(NamedTuple):
    #: It may hold more targets than were asked for, so that those do not bias the rest.
    fit: Fit
    flags: tuple[Flag, ...] = ()


class _Posed(NamedTuple):
    problem: Problem
    #: What the tensor was divided by.
    unit: float


def ml(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """Maximum-likelihood angles and Dopplers of one gate's S x K x N x Q tensor, for any geometry."""
    return _answered(_posed(tensor, bench, request), None)


def ml_in_turn(looks: Iterable[tuple[ComplexArray, Request]], bench: Bench, /) -> Iterator[Result]:
    """`ml` on each tensor, several times as fast on those that hold one target. It reads a few ahead."""
    waiting: list[_Posed | None] = []
    for tensor, request in looks:
        waiting.append(_posed(tensor, bench, request))
        if len(waiting) * tensor.size >= _BLOCK or len(waiting) == _MOST_AHEAD:
            yield from _together(waiting)
            waiting = []
    yield from _together(waiting)


def _together(waiting: list[_Posed | None]) -> Iterator[Result]:
    known = iter(lone_results([posed.problem for posed in waiting if posed is not None]))
    return (_answered(posed, None if posed is None else next(known)) for posed in waiting)


def _posed(tensor: ComplexArray, bench: Bench, request: Request) -> _Posed | None:
    """None if the data are bad."""
    peaks = np.abs(tensor).max(axis=(0, 1)).max(axis=1).tolist()
    if not all(map(math.isfinite, peaks)) or not any(peaks):
        return None
    # A power of two changes no digit, and keeps squares in range whatever the data's unit.
    exponent = math.frexp(max(peaks))[1]
    unit = 2.0**exponent if abs(exponent) > 10 else 1.0
    if unit != 1:
        tensor = tensor.astype(np.complex128) / unit
    model = Model(tuple(n for n, peak in enumerate(peaks) if peak), free_receive=not bench.rx_calibrated)
    problem = Problem(tensor, bench, request, model)
    _check_limit(problem)
    return _Posed(problem, unit)


def _answered(posed: _Posed | None, known: Result | RealArray | None) -> Result:
    """The result, going on from what `lone_results` knows of it."""
    if posed is None:
        return Result("ml", (), flags=(Flag.BAD_DATA,))
    problem, unit = posed
    if isinstance(known, Result):
        result = replace(known, flags=(*_dead(problem), *known.flags))
    else:
        fit, flags = _without_dead(problem, _solved(problem, known))
        result = _result(fit, [*flags, *_dead(fit.problem)])
    if unit != 1 and result.factors is not None:
        result = replace(result, factors=result.factors._replace(slow_time=unit * result.factors.slow_time))
    return result


def _dead(problem: Problem) -> tuple[Flag, ...]:
    return (Flag.DEAD_CHANNEL,) * (len(problem.model.receivers) < problem.bench.shape[2])


def _check_limit(problem: Problem) -> None:
    targets, most = problem.request.targets, min(problem.most_targets, MOST_TARGETS)
    if not most:
        remedy = "Calibrate the receivers, or use" if problem.model.free_receive else "Use"
        raise InputError(
            "One usable channel cannot measure an angle, so the limit is 0 targets. "
            f"{remedy} more subarrays, beams or working receivers."
        )
    if targets is not None and targets > most:
        scene = "fluctuating echoes" if problem.model.free_slow_time else f"Q = {problem.pulses}"
        raise InputError(
            f"ml can identify at most {most} targets with this array and {scene}, not {targets}. "
            "Ask for fewer, or leave the number out to have them counted."
        )


def _solved(problem: Problem, known: RealArray | None = None) -> _Solution:
    wanted = problem.request.targets
    if wanted == 0:
        return _Solution(nothing(problem))
    start = review(opening(problem, known))
    if wanted is None:
        return _counted(start)
    start = review(extend(start, wanted))
    if _is_complete(start):
        return _Solution(start)
    start = or_algebraic(start)
    counted = _counted(prune(start))
    if len(distinct_targets(counted.fit)) >= wanted:
        return counted
    if counted.fit.problem.model.free_slow_time:
        _check_limit(counted.fit.problem)
    if wanted > counted.fit.problem.most_targets:
        return _Solution(start, counted.flags)
    return _Solution(_filled(counted.fit, start), counted.flags)


def _is_complete(fit: Fit) -> bool:
    """Whether every target is plain to see and only noise is left, so that no other start can do better."""
    if not fit.problem.has_tones or fit.gains.min() < 2 * threshold(fit):
        return False
    if fit.cell_excess.any() or poorly_fitted(fit).any() or penalties(fit.problem, fit.points).any():
        return False
    return not fluctuations(fit).any() and not Spectrum(fit.residual).stands_out


def _counted(start: Fit) -> _Solution:
    found = count(start)
    # A Doppler that a whole crowd does not explain is leakage or a faulty array; no other search mends that.
    if not (found.limited and power(found.fit.tone_products).sum(axis=1).max(initial=0) > _CROWD):
        found = with_best_slow_time(with_best_start(found))
    poor = bool(poorly_fitted(found.fit).any())
    fit, limited = with_best_receive(found) if poor else found
    limited &= fit.problem.request.targets is None
    return _Solution(fit, (Flag.POOR_FIT,) * poor + (Flag.TARGET_LIMIT,) * limited)


def _filled(counted: Fit, direct: Fit) -> Fit:
    """The best fit of as many targets as the direct fit has, when fewer were counted."""
    fit = extend(counted, len(direct))
    if fit.problem.name == direct.problem.name:
        fit = exchange(min(fit, direct, key=lambda option: option.cost))
    if fit.inflation.max() > 100 and (fit.cell_excess.any() or counted.cost - fit.cost < fit.noise):
        # The extra targets have split a true one, to fit the array's errors or rounding.
        return pad(counted, len(direct))
    return review(fit)


def _without_dead(problem: Problem, solution: _Solution) -> _Solution:
    """Solve again without the receivers that hear only noise, if there are any."""
    if quiet := quiet_receivers(solution.fit):
        reduced = problem.under(receivers=tuple(n for n in problem.model.receivers if n not in quiet))
        with suppress(InputError):
            _check_limit(reduced)
            other = _solved(reduced)
            if are_dead(quiet, solution.fit, other.fit):
                return other
    return solution


def _result(fit: Fit, flags: list[Flag]) -> Result:
    wanted = fit.problem.request.targets
    if not len(fit):
        return Result("ml", (), fit.problem.name, tuple(flags))
    targets, chosen = targets_of(fit), distinct_targets(fit)
    if wanted is not None:
        if len(chosen) > wanted:
            flags.append(Flag.TARGET_LIMIT)
            if fit.gains[chosen[wanted:]].sum() > _TOO_MUCH_LEFT * fit.gains[chosen[:wanted]].sum():
                flags.append(Flag.POOR_FIT)
        doubles = [int(index) for index in np.argsort(-fit.gains) if index not in chosen]
        chosen = (chosen + doubles)[:wanted]
        for index in chosen:
            if index in doubles or verdict_on(fit, index) not in (Verdict.REAL, Verdict.NO_ROOM):
                targets[index] = replace(targets[index], flags=(*targets[index].flags, Flag.WEAK))
    chosen.sort(key=lambda index: targets[index].theta_deg)
    flags += [flag for index in chosen for flag in targets[index].flags]
    return Result(
        "ml",
        tuple(targets[index] for index in chosen),
        fit.problem.name,
        tuple(dict.fromkeys(flags)),
        factors=factors_of(fit, chosen),
    )
