"""The table of estimators. A new one is a file beside this and a line here."""

import importlib
from functools import cache
from typing import cast

from tbmimo.model.errors import InputError
from tbmimo.model.protocols import Estimator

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
