"""The study file."""

from typing import Annotated, Literal, Self, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from tbmimo.dsp.doa.methods import METHODS
from tbmimo.model.config.fields import Count, Decibels, Number, Section

DEFAULT_SNRS_DB = (-20.0, -15.0, -10.0, -5.0, 0.0, 5.0, 10.0, 15.0, 20.0)
#: The one SNR of a study that sweeps something else.
DEFAULT_SWEEP_SNR_DB = 10.0

Plot: TypeAlias = Literal["rmse", "theta", "phi", "resolution"]
#: New values for keys of the bench config, such as {"timing.pulses": 8}.
Changes: TypeAlias = dict[str, JsonValue]


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _distinct(values: tuple[object, ...]) -> tuple[object, ...]:
    if not values or len(set(values)) < len(values):
        raise ValueError("list at least one value, and each only once")
    return values


def _known_method(name: str) -> str:
    if name.lower() not in METHODS:
        raise ValueError(f"there is no method {name!r}; choose from {', '.join(METHODS)}")
    return name.lower()


# A list of different values; a single value needs no brackets.
_ONE_OR_MORE, _DISTINCT = BeforeValidator(_as_list), AfterValidator(_distinct)
Methods: TypeAlias = Annotated[
    tuple[Annotated[str, AfterValidator(_known_method)], ...], _ONE_OR_MORE, _DISTINCT
]


class Sweep(Section):
    """A number in the bench config, to put on the horizontal axis in place of the SNR."""

    key: str
    values: Annotated[tuple[Number, ...], _ONE_OR_MORE, _DISTINCT]
    #: The axis label. None: the key.
    label: str | None = None


class Variant(Section):
    """The bench with some changes, drawn in the same plots."""

    name: Annotated[str, Field(min_length=1)]
    set: Changes
    #: None: the study's.
    methods: Methods | None = None


class StudyConfig(Section):
    format_version: Literal[1] = 1
    #: None: the file's name.
    title: str | None = None
    #: The bench config, relative to this file.
    bench: str
    set: Changes = Field(default_factory=dict)
    methods: Methods = ("auto", "vandermonde")
    trials: Annotated[Count, Field(le=1_000_000)] = 200
    snr_db: Annotated[tuple[Decibels, ...], _ONE_OR_MORE, _DISTINCT] | None = None
    sweep: Sweep | None = None
    #: Run once for each, with all targets of that kind. None: as the scene says.
    swerling: Annotated[tuple[Literal[0, 1], ...], _ONE_OR_MORE, _DISTINCT] | None = None
    compare: tuple[Variant, ...] = ()
    #: None: the RMSE, and the resolution if there are several targets.
    plots: Annotated[tuple[Plot, ...], _ONE_OR_MORE, _DISTINCT] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({variant.name for variant in self.compare}) < len(self.compare):
            raise ValueError("two entries of compare have the same name; rename one")
        return self

    @property
    def snrs_db(self) -> tuple[float, ...]:
        return self.snr_db or (DEFAULT_SNRS_DB if self.sweep is None else (DEFAULT_SWEEP_SNR_DB,))
