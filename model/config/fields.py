"""The base of every config section, and the value types that they share."""

from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, ValidatorFunctionWrapHandler, field_validator


class Section(BaseModel):
    """Immutable, with no unknown keys and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="wrap")
    @classmethod
    def _zero_is_a_number(cls, given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        """pydantic takes 0 for `Literal[False]`, which would turn a level of 0 dB into "off"."""
        value = validate(given)
        return validate(str(given)) if value is False and type(given) in (int, float) else value


@dataclass(frozen=True, eq=False)
class Units:
    """The units that a number may be typed with, each with its size as exact decimal text."""

    sizes: dict[str, str]
    #: A usual value, from which a forgotten unit is guessed for the message.
    typical: float | None = None
    #: The key that sets the unit, for a number that cannot carry one.
    key: str | None = None


_HERTZ = {"Hz": "1", "kHz": "1e3", "MHz": "1e6", "GHz": "1e9"}
_RATES = {
    "S/s": "1",
    "kS/s": "1e3",
    "MS/s": "1e6",
    "GS/s": "1e9",
    "kSPS": "1e3",
    "MSPS": "1e6",
    "GSPS": "1e9",
}
_SLOPES = {
    "Hz/s": "1",
    "GHz/s": "1e9",
    "MHz/ms": "1e9",
    "kHz/us": "1e9",
    "GHz/ms": "1e12",
    "MHz/us": "1e12",
    "MHz/\u00b5s": "1e12",
}
_SECONDS = {"s": "1", "ms": "1e-3", "us": "1e-6", "\u00b5s": "1e-6", "ns": "1e-9"}
_LONG_TIMES = {"min": "60", "h": "3600", "d": "86400"}
_METRES = {"m": "1", "km": "1e3", "cm": "1e-2", "mm": "1e-3"}
_SPEEDS = {"m/s": "1", "km/h": "0.277777777777777777777778"}
_DEGREES = {"deg": "1", "degrees": "1", "\u00b0": "1", "rad": "57.2957795130823208767982"}
_DECIBELS = {"dB": "1", "dBFS": "1", "dBc": "1", "dBi": "1", "dBsm": "1"}

Number: TypeAlias = float
Count: TypeAlias = Annotated[int, Field(ge=1, le=2**24)]
Index: TypeAlias = Annotated[int, Field(ge=0, lt=2**64)]
Hertz: TypeAlias = Annotated[float, Field(ge=1e3, le=1e12), Units(_HERTZ | _RATES, typical=2e7)]
CarrierHertz: TypeAlias = Annotated[float, Field(ge=1e6, le=1e13), Units(_HERTZ, typical=5e9)]
OffsetHertz: TypeAlias = Annotated[float, Field(ge=-1e12, le=1e12), Units(_HERTZ)]
HertzPerSecond: TypeAlias = Annotated[float, Field(ge=-1e18, le=1e18), Units(_SLOPES)]
Elapsed: TypeAlias = Annotated[float, Field(ge=0, le=1e9), Units(_SECONDS | _LONG_TIMES)]
Seconds: TypeAlias = Annotated[float, Field(gt=0, le=1e9), Units(_SECONDS | _LONG_TIMES)]
Metres: TypeAlias = Annotated[float, Field(ge=0, le=1e9), Units(_METRES)]
MetresPerSecond: TypeAlias = Annotated[float, Field(ge=-1e6, le=1e6), Units(_SPEEDS)]
Degrees: TypeAlias = Annotated[float, Field(ge=-360, le=360), Units(_DEGREES)]
Decibels: TypeAlias = Annotated[float, Field(ge=-300, le=300), Units(_DECIBELS)]
Dbm: TypeAlias = Annotated[float, Field(ge=-200, le=100), Units({"dBm": "1"})]
