"""`vandermonde` as an estimator: which reshape to use, and each target's Doppler, error bars and flags."""

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from tbmimo.dsp.array.bounds import angle_std_deg
from tbmimo.dsp.array.dopplers import strongest_tones, tone_std
from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.slow_time import slow_time_of
from tbmimo.dsp.doa.vandermonde.algorithm import Solution, algorithm_name, solve
from tbmimo.dsp.doa.vandermonde.counting import significant
from tbmimo.dsp.doa.vandermonde.errors import refined
from tbmimo.dsp.doa.vandermonde.lobes import angle_manifold, check_identifiable
from tbmimo.dsp.doa.vandermonde.prepare import factors_as_given, run_method
from tbmimo.dsp.doa.vandermonde.reshapes import Name, Reshape, max_identified, origins_of, plain
from tbmimo.dsp.doa.vandermonde.svd import EDGE_MARGIN, NEGLIGIBLE, RARE, TINY, noise_edge
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import angles_deg
from tbmimo.model.result import Factors, Request, Result, Target

#: The share of a column that may differ from the model, beyond noise: phase errors of 18 degrees rms.
MAX_MISMATCH = 0.1
#: Fewer samples than this give the noise to worse than a third, so neither an SNR nor a standard error.
MIN_NOISE_SAMPLES = 8
_FLAGS = (Flag.POOR_FIT, Flag.WEAK, Flag.AMBIGUOUS, Flag.OUTSIDE_SECTOR)


