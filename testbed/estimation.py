"""`tbmimo.estimate`: the targets of one frame."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Literal

import numpy as np

from tbmimo.benches import BenchLike, load_bench
from tbmimo.dsp.array.bearing import around_cone, fixed_phi_deg, on_cone
from tbmimo.dsp.array.squint import at_own_frequencies
from tbmimo.dsp.chain.mti import for_detection
from tbmimo.dsp.doa.frames import estimate_frame
from tbmimo.methods import Method, OwnEstimator, estimator_for, name_of
from tbmimo.model.arguments import checked
from tbmimo.model.bench import Bench
from tbmimo.model.data_quality import tensor_flags
from tbmimo.model.errors import InputError, import_extra
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.protocols import Source
from tbmimo.model.result import Factors, Request, Result, Target
from tbmimo.model.threads import one_blas_thread

#: With these no angle means anything, so none is given.
_FATAL = (Flag.BAD_DATA, Flag.UNALIGNED)


@checked
@one_blas_thread()
def estimate(
    frame: Frame,
    method: Method = "auto",
    targets: int | None = None,
    *,
    false_alarm: float = Request.false_alarm,
    reshape: Literal["F", "T"] | None = None,
) -> Result:
    """Find the targets of one CPI, by rising theta. Read `result.flags` before trusting them.

    Args:
        frame: From `open`, `simulate` or `Frame.of_tensor`.
        method: "auto", "ml", "vandermonde" or a baseline; or your own, as a function or as
            "package.module:function". It is called as `method(tensor, bench, request)` for each range at
            which the frame holds echoes, with a read-only S x K x N x Q tensor. It returns a `Result`, or
            just angles in degrees: (L,) for a linear array and otherwise (L, 2), as theta and phi.
        targets: How many there are, in all gates together. By default they are counted.
        false_alarm: The chance that counting finds a target in pure noise.
        reshape: For `vandermonde`, force the paper's F or T reshape.

    Raises:
        InputError: The method does not apply to this array, or cannot identify so many targets.
    """
    run = estimator_for(method)
    if isinstance(run, OwnEstimator) and targets is not None:
        run = replace(run, counted=True)
    request = _request(frame, targets, false_alarm, reshape)
    if not frame.gates.flags.c_contiguous:
        frame = replace(frame, gates=np.ascontiguousarray(frame.gates))
    flags = (*frame.flags, *tensor_flags(frame.gates, frame.bench))
    if any(flag in _FATAL for flag in flags):
        return _finished(Result("ml" if name_of(method) == "auto" else name_of(method), ()), frame, flags)
    frame = for_detection(frame)
    if fixed_phi_deg(frame.bench) is not None:
        frame = replace(frame, bench=around_cone(frame.bench))
    if frame.slow_time_s is not None or frame.moving_only:
        request = replace(request, slow_time=frame.slow_time_steps, moving_only=frame.moving_only)
    if frame.slow_time_s is not None and (frame.bench.timing.slot_span or not frame.bench.timing.pri_s):
        frame = replace(frame, bench=_across_captures(frame.bench))
    if len(frame.gates) == 1 and frame.background is None and np.isnan(frame.range_m[0]):
        return _finished(run(frame.gates[0], frame.bench, request), frame, flags)
    return _finished(estimate_frame(frame, run, request), frame, flags)


@lru_cache(maxsize=8)
def _across_captures(bench: Bench) -> Bench:
    """For slow time whose steps are so long that the slots are simultaneous. Velocities follow its real
    step."""
    return replace(bench, timing=replace(bench.timing, slot_span=0.0, pri_s=bench.timing.pri_s or 1.0))


def _request(
    frame: Frame, targets: int | None, false_alarm: float, reshape: Literal["F", "T"] | None
) -> Request:
    if frame.gates.ndim != 5 or frame.gates.shape[1:4] != frame.bench.shape or not frame.gates.size:
        raise InputError(
            f"The tensor has shape {frame.gates.shape[1:]}, but the bench has S, K, N = {frame.bench.shape}. "
            "Give it four axes, in the order S, K, N, Q."
        )
    if (times := frame.slow_time_s) is not None and not (
        times.shape == frame.gates.shape[-1:] and (np.diff(times) > 0).all()
    ):
        raise InputError(f"slow_time_s must hold {frame.gates.shape[-1]} rising times, one for each pulse.")
    if targets is not None and targets < 1:
        raise InputError(
            f"`targets` is {targets!r}. Give a whole number from 1, or None to have them counted."
        )
    if not 0 < false_alarm < 1:
        raise InputError(f"`false_alarm` is {false_alarm}. Give a probability between 0 and 1.")
    if reshape not in (None, "F", "T"):
        raise InputError(f"`reshape` is {reshape!r}. Give F or T.")
    return Request(None if targets is None else operator.index(targets), false_alarm, reshape=reshape)


def _finished(result: Result, frame: Frame, flags: tuple[Flag, ...]) -> Result:
    if result.targets and frame.bench.config.snapshots.rate_hz is not None:
        result = replace(result, targets=at_own_frequencies(result.targets, frame.tensor, frame.bench))
    if fixed_phi_deg(frame.bench) is not None:
        result = replace(result, targets=tuple(on_cone(target, frame.bench) for target in result.targets))
    order = sorted(range(len(result.targets)), key=lambda index: result.targets[index].theta_deg)
    found = [result.targets[index] for index in order]
    if scale := frame.bench.doppler_per_mps:
        # Estimators know the bench's nominal step of slow time only.
        stretch = (frame.slow_step_s or 1.0) / (frame.bench.timing.pri_s or 1.0)
        found = [t if t.doppler is None else _with_velocity(t, t.doppler / scale, stretch) for t in found]
    if len(frame.gates) == 1:
        found = [target if target.gate == 0 else replace(target, gate=0) for target in found]
    factors = result.factors
    if factors is not None and order != sorted(order):
        factors = Factors(*(factor[:, order] for factor in factors))
    every = dict.fromkeys((*flags, *result.flags, *(flag for target in found for flag in target.flags)))
    time_s = None if np.isnan(frame.time_s) else float(frame.time_s)
    return Result(result.method, tuple(found), result.model, tuple(every), frame.cpi, factors, time_s)


def _with_velocity(target: Target, velocity_mps: float, stretch: float) -> Target:
    std = target.velocity_std_mps
    own: dict[str, Any] = {"velocity_mps": velocity_mps / stretch, "velocity_std_mps": std and std / stretch}
    return Target(**vars(target) | own)


def solver(method: Method, targets: int | None, **settings: Any) -> Callable[[Frame], Result]:
    """`estimate` with its settings. A method that does not exist is refused before anything is opened."""
    estimator_for(method)
    return partial(estimate, method=method, targets=targets, **settings)


@checked
def tracker(bench: BenchLike) -> Callable[[Result], Result]:
    """A function that takes one source's results in order, and returns each with its targets' `track` set.

    Each track is a constant-velocity Kalman filter, fed with the targets' error bars and matched by global
    nearest neighbour. The config's `tracks` section says how targets may move. It needs the `track` extra.

        track = tbmimo.tracker(source.bench)
        results = [track(tbmimo.estimate(frame)) for frame in source]
    """
    import_extra("stonesoup", "track", "Tracking")
    from tbmimo.dsp.tracking import Tracker

    return checked(Tracker(load_bench(bench).config.tracks).__call__)


def tracked(solve: Callable[[Frame], Result], bench: Bench) -> Callable[[Frame], Result]:
    """A solver for one source's frames, in order, that gives each target its `track`."""
    track = tracker(bench)
    return lambda frame: track(solve(frame))


def estimate_all(
    opened: Callable[[str], Source], solve: Callable[[Frame], Result], track: bool, path: str
) -> tuple[list[Result], str]:
    """One task of a batch: a recording's results, and the error that cut them short, if any."""
    results = []
    try:
        with opened(path) as source:
            solve = tracked(solve, source.bench) if track else solve
            for frame in source:
                results.append(replace(solve(frame), factors=None))
    except InputError as error:
        return results, str(error)
    return results, ""
