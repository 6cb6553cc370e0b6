"""The matrices that a config names: from a file beside it, or from an array in its place."""

import math
from pathlib import Path

import numpy as np

from tbmimo.model.arrays import ComplexArray
from tbmimo.model.config import tables
from tbmimo.model.config.array import MAX_POSITIONS
from tbmimo.model.errors import InputError

MAX_ENTRIES = 2**22


class Matrix:
    """One key of the config that takes a matrix. A vector is one column."""

    def __init__(self, key: str, name: str, layout: str, max_size: int) -> None:
        self.key, self._name, self._layout, self._max_size = key, name, layout, max_size

    def of_array(self, given: object) -> ComplexArray:
        """A copy of anything that numpy takes for an array of numbers."""
        try:
            matrix = np.asarray(given)
        except (ValueError, TypeError) as error:
            raise InputError(f"{self.key} is no regular array. Give {self._layout}.") from error
        if matrix.dtype.kind not in "biufc" or not matrix.ndim:
            found = (
                f"holds values of type {matrix.dtype}"
                if matrix.ndim
                else f"is of type {type(given).__name__}"
            )
            raise InputError(f"{self.key} {found}. Give a numpy array of numbers: {self._layout}.")
        self._check_shape(matrix.shape, f"has shape {matrix.shape}")
        return np.array(matrix.reshape(len(matrix), -1), complex)

    def of_file(self, path: Path) -> ComplexArray:
        """A table, or a file in any array format."""
        from tbmimo.recordings.variables import open_variables

        if path.suffix.lower() in tables.SUFFIXES:
            matrix = tables.read_weights(path)
            self._check_shape(matrix.shape, f"in {path} has shape {matrix.shape}")
            return matrix
        with open_variables(path) as variables:
            variables = [variable for variable in variables if not variable.nested] or variables
            named = [one for one in variables if one.name.lower().rpartition(".")[2] == self._name.lower()]
            found, *others = named or variables
            if others:
                raise InputError(
                    f"{path} holds several arrays. For {self.key}, call one of them {self._name}."
                )
            self._check_shape(found.shape, f"is {found}")
            return found.complex_part(0, 0, found.shape[0]).reshape(found.shape[0], -1)

    def _check_shape(self, shape: tuple[int, ...], described: str) -> None:
        if len(shape) > 2 or not 0 < min(shape) <= max(shape) <= self._max_size:
            raise InputError(f"{self.key} {described}. Give {self._layout}, of sizes 1 to {self._max_size}.")
        if math.prod(shape) > MAX_ENTRIES:
            raise InputError(f"{self.key} {described}, and the limit is {MAX_ENTRIES:,} values. Use fewer.")


WEIGHTS = Matrix("beamspace.weights", "W0", "W0 as an M0 x K matrix", MAX_POSITIONS["subarray"])
WAVEFORMS = Matrix(
    "waveform.sequences", "waveforms", "a matrix with a row of samples for each waveform", 2**20
)
