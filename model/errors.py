"""Errors whose message names the cause and the remedy, fit to show without a traceback."""

import importlib
from types import ModuleType
from typing import Any


class TbmimoError(Exception):
    """Base of every error that tbmimo raises on purpose. Its message names the cause and the remedy."""

    exit_code = 2
    #: Where a calibration or a qualification was cut short: the `Findings` until then.
    findings: Any = None


class InputError(TbmimoError, ValueError):
    """A config, file or argument cannot be used."""


class HardwareError(TbmimoError):
    """A radio, its link, its library or the disk failed."""

    exit_code = 3


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which does not import ({error}). It belongs to the extra "
            f"tbmimo[{extra}]. Install that with: python -m pip install {_requirements(extra) or module}"
        ) from error


def _requirements(extra: str) -> str:
    """An extra's own packages, since tbmimo itself may have come from a wheel, a URL or a folder."""
    from importlib.metadata import PackageNotFoundError, requires

    try:
        listed = [line.partition("; ") for line in requires("tbmimo") or ()]
    except PackageNotFoundError:
        return ""
    return " ".join(f'"{name}"' for name, _, marker in listed if marker == f'extra == "{extra}"')
