"""How the subarrays share a pulse interval."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from tbmimo.model.arrays import ComplexArray, RealArray

Multiplexing: TypeAlias = Literal["tdm", "coded", "simultaneous"]


@dataclass(frozen=True)
class Timing:
    """A Doppler f turns the subarray factor g into `code^H diag(exp(2j pi f offsets)) code g`."""

    multiplexing: Multiplexing
    subarrays: int
    #: The step of slow time.
    pri_s: float | None = None
    #: The share of that step which the S slots take. Zero where a step is so long that they are simultaneous.
    slot_span: float = 1.0

    @cached_property
    def offsets(self) -> RealArray:
        """When each slot starts, in pulse intervals, shape (S,)."""
        if self.multiplexing == "simultaneous":
            return np.zeros(self.subarrays)
        return np.arange(self.subarrays) * (self.slot_span / self.subarrays)

    @cached_property
    def code(self) -> ComplexArray:
        """The unitary weight of subarray s (column) in slot p (row). Only `coded` mixes them, by a DFT."""
        if self.multiplexing != "coded":
            return np.eye(self.subarrays, dtype=complex)
        index = np.arange(self.subarrays)
        return np.asarray(np.exp(2j * np.pi * np.outer(index, index) / self.subarrays) / np.sqrt(len(index)))

    def by_slot(self, by_subarray: ComplexArray, axis: int = 0, overwrite: bool = False) -> ComplexArray:
        """`code` applied along one axis."""
        if self.multiplexing != "coded":
            return by_subarray
        out: Any = by_subarray if overwrite else None
        return np.fft.ifft(by_subarray, axis=axis, norm="ortho", out=out)

    def by_subarray(self, by_slot: ComplexArray, axis: int = 0) -> ComplexArray:
        """The inverse of `by_slot`."""
        return np.fft.fft(by_slot, axis=axis, norm="ortho") if self.multiplexing == "coded" else by_slot
