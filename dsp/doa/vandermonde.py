"""The paper's estimator, for any identical subarrays. docs/method.md describes it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from tbmimo.dsp.doa.subspace.collisions import unmixed_by_beams
from tbmimo.dsp.doa.subspace.decompose import FEWEST_NOISE_SAMPLES, Decomposition, blocks_of, usable_shifts
from tbmimo.dsp.doa.subspace.lattice import span
from tbmimo.dsp.doa.subspace.lobes import Locator, locator, most_noise
from tbmimo.dsp.doa.subspace.manifold import Parts
from tbmimo.dsp.doa.subspace.matrices import leading
from tbmimo.dsp.doa.subspace.polish import polish
from tbmimo.dsp.doa.subspace.prepare import is_staggered
from tbmimo.dsp.doa.subspace.report import MISMATCH, Findings, flags_of, report, require_sight
from tbmimo.dsp.doa.subspace.reshapes import Name, Reshape, most_identified, origins_of, plain, smoothed
from tbmimo.dsp.doa.subspace.run import run_within
from tbmimo.dsp.doa.subspace.shifts import mixing_of
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.result import Request, Result


def vandermonde(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """Angles from the phase turns between subarrays, with X and the sector to remove the grating lobes."""
    return _estimate("vandermonde", "GX", tensor, bench, request)


def vandermonde_sub(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """The same decomposition, with angles from X alone: the aperture of one subarray."""
    return _estimate("vandermonde-sub", "X", tensor, bench, request)


def _estimate(method: str, parts: Parts, tensor: ComplexArray, bench: Bench, request: Request) -> Result:
    if bench.shape[0] < 2:
        raise InputError(f"{method} needs two or more subarrays. Add array.origins, or use --method ml.")
    require_sight(method, bench, parts)
    most, limit = _limit(bench, tensor.shape[3], request.reshape)
    solve = partial(_solve, method, locator(bench, parts), request.reshape)
    return run_within(method, tensor, bench, request, most, limit, solve)


@lru_cache(maxsize=16)
def _limit(bench: Bench, pulses: int, forced: Name | None) -> tuple[int, str]:
    t, f = plain(bench, "T").most_targets(pulses), plain(bench, "F").most_targets(pulses)
    return plain(bench, forced).most_targets(pulses) if forced else most_identified(bench, pulses), (
        f"reshape T holds min((S-1)K, NQ) = {t} and reshape F min((S-1)KN, Q) = {f}, where S-1 counts "
        "equally shifted pairs of subarrays and overlapping elements count once"
    )


def _solve(method: str, finder: Locator, forced: Name | None, tensor: ComplexArray, count: int) -> Result:
    bench = finder.bench
    tried: list[tuple[Reshape, Findings]] = []
    for reshape in _reshapes(bench, count, tensor.shape[3], forced):
        if tried and (reshape.window is not None or reshape.name == "S"):
            # These restore the rank that coherent echoes take. Where all targets fail though there are
            # receivers enough, noise is the cause.
            poor = _best(tried)[1].poor
            if not poor or poor == count <= bench.shape[2]:
                break
            # Reshape S leaves X's columns too noisy to set an angle by.
            if reshape.name == "S" and finder.fine != "G":
                continue
        tried.append((reshape, _find(reshape, tensor, count, finder)))
        # Near its limit T is ill-conditioned, and F may do better.
        if not tried[-1][1].poor and 2 * count < reshape.row_limit:
            break
    reshape, found = _best(tried)
    if not found.incomplete and any(other.incomplete and way.window is None for way, other in tried):
        found = replace(found, incomplete=True)
    result = report(method, f"{_algorithm(bench)}, {reshape}", bench, found)
    # Where T was tried first and failed too, the Dopplers are not to blame.
    if tried[0][0].name == reshape.name == "F" and any(Flag.WEAK in flags for flags in found.flags):
        model = f"{result.model}, limited by a Doppler rank below {count}"
        return replace(result, model=model, flags=(*result.flags, Flag.TARGET_LIMIT))
    return result


def _reshapes(bench: Bench, count: int, pulses: int, forced: Name | None) -> Iterator[Reshape]:
    """Those that identify so many targets, in the order to try them. T needs no distinct Dopplers."""
    if forced:
        yield plain(bench, forced)
        return
    yield from _holding(count, pulses, plain(bench, "T"), plain(bench, "F"))
    yield from _holding(count, pulses, smoothed(bench, "T"), plain(bench, "S"))
    if 2 * count >= plain(bench, "T").row_limit and bench.shape[2] > 1:
        yield from _holding(count, pulses, smoothed(bench, "F"))


@lru_cache(maxsize=64)
def _holding(count: int, pulses: int, *reshapes: Reshape | None) -> tuple[Reshape, ...]:
    return tuple(way for way in reshapes if way is not None and count <= way.most_targets(pulses))


def _best(tried: list[tuple[Reshape, Findings]]) -> tuple[Reshape, Findings]:
    """The attempt with fewest poor targets and, among those, the smallest errors or else the first."""

    def rank(attempt: tuple[Reshape, Findings]) -> tuple[int, float]:
        found = attempt[1]
        return found.poor, np.inf if found.errors is None or found.poor else float(found.errors.max())

    return tried[0] if len(tried) == 1 else min(tried, key=rank)


def _find(reshape: Reshape, tensor: ComplexArray, count: int, finder: Locator) -> Findings:
    matrix = reshape.unfold(tensor)
    subspace = leading(matrix, count)
    mixing = mixing_of(blocks_of(reshape, subspace), usable_shifts(reshape, count))
    split = Decomposition(reshape, matrix, subspace, mixing)
    found, misfit, mixed = _read(split, finder)
    if mixed and count > 1 and reshape.name != "S" and reshape.bench.shape[1] > 1:
        other = unmixed_by_beams(split, found.directions)
        if other is not None and (second := _read(other[0], finder, other[1]))[1] < misfit / 2:
            return second[0]
    return found


def _read(
    split: Decomposition, finder: Locator, doubted: Sequence[bool] = ()
) -> tuple[Findings, float, bool]:
    """A decomposition's targets, their summed misfit, and whether a column looks like a mixture."""
    factors, impurity = split.factors()
    variances, weak = split.variances, split.weak()
    directions, bearings = finder.locate({"G": factors[0], "X": factors[1]}, variances)
    if any(doubted):
        bearings = [b._replace(ambiguous=b.ambiguous or d) for b, d in zip(bearings, doubted, strict=True)]
    impure, allowed = impurity.tolist(), most_noise(split.columns[0].size)
    surplus = [share - allowed * variance for share, variance in zip(impure, variances.tolist(), strict=True)]
    flags = [flags_of(b, extra > MISMATCH, w) for b, extra, w in zip(bearings, surplus, weak, strict=True)]
    measured = split.subspace.noise_samples >= FEWEST_NOISE_SAMPLES
    errors = None
    if finder.fine == "G" and split.reshape.window is None:
        directions, errors = polish(finder, split.columns, variances, directions)
        pulses = factors[3].shape[1]
        if is_staggered(finder.bench) and pulses > 1:
            # The Doppler's own error comes in with the slot timing.
            errors *= pulses / np.sqrt(pulses**2 - 1)
    noise = split.noise if measured else None
    found = Findings(directions, flags, factors, noise, errors if measured else None, split.leaves_echoes())
    mixed = not any(weak) and max(*surplus, *(bearing.excess for bearing in bearings)) > 1e-10
    return found, sum(bearing.misfit for bearing in bearings) + sum(impure), mixed


@lru_cache(maxsize=16)
def _algorithm(bench: Bench) -> str:
    """The paper's name for what the origins' structure calls for."""
    origins = origins_of(bench)
    levels = origins.levels
    if len(levels) == 1:
        return "Algorithm 1 (uniform line)"
    if len(levels) == 2 == span(origins.positions):
        return "Algorithm 2 (uniform plane)"
    if levels:
        return f"Algorithm 3 ({len(levels)}-level multiscale)"
    return "Algorithm 3 (non-uniform)"
