"""The estimator: from a tensor to the model that holds, its targets and their flags."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, power
from tbmimo.dsp.doa.ml.manifold import points_at
from tbmimo.dsp.doa.ml.mismatch import Verdict, fluctuations, poorly_fitted
from tbmimo.dsp.doa.ml.opening import opening
from tbmimo.dsp.doa.ml.problem import Model, Problem
from tbmimo.dsp.doa.ml.pursuit import Count, count, exchange, extend, nothing, pad, prune, verdict_on
from tbmimo.dsp.doa.ml.refine import refine
from tbmimo.dsp.doa.ml.report import factors_of, targets_of
from tbmimo.dsp.doa.ml.rivals import ambiguous, review
from tbmimo.dsp.doa.ml.search import penalties
from tbmimo.dsp.doa.ml.selection import (
    dead_receivers,
    distinct_targets,
    likelier,
    with_best_receive,
    with_best_slow_time,
    with_best_start,
)
from tbmimo.dsp.doa.ml.spectrum import Spectrum
from tbmimo.dsp.doa.ml.threshold import threshold
from tbmimo.dsp.doa.vandermonde import vandermonde
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Request, Result

#: The joint fit takes cubic time in the number of targets.
MOST_TARGETS = 64
#: The targets asked for do not describe a scene whose other targets hold this share of their energy.
_TOO_MUCH_LEFT = 0.25


def ml(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """Maximum-likelihood angles and Dopplers of one gate's S x K x N x Q tensor, for any geometry."""
    peaks = np.abs(tensor).max(axis=(0, 1, 3))
    if not np.isfinite(peaks).all() or not peaks.any():
        return Result("ml", (), flags=(Flag.BAD_DATA,))
    # A power of two changes no digit, and keeps squares in range whatever the data's unit.
    exponent = int(np.frexp(peaks.max())[1])
    unit = 2.0**exponent if abs(exponent) > 10 else 1.0
    if unit != 1:
        tensor = tensor.astype(np.complex128) / unit
    model = Model(tuple(np.flatnonzero(peaks).tolist()), free_receive=not bench.rx_calibrated)
    problem = Problem(tensor, bench, request, model)
    _check_limit(problem)
    found, flags = _solved(problem)
    if (alive := _without_dead(found.fit)) is not None:
        found, flags = alive
    if len(found.fit.problem.model.receivers) < len(peaks):
        flags.append(Flag.DEAD_CHANNEL)
    return _result(found, flags, unit)


def _check_limit(problem: Problem) -> None:
    targets, most = problem.request.targets, min(problem.most_targets, MOST_TARGETS)
    if problem.manifold.rank < 2:
        remedy = "Calibrate the receivers, or use" if problem.model.free_receive else "Use"
        raise InputError(
            f"One usable channel cannot measure an angle. {remedy} more subarrays, beams or working receivers."
        )
    if targets is not None and targets > most:
        raise InputError(
            f"ml can identify at most {most} targets with this array and {problem.pulses} pulses, "
            f"not {targets}. Ask for fewer, or leave the number out to have them counted."
        )


def _solved(problem: Problem) -> tuple[Count, list[Flag]]:
    """The fit to report. It may hold more targets than were asked for, so that those do not bias the rest."""
    wanted = problem.request.targets
    if wanted == 0:
        return Count(nothing(problem)), []
    start = opening(problem)
    if wanted is not None:
        start = review(extend(start, wanted))
        if _is_complete(start) and not penalties(problem, start.points).any():
            return Count(start), []
        start = _or_algebraic(start)
    found, flags = _counted(start if wanted is None else prune(start))
    if (
        wanted is None
        or len(distinct_targets(found.fit)) >= wanted
        or wanted > found.fit.problem.most_targets
    ):
        if wanted is None or len(found.fit) >= wanted:
            return found, flags
        return Count(start), [Flag.POOR_FIT]
    fit = extend(found.fit, wanted)
    if fit.problem.name == problem.name:
        fit = exchange(min(fit, start, key=lambda option: option.cost))
    if fit.inflation.max() > 100 and fit.cell_excess.any():
        # The extra targets have split a true one, to fit the array's errors.
        return Count(pad(found.fit, wanted)), flags
    return Count(review(fit)), flags


