"""The frame that each estimator runs in."""

from collections.abc import Callable
from dataclasses import replace

from tbmimo.dsp.doa.subspace.prepare import prepare
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.result import Request, Result


def run_within(
    method: str,
    tensor: ComplexArray,
    bench: Bench,
    request: Request,
    most: int,
    limit: str,
    solve: Callable[[ComplexArray, int], Result],
) -> Result:
    """Prepare the tensor and solve it for at most `most` targets; `limit` says what sets that number.

    More than that are refused if the user asked for them, and flagged if they were counted.
    """
    if (wanted := 1 if request.targets is None else request.targets) > most:
        raise InputError(
            f"{method} identifies at most {most} target{'s' * (most != 1)} here, not {wanted}: {limit}. "
            "Lower --targets, or use --method ml."
        )
    tensor, count = prepare(tensor, bench, request)
    result = solve(tensor, min(count, most)) if count else Result(method, ())
    if count > len(result.targets) and Flag.TARGET_LIMIT not in result.flags:
        return replace(result, flags=(*result.flags, Flag.TARGET_LIMIT))
    return result
