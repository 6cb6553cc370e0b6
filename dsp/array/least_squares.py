"""Levenberg-Marquardt steps on many small least-squares problems side by side."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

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


def loaded(matrices: NDArray[Any], diagonals: NDArray[Any] | float) -> NDArray[Any]:
    """Square matrices (..., n, n) with something (..., n) added to their diagonals."""
    size = matrices.shape[-1]
    flat = matrices.copy().reshape(*matrices.shape[:-2], size * size)
    flat[..., :: size + 1] += diagonals
    return flat.reshape(matrices.shape)


def inverse(matrices: NDArray[Any], loading: NDArray[Any] | float) -> NDArray[Any]:
    """The inverses of matrices with that added. Many are 1 x 1, and need no call of LAPACK."""
    matrices = loaded(matrices, loading)
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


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
    damping, is_current, is_free = np.full((len(start), 1), 1e-6), True, np.ones(len(start), bool)
    for _ in range(iterations):
        steps = np.linalg.solve(
            loaded(hessian, damping * hessian.diagonal(0, 1, 2) + 1e-200), gradient[..., None]
        )
        allowed = np.asarray(tolerance(cost)) + 1e-300
        allowed = allowed.reshape(len(allowed) if allowed.ndim else 1, -1)
        moving = (np.abs(np.vecdot(steps[..., 0], gradient / allowed)) > 1) & is_free
        if not np.count_nonzero(moving):
            break
        trial = move(parameters, steps[..., 0] * moving[:, None])
        current = evaluate(trial)
        # At a bound a step delivers nothing of what it promises.
        is_free &= ~moving | (np.abs(cost - current.cost) >= allowed.min(axis=1) / 4)
        worse, eased = moving & ~(current.cost < cost), np.maximum(damping / 10, 1e-9)
        if is_current := not np.count_nonzero(worse):
            parameters, cost, (hessian, gradient), damping = (
                trial,
                current.cost,
                current.normal_equations,
                eased,
            )
            continue
        damping = np.where(worse[:, None], np.maximum(10 * damping, 0.1), eased)
        pairs = zip(
            (parameters, cost, hessian, gradient),
            (trial, current.cost, *current.normal_equations),
            strict=True,
        )
        parameters, cost, hessian, gradient = (np.where(worse, old.T, new.T).T for old, new in pairs)
    return current if is_current else evaluate(parameters)
