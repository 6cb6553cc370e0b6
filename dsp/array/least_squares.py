"""Levenberg-Marquardt steps on many small least-squares problems side by side."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from tbmimo.model.arrays import RealArray


class Linearised(Protocol):
    """B problems at one value of their parameters, with residuals r and the model's Jacobians J."""

    @property
    def cost(self) -> RealArray:
        """|r|^2, shape (B,)."""

    @property
    def normal_equations(self) -> tuple[RealArray, RealArray]:
        """Re J^H J (B, n, n) and Re J^H r (B, n). A parameter with no information stays where it is."""


Problems = TypeVar("Problems", bound=Linearised)


def levenberg_marquardt(
    evaluate: Callable[[RealArray], Problems],
    move: Callable[[RealArray, RealArray], RealArray],
    start: RealArray,
    tolerance: Callable[[RealArray], RealArray | float],
    iterations: int = 30,
    at_start: Problems | None = None,
) -> Problems:
    """The problems at the minima next to `start` (B, ...).

    `move(parameters, steps)` takes steps (B, n). A problem is done when a step promises to lower its cost by
    less than `tolerance(costs)`, which is one number, one for each problem, or one for each parameter.
    Each has its own damping, scaled by the diagonal as Marquardt (1963) does.
    `at_start` spares the first evaluation.
    """
    parameters, current = start, at_start or evaluate(start)
    cost, (hessian, gradient) = current.cost, current.normal_equations
    damping, identity, is_current = np.full((len(start), 1), 1e-6), np.eye(gradient.shape[1]), True
    stalled = np.zeros(len(start), bool)
    for _ in range(iterations):
        loading = damping * hessian.diagonal(0, 1, 2) + 1e-200
        steps = np.linalg.solve(hessian + loading[..., None] * identity, gradient[..., None])[..., 0]
        allowed = np.asarray(tolerance(cost)) + 1e-300
        allowed = allowed.reshape(len(allowed) if allowed.ndim else 1, -1)
        moving = (np.abs(np.vecdot(steps, gradient / allowed)) > 1) & ~stalled
        if not moving.any():
            break
        trial = move(parameters, steps * moving[:, None])
        current = evaluate(trial)
        worse = moving & ~(current.cost < cost)
        # At a bound a step delivers nothing of what it promises.
        stalled |= moving & (np.abs(cost - current.cost) < allowed.min(axis=1) / 4)
        damping = np.where(worse[:, None], np.maximum(10 * damping, 0.1), np.maximum(damping / 10, 1e-9))
        if is_current := not worse.any():
            parameters, cost, (hessian, gradient) = trial, current.cost, current.normal_equations
            continue
        pairs = zip(
            (parameters, cost, hessian, gradient),
            (trial, current.cost, *current.normal_equations),
            strict=True,
        )
        parameters, cost, hessian, gradient = (np.where(worse, old.T, new.T).T for old, new in pairs)
    return current if is_current else evaluate(parameters)
