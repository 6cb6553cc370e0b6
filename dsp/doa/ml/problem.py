"""One tensor, laid out for one of the four signal models."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from tbmimo.dsp.doa.ml.manifold import Manifold, manifold_of
from tbmimo.dsp.doa.ml.spectrum import Spectrum
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.result import Request

#: A wavefront that bends by less than this many radians across the array is flat.
_FLAT = 1e-3
#: A gate gives the curvature only to about this share, so it is fitted, with the gate's as its prior.
_CURVATURE_DOUBT = 0.5
#: Noise is never taken as less than this share of the tensor's energy; complex64 rounds to a tenth of it.
_NOISE_FLOOR = 1e-14


@dataclass(frozen=True)
class Model:
    """Which receivers are alive, which parts of an echo are left free, and where the search starts."""

    receivers: tuple[int, ...]
    free_receive: bool = False
    free_slow_time: bool = False
    #: Whether to search Dopplers beyond half a cycle per pulse.
    aliases: bool = True
    #: The curvature to search at, in standard deviations from the gate's.
    curvature_offset: float = 0.0


@lru_cache(maxsize=8)
def _pulse_rates(pulses: int) -> ComplexArray:
    """A tone's derivative by Doppler over the tone. Time counts from the middle pulse."""
    return 2j * np.pi * (np.arange(pulses) - (pulses - 1) / 2)


class Problem:
    """Data (F, P, Q) in which a target is `amplitudes[f] * signature[p] * tone[q]`, plus white noise.

    Whatever a model leaves free goes on the first axis: the receivers, the pulses (then Q is 1), or both.
    """

    def __init__(self, tensor: ComplexArray, bench: Bench, request: Request, model: Model) -> None:
        self.tensor, self.bench, self.request, self.model = tensor, bench, request, model
        self.manifold: Manifold = manifold_of(bench, () if model.free_receive else model.receivers)
        self.pulses = tensor.shape[-1]
        data = self._arranged(tensor)
        energy = float(np.vdot(data, data).real)
        self.noise_floor = max(_NOISE_FLOOR * energy, 1e-100)
        #: The unit-norm nuisance (F, P), constant along Q. It is already projected out of the data.
        self.nuisance: ComplexArray | None = None
        if request.nuisance is not None and request.nuisance.any():
            static = self._arranged(request.nuisance[..., None])
            if static.any():
                static /= np.abs(static).max()
                static /= np.linalg.norm(static)
                data -= static * np.vdot(static, data.mean(axis=-1))
                self.nuisance = static[..., 0]
        #: How many complex amplitudes a target has. The data may hold fewer columns, with the same products.
        self.columns: int = len(data) * (self.pulses if model.free_slow_time else 1)
        self._pulse_basis: ComplexArray | None = None
        self.data = self._freed(data) if model.free_slow_time else data
        untouched = self.nuisance is None and not model.free_slow_time
        self.energy = energy if untouched else float(np.vdot(self.data, self.data).real)
        #: The number of complex values that hold noise.
        self.size = data.size - (self.nuisance is not None)
        self.has_tones: bool = self.data.shape[-1] > 1
        self.has_doppler = self.has_tones or self.manifold.staggered
        self.curvature, self.curvature_std = self._wavefront()
        self.curved = bool(self.curvature_std > 0)
        self.search_curvature = self.curvature + model.curvature_offset * self.curvature_std
        self.has_aliases = model.aliases and self.manifold.staggered and self.pulses > 1
        self._time = _pulse_rates(self.data.shape[-1])

    @property
    def name(self) -> str:
        """The model in words, for `Result.model`."""
        freed = ["free receive"] * self.model.free_receive + ["free slow time"] * self.model.free_slow_time
        return ", ".join((freed or ["full"]) + ["spherical"] * self.curved)

    @property
    def parameters(self) -> int:
        """The real parameters of a target beside its amplitudes: angles, then curvature, then Doppler."""
        return self.manifold.angles + self.curved + self.has_doppler

    @cached_property
    def most_targets(self) -> int:
        """The most targets that leave the data more real values than there are unknowns."""
        if self.manifold.rank < 2:
            return 0
        room: int = self.manifold.rank * self.data.shape[-1]
        values = 2 * (room * self.columns - (self.nuisance is not None))
        unknowns = 2 * self.columns + self.manifold.angles + self.has_tones
        return max(min((values - 1) // unknowns, room - 1), 1)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.data)

    def under(self, **changes: Any) -> "Problem":
        """The same tensor under a model with these fields changed."""
        return Problem(self.tensor, self.bench, self.request, replace(self.model, **changes))

    def tones(self, dopplers: RealArray) -> ComplexArray:
        """Unit-norm tones and their derivatives by Doppler, shape (2, L, Q)."""
        both = np.empty((2, len(dopplers), len(self._time)), complex)
        np.exp(dopplers[:, None] * self._time - math.log(len(self._time)) / 2, out=both[0])
        np.multiply(both[0], self._time, out=both[1])
        return both

    def histories(self, amplitudes: ComplexArray) -> ComplexArray:
        """Free amplitudes (L, F) pulse by pulse, shape (L, free receivers, pulses)."""
        whole = amplitudes if self._pulse_basis is None else amplitudes @ self._pulse_basis
        return whole.reshape(len(amplitudes), -1, self.pulses)

    def _arranged(self, tensor: ComplexArray) -> ComplexArray:
        """A copy in double precision, by time slot, without silent beams and dead receivers."""
        if len(self.manifold.beams) < tensor.shape[1]:
            tensor = tensor[:, self.manifold.beams]
        if len(self.model.receivers) < tensor.shape[2]:
            tensor = tensor[:, :, self.model.receivers]
        if self.model.free_receive:
            tensor = np.moveaxis(tensor, 2, 0)
        copy = np.array(tensor, np.complex128, order="C")
        data = self.bench.timing.by_slot(copy, axis=int(self.model.free_receive), overwrite=True)
        return data.reshape(-1, self.manifold.size, tensor.shape[-1])

    def _freed(self, data: ComplexArray) -> ComplexArray:
        """Move the pulses to the first axis, and shrink it to the span of the data and the nuisance."""
        size = self.manifold.size
        columns = data.transpose(0, 2, 1).reshape(-1, size)
        if self.nuisance is not None:
            columns = np.hstack([columns, np.repeat(self.nuisance, self.pulses, axis=0) / self.pulses**0.5])
        if len(columns) > 2 * columns.shape[1]:
            basis, columns = np.linalg.qr(columns)
            self._pulse_basis = basis.T
        if self.nuisance is not None:
            self.nuisance = columns[:, size:]
        return np.ascontiguousarray(columns[:, :size, None])

    def _wavefront(self) -> tuple[float, float]:
        """The mean and standard deviation of the curvature; both are 0 for plane waves."""
        range_m, wavelength_m, radius = self.request.range_m, self.bench.wavelength_m, self.manifold.radius
        if range_m is None or wavelength_m is None or not math.isfinite(range_m) or radius == 0:
            return 0.0, 0.0
        distance = range_m / wavelength_m
        if distance < 1.5 * radius:
            # No target sits inside the array: such a range says only that it is somewhere in the first gate.
            return 0.0, 0.1 / radius
        if self.manifold.bend < _FLAT * distance:
            return 0.0, 0.0
        return 1 / distance, _CURVATURE_DOUBT / distance
