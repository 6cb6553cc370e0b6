"""From YAML to a checked config."""

from pathlib import Path

import yaml
from pydantic import ValidationError

from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError


def parse_config(text: str, name: str = "config") -> BenchConfig:
    """Check the YAML text; `name` says in messages where it came from."""
    try:
        return BenchConfig.model_validate(yaml.safe_load(text))
    except (yaml.YAMLError, ValidationError) as error:
        raise InputError(f"{name}: {error}") from error


def read_config(path: Path) -> BenchConfig:
    """Read and check a config file."""
    try:
        return parse_config(path.read_text(encoding="utf-8-sig"), str(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
