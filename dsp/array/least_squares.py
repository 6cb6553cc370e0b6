"""Levenberg-Marquardt steps on many small least-squares problems side by side."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from tbmimo.model.arrays import BoolArray, RealArray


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
    damping, is_free = np.full((len(start), 1), 1e-6), np.ones(len(start), bool)
    #: The problems whose last step made them worse, if any did. They keep their earlier state.
    worse = None
    for iteration in range(iterations):
        if iteration:
            hessian, gradient = (
                _kept(worse, *pair)
                for pair in zip((hessian, gradient), current.normal_equations, strict=True)
            )
        loading = damping * hessian.diagonal(0, 1, 2) + 1e-200
        steps = np.linalg.solve(loaded(hessian, loading), gradient[..., None])[..., 0]
        allowed = np.asarray(tolerance(cost)) + 1e-300
        allowed = allowed.reshape(len(allowed) if allowed.ndim else 1, -1)
        if not np.count_nonzero(moving := (np.abs(np.vecdot(steps, gradient / allowed)) > 1) & is_free):
            break
        trial = move(parameters, steps * moving[:, None])
        current = evaluate(trial)
        # At a bound a step delivers nothing of what it promises.
        is_free &= ~moving | (np.abs(cost - current.cost) >= allowed.min(axis=1) / 4)
        failed = moving & ~(current.cost < cost)
        worse = failed if np.count_nonzero(failed) else None
        damping = _kept(worse, np.maximum(10 * damping, 0.1), np.maximum(damping / 10, 1e-9))
        parameters, cost = _kept(worse, parameters, trial), _kept(worse, cost, current.cost)
    return current if worse is None else evaluate(parameters)


def _kept(worse: BoolArray | None, old: RealArray, new: RealArray) -> RealArray:
    return new if worse is None else np.where(worse, old.T, new.T).T
