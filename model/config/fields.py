"""The base of every config section, and the value types that they share."""

from typing import Annotated, TypeAlias

from pydantic import BaseModel, ConfigDict, Field


class Section(BaseModel):
    """Immutable, with no unknown keys and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


Number: TypeAlias = float
Count: TypeAlias = Annotated[int, Field(ge=1)]
Index: TypeAlias = Annotated[int, Field(ge=0)]
Hertz: TypeAlias = Annotated[float, Field(gt=0)]
Seconds: TypeAlias = Annotated[float, Field(gt=0)]
Metres: TypeAlias = Annotated[float, Field(ge=0)]
MetresPerSecond: TypeAlias = float
Degrees: TypeAlias = Annotated[float, Field(ge=-360, le=360)]
Decibels: TypeAlias = Annotated[float, Field(ge=-300, le=300)]
