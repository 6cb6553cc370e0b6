"""The `array` and `beamspace` sections."""

import math
from typing import Annotated, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from tbmimo.model.arrays import RealArray
from tbmimo.model.config.fields import Count, Decibels, Degrees, Index, Number, Section, Units

#: The most positions in each group, and the most transmit elements in all.
MAX_POSITIONS = {"subarray": 1024, "origins": 1024, "rx": 4096}
MAX_ELEMENTS = 65_536
#: Stands in a config where a matrix was given as an array. The bench and its recordings hold the matrix.
GIVEN = "<array>"

#: Its limit depends on the group, which checks it before any position is made.
PositionCount: TypeAlias = Annotated[int, Field(ge=1)]
Coordinate: TypeAlias = Annotated[Number, Field(ge=-1e9, le=1e9), Units({}, key="array.unit")]
Point: TypeAlias = Coordinate | tuple[Coordinate, ...]


class Grid(Section):
    """Shorthand for a regular line, rectangle or box of positions. x runs fastest."""

    count: PositionCount | tuple[PositionCount, ...]
    spacing: Point
    start: Point = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        counts = np.atleast_1d(self.count).tolist()
        if not 1 <= len(counts) <= 3 or np.size(self.spacing) not in (1, len(counts)):
            raise ValueError("give one count for each of up to three axes, and one spacing or one for each")
        _xyz(self.start)
        return self

    def points(self) -> RealArray:
        counts = np.atleast_1d(self.count)
        steps = np.indices(tuple(counts[::-1])).reshape(len(counts), -1)[::-1].T * np.asarray(self.spacing)
        return np.asarray(np.pad(steps, [(0, 0), (0, 3 - len(counts))]) + _xyz(self.start))


class Circle(Section):
    """Shorthand for positions evenly spaced around a circle in the x-y plane, from +x toward +y."""

    count: PositionCount
    radius: Coordinate
    start_deg: Degrees = 0.0

    def points(self) -> RealArray:
        angles = np.radians(self.start_deg) + 2 * np.pi * np.arange(self.count) / self.count
        return np.stack([self.radius * np.cos(angles), self.radius * np.sin(angles), 0 * angles], axis=1)


Positions: TypeAlias = Grid | Circle | tuple[Point, ...]


def _xyz(point: Point) -> RealArray:
    values = np.atleast_1d(np.asarray(point, float))
    if not 1 <= len(values) <= 3:
        raise ValueError(f"a position is x, [x, y] or [x, y, z], not {values.tolist()}")
    return np.concatenate([values, np.zeros(3 - len(values))])


def points(positions: Positions) -> RealArray:
    """The positions as rows of (x, y, z), in the config's unit."""
    if isinstance(positions, Grid | Circle):
        return positions.points()
    if not positions:
        raise ValueError("list at least one position")
    return np.stack([_xyz(point) for point in positions])


class ArrayConfig(Section):
    unit: Literal["wavelength", "m", "cm", "mm"] = "wavelength"
    subarray: Positions = (0.0,)
    origins: Positions = (0.0,)
    rx: Positions = (0.0,)
    #: None: true, except on a board with no calibration.
    rx_calibrated: bool | None = None
    steering_sign: Literal[1, -1] = 1
    #: Indices into `subarray` of elements that stay silent in every subarray.
    disabled: tuple[Index, ...] = ()

    @field_validator(*MAX_POSITIONS)
    @classmethod
    def _check_group(cls, positions: Positions, info: ValidationInfo) -> Positions:
        most = MAX_POSITIONS[str(info.field_name)]
        count = (
            len(positions)
            if isinstance(positions, tuple)
            else math.prod(np.atleast_1d(positions.count).tolist())
        )
        if count > most:
            raise ValueError(f"it has {count} positions, and the limit is {most}; use fewer")
        rows = points(positions)
        if len(np.unique(rows, axis=0)) < len(rows):
            raise ValueError(
                "it lists the same position twice; remove the repeat, or write decimals with a point"
            )
        return positions

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(points(self.subarray))
        if (elements := size * len(points(self.origins))) > MAX_ELEMENTS:
            raise ValueError(
                f"origins and subarray give {elements} elements, and the limit is {MAX_ELEMENTS}"
            )
        if any(index >= size for index in self.disabled):
            raise ValueError(f"disabled counts the subarray's elements from 0 to {size - 1}")
        if len(set(self.disabled)) == size:
            raise ValueError("disabled leaves no element to transmit")
        return self


class WeightDesign(Section):
    """W0, designed for the sector."""

    design: Literal["identity", "spheroidal", "dft", "minimax", "rotational"]
    #: K. None: as many as the sector needs.
    beams: Count | None = None
    #: For `minimax`: the most power outside the sector, relative to the mean inside it.
    sidelobe_db: Decibels = -15.0
    #: For `minimax`: the band beside the sector where no limit holds. None: one beamwidth.
    transition_deg: Degrees | None = None


class SectorConfig(Section):
    theta: tuple[Degrees, Degrees] | None = None
    phi: tuple[Degrees, Degrees] | None = None


class BeamspaceConfig(Section):
    #: A design, a design's name, the path of a file that holds the M0 x K matrix, or `GIVEN`.
    weights: WeightDesign | str = "identity"
    sector_deg: tuple[Degrees, Degrees] | SectorConfig | None = None