def vandermonde(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """Angles from the phase steps between subarrays, with X and the sector to remove the grating lobes."""
    return _estimate("vandermonde", "GX", tensor, bench, request)


def vandermonde_sub(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """The same decomposition, with angles from X alone: the aperture of one subarray."""
    return _estimate("vandermonde-sub", "X", tensor, bench, request)


def _estimate(method: str, parts: str, tensor: ComplexArray, bench: Bench, request: Request) -> Result:
    if bench.shape[0] < 2:
        raise InputError(f"{method} needs two or more subarrays. Add array.origins, or set `method` to ml.")
    check_identifiable(method, bench, parts)
    limit = _limit(bench, tensor.shape[3], request.reshape)
    return run_method(method, tensor, bench, request, limit, partial(_solve, method, parts, bench, request))


@lru_cache(maxsize=16)
def _limit(bench: Bench, pulses: int, forced: Name | None) -> tuple[int, str]:
    t, f = plain(bench, "T").max_targets(pulses), plain(bench, "F").max_targets(pulses)
    return plain(bench, forced).max_targets(pulses) if forced else max_identified(bench, pulses), (
        f"reshape T holds min((S-1)K, NQ) = {t} and reshape F min((S-1)KN, Q) = {f}, where S-1 counts "
        "equally shifted pairs of subarrays and overlapping elements count once"
    )


class _Attempt(NamedTuple):
    """One reshape's solution, judged."""

    solution: Solution
    directions: RealArray
    covariances: RealArray
    weak: list[bool]
    poor: list[bool]

    @property
    def rank(self) -> tuple[int, float]:
        """Fewest poor targets first. Among good attempts, the smallest errors."""
        return sum(self.poor), math.inf if any(self.poor) else float(self.covariances.max())


def _solve(
    method: str, parts: str, bench: Bench, request: Request, tensor: ComplexArray, count: int
) -> Result:
    tried: list[_Attempt] = []
    for reshape in _reshapes(bench, count, request.reshape):
        if reshape is None or count > reshape.max_targets(tensor.shape[3]):
            continue
        if tried and (reshape.window is not None or reshape.name == "S"):
            # These restore the rank that coherent echoes take. Where all targets fail though there are
            # receivers enough, noise is the cause.
            poor = min(sum(attempt.poor) for attempt in tried)
            if not poor or poor == count <= bench.shape[2]:
                break
            # Reshape S leaves X's columns too noisy to set an angle by.
            if reshape.name == "S" and angle_manifold(bench, parts).parts != "G":
                continue
        tried.append(_judged(solve(tensor, bench, reshape, count, parts), parts))
        # Near its limit T is ill-conditioned, and F may do better.
        if not any(tried[-1].poor) and 2 * count < reshape.row_limit:
            break
    best = tried[0] if len(tried) == 1 else min(tried, key=lambda attempt: attempt.rank)
    reshape, flags = best.solution.reshape, []
    model = f"{algorithm_name(origins_of(bench))}, {reshape}"
    if any(
        _leaves_echoes(own.solution) for own in tried if own is best or own.solution.reshape.window is None
    ):
        flags.append(Flag.POOR_FIT)
    # Where T was tried first and failed too, the Dopplers are not to blame.
    if tried[0].solution.reshape.name == reshape.name == "F" and any(best.weak):
        model += f", limited by a Doppler rank below {count}"
        flags.append(Flag.TARGET_LIMIT)
    if tensor.shape[3] == 1 and manifold_of(bench).staggered:
        model += ", targets taken as static"
    targets, factors = _targets(best, request)
    flags += [flag for target in targets for flag in target.flags]
    return Result(method, targets, model, tuple(dict.fromkeys(flags)), factors=factors)


def _reshapes(bench: Bench, count: int, forced: Name | None) -> Iterator[Reshape | None]:
    """In the order to try them. T needs no distinct Dopplers."""
    yield plain(bench, forced or "T")
    if not forced:
        yield plain(bench, "F")
        yield from (plain(bench, "T").smoothed, plain(bench, "S"))
        if 2 * count >= plain(bench, "T").row_limit and bench.shape[2] > 1:
            yield plain(bench, "F").smoothed


def _judged(solution: Solution, parts: str) -> _Attempt:
    weak = _weak(solution)
    # Past a misfit of a half, the direction is the smaller part of the column, whatever the noise.
    poor = [w or a.excess > MAX_MISMATCH or a.misfit > 0.5 for w, a in zip(weak, solution.lobes, strict=True)]
    return _Attempt(solution, *refined(solution, parts), weak, poor)


def _weak(solution: Solution) -> list[bool]:
    """Which components noise alone could have made: one or more for each singular value in the noise."""
    cpd, count = solution.cpd, len(solution.lobes)
    floor = cpd.subspace.threshold * solution.reshape.lift / EDGE_MARGIN
    if cpd.subspace.power[count - 1] > floor:
        return [False] * count
    power = np.array(cpd.subspace.power[:count])
    # The energy that is each component's alone.
    own = 1 / ((1 / (power + floor * 1e-9)) @ np.abs(cpd.mixing) ** 2)
    own /= np.vecdot(cpd.unmixing, cpd.unmixing).real + TINY
    return list((own <= max(floor, np.sort(own)[np.count_nonzero(power <= floor) - 1])).tolist())


def _leaves_echoes(solution: Solution) -> bool:
    """Whether the data hold a further component that matters, beyond a room's bounces."""
    subspace, count = solution.cpd.subspace, len(solution.lobes)
    power, bounced = subspace.power, solution.bench.uncertainty.multipath_share
    if count >= len(power) or power[count] < max(NEGLIGIBLE * power[count - 1], bounced * power[0]):
        return False
    return significant(power, subspace.shape, RARE, solution.reshape.lift) > count


def _targets(attempt: _Attempt, request: Request) -> tuple[tuple[Target, ...], Factors]:
    """The targets by rising theta, and their factors."""
    solution, bench = attempt.solution, attempt.solution.bench
    manifold, noise, amplitudes = manifold_of(bench), solution.cpd.subspace.noise, solution.factors[3]
    pulses, per_mps = amplitudes.shape[1], bench.doppler_per_mps
    slow = slow_time_of(pulses, request.slow_time, request.moving_only)
    dopplers, energies = strongest_tones(slow, amplitudes), np.vecdot(amplitudes, amplitudes).real.tolist()
    covariances, levels = attempt.covariances, [noise] * len(energies)
    if request.floor is not None:
        # The rest of the frame may show more disturbance at a target's Doppler than this gate does.
        levels = np.maximum(request.floor[np.rint(dopplers * pulses).astype(int)], noise).tolist()
        covariances = covariances * np.divide(levels, noise)[:, None, None]
    # The most that a rank-one term takes of the noise in one Doppler bin.
    edge = noise_edge(manifold.size // manifold.shape[2], manifold.shape[2])
    if manifold.staggered and pulses > 1:
        covariances = covariances * pulses**2 / (pulses**2 - 1)  # The Doppler's error enters by the slots.
    if pointing_deg := bench.uncertainty.pointing_std_deg:
        covariances = covariances + math.radians(pointing_deg) ** 2 * np.eye(manifold.angles)
    stds = angle_std_deg(manifold, attempt.directions, covariances).tolist()
    theta, phi = angles_deg(attempt.directions, bench.geometry.is_linear)
    noise_known = solution.cpd.subspace.noise_samples >= MIN_NOISE_SAMPLES
    order, targets = theta.argsort(), []
    for index in order.tolist():
        lobe, energy, doppler = solution.lobes[index], energies[index], dopplers.item(index)
        snr = energy / noise - pulses if noise_known else 0.0
        doppler_std = tone_std(slow, max(snr * noise / levels[index], 1)) if noise_known else 0.0
        # Staggered slots turn Dopplers of +0.5 and -0.5 into different angles.
        wraps = manifold.staggered and pulses > 1 and 0.5 - abs(doppler) < 4 * doppler_std + 1e-7
        raised = (
            attempt.poor[index],
            attempt.weak[index] or energy < edge * levels[index],
            lobe.ambiguous or wraps,
        )
        # With one pulse nothing shows the Doppler, so nothing bounds that error in angle.
        own = stds[index] if noise_known and (pulses > 1 or not manifold.staggered) else [None, None]
        target = Target(
            theta.item(index),
            None if phi is None else phi.item(index),
            own[0],
            None if phi is None else own[1],
            doppler if pulses > 1 else None,
            snr_db=10 * math.log10(snr) if snr > 0 else None,
            flags=tuple(compress(_FLAGS, (*raised, lobe.outside))),
            gate=0,
            velocity_std_mps=doppler_std / per_mps if per_mps and 0 < doppler_std < math.inf else None,
        )
        targets.append(target)
    return tuple(targets), factors_as_given(solution.factors, dopplers, order, bench, request)
