"""The table of estimators. A new one is a file beside this and a line here."""

import importlib
from collections.abc import Sequence
from functools import cache
from typing import cast

from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.protocols import Estimator
from tbmimo.model.result import Request, Result

#: Name: (module, function). Modules load on first use, since some need extras.
METHODS = {
    "auto": ("auto", "auto"),
    "ml": ("ml", "ml"),
    "vandermonde": ("vandermonde", "vandermonde"),
    "vandermonde-sub": ("vandermonde", "vandermonde_sub"),
    "esprit": ("baselines.esprit", "esprit"),
    "unitary-esprit": ("baselines.esprit", "unitary_esprit"),
    "g-esprit": ("baselines.g_esprit", "g_esprit"),
    "inter-tev": ("baselines.inter_tev", "inter_tev"),
    "als": ("baselines.als", "als"),
    "als-sub": ("baselines.als", "als_sub"),
    "music": ("baselines.spectral", "music"),
    "beamformer": ("baselines.spectral", "beamformer"),
}


@cache
def estimator(method: str) -> Estimator:
    """The estimator of that name, in any letter case."""
    if method.lower() not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose one of {', '.join(METHODS)}.")
    module, function = METHODS[method.lower()]
    return cast(Estimator, getattr(importlib.import_module(f"{__package__}.{module}"), function))


def is_ml(run: Estimator) -> bool:
    """Whether it is `ml`, as `auto` is wherever it counts."""
    return run.__module__.startswith((f"{__package__}.ml", f"{__package__}.auto"))


def side_by_side(
    run: Estimator, tensors: ComplexArray, bench: Bench, requests: Sequence[Request]
) -> list[Result]:
    """The estimator's result for each cluster's tensor. `ml` fits them all at once; any other, one by one."""
    if is_ml(run) and len(requests) > 1:
        from tbmimo.dsp.doa.ml import ml_side_by_side

        return ml_side_by_side(tensors, bench, requests)
    return [run(tensor, bench, request) for tensor, request in zip(tensors, requests, strict=True)]