def _counted(start: Fit) -> tuple[Count, list[Flag]]:
    found = with_best_start(count(start))
    if poorly_fitted(found.fit).any() and (other := _or_algebraic(found.fit)) is not found.fit:
        found = count(prune(other))
    found = with_best_slow_time(_simplest(found))
    if not poorly_fitted(found.fit).any():
        return found, []
    return with_best_receive(found), [Flag.POOR_FIT]


def _simplest(found: Count) -> Count:
    """Among near-equal lobes, several wrong targets can stand in for a right one. Then try fewer."""
    fit = found.fit
    if not 2 < len(fit) <= 8 or fit.coherence.sum(axis=1).max() < 2.5:
        return found
    if any(ambiguous(fit)) or np.any((power(fit.gram) > 0.1) & (fit.separations > 2)):
        for targets in range(2, len(fit)):
            start = _or_algebraic(review(extend(nothing(fit.problem), targets)))
            if (other := likelier(found, count(start))) is not found:
                return other
    return found


def _is_complete(fit: Fit) -> bool:
    """Whether every target is plain to see and only noise is left, so that no other start can do better."""
    if (
        not fit.problem.has_tones
        or fit.cell_excess.any()
        or poorly_fitted(fit).any()
        or fit.gains.min() < 2 * threshold(fit)
    ):
        return False
    return not fluctuations(fit).any() and not Spectrum(fit.residual).stands_out


def _or_algebraic(fit: Fit) -> Fit:
    """The fit that starts from the paper's solution, where that exists and ends lower."""
    problem = fit.problem
    with suppress(InputError):
        targets = vandermonde(
            problem.tensor, problem.bench, replace(problem.request, targets=len(fit))
        ).targets
        if len(targets) == len(fit):
            directions = np.array([unit_vectors(target.theta_deg, target.phi_deg) for target in targets])
            dopplers = np.array([target.doppler or 0.0 for target in targets])
            other = refine(Fit(problem, points_at(directions, dopplers, problem.curvature)))
            if other.cost < fit.cost - fit.noise:
                return review(other)
    return fit


def _without_dead(fit: Fit) -> tuple[Count, list[Flag]] | None:
    """The solution without receivers that hear only noise, if there are any."""
    problem, quiet = fit.problem, dead_receivers(fit)
    if not quiet:
        return None
    model = Model(
        tuple(n for n in problem.model.receivers if n not in quiet), not problem.bench.rx_calibrated
    )
    reduced = Problem(problem.tensor, problem.bench, problem.request, model)
    if reduced.most_targets < (problem.request.targets or 1):
        return None
    found, flags = _solved(reduced)
    fewer = found.fit
    if fewer.problem.model.free_receive:
        return found, flags
    # Echoes may cancel at a working receiver. Then the targets that the others see explain its silence too.
    whole = Fit(fewer.problem.under(receivers=problem.model.receivers), fewer.points)
    share = (fewer.problem.energy - fewer.cost) / len(model.receivers)
    expected = fewer.cost + (whole.dof - fewer.dof) * fewer.noise
    if fit.problem.name == whole.problem.name and len(fit) <= len(whole):
        whole = min(whole, fit, key=lambda option: option.cost)
    return (found, flags) if whole.cost - expected > 0.15 * share else None


def _result(found: Count, flags: list[Flag], unit: float) -> Result:
    fit, wanted = found.fit, found.fit.problem.request.targets
    if found.limited and wanted is None:
        flags.append(Flag.TARGET_LIMIT)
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
        factors=factors_of(fit, chosen, unit),
    )
