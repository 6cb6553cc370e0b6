"""From a method's name, or a user's function, to an estimator that everything else can run."""

import hashlib
import importlib
import inspect
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from tbmimo.dsp.doa.methods import METHODS, estimator
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError, TbmimoError
from tbmimo.model.geometry import angles_deg, unit_vectors
from tbmimo.model.protocols import Estimator
from tbmimo.model.result import Request, Result, Target

#: A name, `package.module:function`, or a function that returns a `Result` or angles in degrees.
Method: TypeAlias = str | Callable[[ComplexArray, Bench, Request], Any]
ENTRY_POINTS = "tbmimo.estimators"


class EstimatorError(InputError):
    """A user's estimator broke, or gave something that is no answer."""


def estimator_for(method: Method) -> Estimator:
    """One of ours by its name in any letter case, or else the user's. Only an argument may name code."""
    if not isinstance(method, str):
        return OwnEstimator(_name_of(method), _taking_three(method))
    if method.lower() in METHODS:
        return estimator(method)
    _load(method, Path.cwd())
    return OwnEstimator(method, partial(_run_named, method, Path.cwd()))


def name_of(method: Method) -> str:
    """What a result of this method calls it."""
    if not isinstance(method, str):
        return _name_of(method)
    return method.lower() if method.lower() in METHODS else method


@dataclass(frozen=True, repr=False)
class OwnEstimator:
    """A user's function, whose answer is checked and made a `Result`."""

    name: str
    function: Callable[[ComplexArray, Bench, Request], Any] = field(hash=False)
    #: Whether to count for it where a request leaves that open.
    counted: bool = False

    def __call__(self, tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
        if self.counted and request.targets is None:
            if not (count := len(estimator("ml")(tensor, bench, request).targets)):
                return Result(self.name, ())
            request = replace(request, targets=count)
        frozen = tensor.view()
        frozen.flags.writeable = False
        answer = self.function(frozen, bench, request)
        if isinstance(answer, list | tuple) and answer and all(isinstance(each, Target) for each in answer):
            answer = Result(self.name, tuple(answer))
        if isinstance(answer, Result):
            if not all(isinstance(target, Target) for target in answer.targets):
                raise EstimatorError(f"The Result of {self.name} holds other things than tbmimo.Target.")
            self._angles(
                [[t.theta_deg, t.phi_deg][: 1 + (t.phi_deg is not None)] for t in answer.targets], bench
            )
            return replace(answer, targets=tuple(answer.targets), flags=tuple(answer.flags))
        angles = self._angles(answer, bench)
        return self._appraised(angles, tensor, bench, request) if len(angles) else Result(self.name, ())

    def __repr__(self) -> str:
        """It changes with the function's source, so that a study does not resume after an edit."""
        function = self.function
        if isinstance(function, partial) and function.func is _run_named:
            function = _load(*function.args)
        try:
            source = inspect.getsource(inspect.getmodule(function) or function)
        except (OSError, TypeError):
            source = repr(function)
        return f"<{self.name} {hashlib.sha256(source.encode()).hexdigest()[:16]}>"

    def _appraised(self, angles: RealArray, tensor: ComplexArray, bench: Bench, request: Request) -> Result:
        """Bare angles stay as they are, and get Doppler, SNR, error bars and flags as a baseline's do."""
        from tbmimo.dsp.doa.baselines.common import Found, run_baseline

        found, count = Found(unit_vectors(*angles.T), ""), len(angles)
        parts, told = "GXB" if bench.rx_calibrated else "GX", replace(request, targets=count)
        result = run_baseline(self.name, tensor, bench, told, (count, ""), lambda *_: found, parts)
        given = angles[angles_deg(found.directions, bench.geometry.is_linear)[0].argsort()].tolist()
        targets = (
            replace(target, theta_deg=theta_deg, phi_deg=phi_deg[0] if phi_deg else None)
            for target, (theta_deg, *phi_deg) in zip(result.targets, given, strict=False)
        )
        return replace(result, targets=tuple(targets))

    def _angles(self, answer: object, bench: Bench) -> RealArray:
        """Rows of theta, and of phi unless the array is linear."""
        columns = 1 if bench.geometry.is_linear else 2
        wanted = "a list of thetas" if columns == 1 else "a list of (theta, phi) pairs"
        try:
            given = np.asarray(answer)
            # A flat list is one theta after another, or else a single pair.
            angles = given.reshape(-1, 1) if given.ndim < 2 and columns == 1 else np.atleast_2d(given)
            if given.dtype.kind not in "iuf" or (given.size and angles.shape[1:] != (columns,)):
                raise TypeError
            angles = angles.astype(float).reshape(-1, columns)
        except (TypeError, ValueError):
            shape = (
                f" of shape {answer.shape} and type {answer.dtype}" if isinstance(answer, np.ndarray) else ""
            )
            raise EstimatorError(
                f"{self.name} returned {type(answer).__name__}{shape}. Return a tbmimo.Result, or {wanted} "
                "in degrees, which may be empty."
            ) from None
        if not np.isfinite(angles).all() or (columns == 1 and (np.abs(angles) > 90).any()):
            raise EstimatorError(
                f"{self.name} returned the angles {angles.squeeze().round(1).tolist()}. Return finite ones "
                "in degrees; a linear array's lie within 90 of broadside."
            )
        return angles


def _taking_three(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        inspect.signature(function).bind(None, None, None)
    except TypeError as error:
        raise InputError(
            f"{_name_of(function)} cannot be called with a tensor, a bench and a request: {error}. "
            "Give it those three arguments, and defaults for any other."
        ) from None
    except ValueError:
        pass  # A compiled function may have no signature.
    return function


def _name_of(function: object) -> str:
    while isinstance(function, partial):
        function = function.func
    return str(getattr(function, "__name__", type(function).__name__))


def _run_named(name: str, folder: Path, *arguments: Any) -> Any:
    """Loaded where it runs, so a worker needs only the name. Whoever gave a name expects no traceback."""
    try:
        return _load(name, folder)(*arguments)
    except (TbmimoError, MemoryError):
        raise
    except Exception as error:
        raise EstimatorError(f"{name} failed with {_where(error)}") from error


@cache
def _load(name: str, folder: Path) -> Any:
    """The function that an entry point or `package.module:function` names. Modules may lie in `folder`."""
    installed = entry_points(group=ENTRY_POINTS) if ":" not in name else None
    if installed is not None and name not in installed.names:
        raise InputError(
            f"There is no method {name!r}. Choose one of {', '.join([*METHODS, *sorted(installed.names)])}, "
            "or name your own as package.module:function."
        )
    module, _, path = (name if installed is None else installed[name].value).partition(":")
    if module.endswith(".py") or not all(part.isidentifier() for part in f"{module}.{path}".split(".")):
        raise InputError(
            f"The method {name!r} is not package.module:function. For mine.py, write mine:function."
        )
    # Last, so that a file in the folder can never stand in for a library.
    if installed is None and str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        found: Any = importlib.import_module(module)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise InputError(
                f"There is no module {module} for the method {name}. Install it, or work in its folder."
            ) from error
        raise InputError(f"Importing {module} failed with {_where(error)}") from error
    for part in path.split("."):
        found = getattr(found, part, None)
    if not callable(found):
        raise InputError(f"{module} has no function {path}. Check the name after the colon.")
    return _taking_three(found)


def _where(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    line = "" if isinstance(error, SyntaxError) else f", in line {place.lineno} of {place.filename}"
    return f"{type(error).__name__}: {error}{line}."
