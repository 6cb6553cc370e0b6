"""A frame's range axis: where its gates lie, and what an echo puts into the gates around its own."""

import math
from functools import lru_cache

import numpy as np

from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.peaks import AROUND
from tbmimo.dsp.chain.waveforms import range_envelope, range_response
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame

#: Below this share of an echo's amplitude, anything at its Doppler may be crosstalk between waveforms.
STATIC_CROSSTALK = 10 ** (-55 / 20)
#: Imported gates are taken to be those of a Hann window, whose bins are half its main lobe's reach apart.
_ASSUMED_BANDWIDTH = 1.0
#: So many gates on each side take part in an interpolation, and in the sum of sidelobes.
_TAPS, _REACH = 3, 24


def range_axis(frame: Frame) -> "RangeAxis":
    """A frame's axis, built once for all frames with the same gates."""
    return _range_axis(
        frame.bench, np.asarray(frame.range_m, float).tobytes(), Flag.RANGE_RELATIVE in frame.flags
    )


class RangeAxis:
    def __init__(self, bench: Bench, ranges: RealArray, is_relative: bool) -> None:
        self._config, self.gates = (config := bench.config), len(ranges)
        #: Whether the gates come from our own matched filter, so that their response is known.
        self.is_known = not math.isnan(ranges[0]) and config.range.gate_m is None
        #: (G,), NaN where the origin is not known.
        self.range_m: RealArray = ranges + np.nan if is_relative else ranges
        self.step_m = abs(float(ranges[1] - ranges[0])) if self.gates > 1 else np.nan
        self.bandwidth = config.waveform.bandwidth if self.is_known else _ASSUMED_BANDWIDTH
        self._ranges, self._indices = ranges, np.arange(float(self.gates))
        # Several gates and waveforms may each hold the most that a user's waveforms leave in one.
        self._static_crosstalk = max(STATIC_CROSSTALK, 2 * bench.uncertainty.crosstalk_share**0.5)
        #: (G,): the curvature of a wavefront from each gate, and which gates lie in the range window.
        self.curvatures, self.searched = (
            manifold_of(bench).curvatures(self.range_m),
            self.in_window(self._indices),
        )
        mirrored = np.abs(np.arange(self.gates) + AROUND)
        #: (3, G): each gate and its neighbours. One beyond the end is the mirror image of the one before.
        self.around: IntArray = self.gates - 1 - np.abs(self.gates - 1 - mirrored)

    def metres(self, places: RealArray) -> RealArray:
        """The ranges of places that are counted in gates."""
        return np.asarray(np.maximum(np.interp(places, self._indices, self.range_m), 0))

    def in_window(self, places: RealArray) -> BoolArray:
        """Our gates reach a little past the range window. What peaks out there is no target."""
        window = self._config.range
        if self.gates == 1 or window.max_m is None or not self.is_known:
            return np.ones(len(places), bool)
        ranges, slack_m = np.interp(places, self._indices, self._ranges), 1.5 * self.step_m
        return np.asarray((window.min_m - slack_m <= ranges) & (ranges <= window.max_m + slack_m))

    def crosstalk(self, dopplers: RealArray) -> RealArray:
        """The share of an echo's power that may show in any gate. Doppler within a pulse raises it."""
        config = self._config
        samples_per_pri = (config.timing.pri_s or np.inf) * config.radio.sample_rate_hz
        # A Doppler of e cycles over a waveform leaks about e of its amplitude. Half as much again is allowed.
        moving = np.abs(dopplers) * (1.5 * (config.waveform.samples or 0) / samples_per_pri)
        return np.asarray(np.maximum(self._static_crosstalk, moving) ** 2 * self.is_known)

    def envelope(self, distances: RealArray) -> RealArray:
        """A bound on the share of an echo's power in gates so far from it."""
        return np.asarray(range_envelope(distances, self.bandwidth) ** 2)

    def sidelobes(self, energy: RealArray, dopplers: RealArray) -> RealArray:
        """The most (G, Q) that echoes of this energy (G, Q) put in gates beyond their main lobes."""
        padded = np.zeros((self.gates + 2 * _REACH, energy.shape[1]))
        padded[_REACH:-_REACH] = energy
        # Each gate's window of its neighbours, as a view.
        strides = (padded.strides[0], *padded.strides)
        windows = np.ndarray((self.gates, 2 * _REACH + 1, energy.shape[1]), float, padded, 0, strides)
        spread = _sidelobe_kernel(self.bandwidth) @ windows
        edges = np.abs(dopplers) + 0.5 / len(dopplers) * (dopplers != 0)
        return np.asarray(spread + self.crosstalk(edges) * energy.max(axis=0))

    def at(self, places: RealArray, gates: ComplexArray) -> ComplexArray:
        """What gates at these very places would hold, from gates (G, ...).

        Off its peak, the delay across the array tapers an echo, and a taper looks like a second target.
        """
        nearest = np.rint(places).astype(int)
        if not self.is_known or self.gates == 1:
            return np.asarray(gates[nearest])
        taps = min(2 * _TAPS + 1, self.gates)
        firsts = np.minimum(np.maximum(nearest - _TAPS, 0), self.gates - taps)
        lags = firsts[:, None] + np.arange(taps) - places[:, None]
        weights = (range_response(lags, self.bandwidth) @ _unmixing(taps, self.bandwidth)).astype(gates.dtype)
        flat = gates.reshape(self.gates, -1)
        rows = [own @ flat[first : first + taps] for own, first in zip(weights, firsts.tolist(), strict=True)]
        return np.array(rows).reshape(len(places), *gates.shape[1:])


@lru_cache(maxsize=16)
def _range_axis(bench: Bench, ranges: bytes, is_relative: bool) -> RangeAxis:
    return RangeAxis(bench, np.frombuffer(ranges), is_relative)


@lru_cache(maxsize=16)
def _sidelobe_kernel(bandwidth: float) -> RealArray:
    """The main lobe ends at 2 / bandwidth. Summed over an echo's own gates, this is about twice its
    sidelobes."""
    lags = np.abs(np.arange(-_REACH, _REACH + 1))
    return np.asarray(range_envelope(lags, bandwidth) ** 2 * (lags * bandwidth >= 2))


@lru_cache(maxsize=16)
def _unmixing(gates: int, bandwidth: float) -> RealArray:
    """The inverse of how much neighbouring gates see of each other's echoes."""
    lags = np.subtract.outer(np.arange(gates), np.arange(gates))
    return np.linalg.inv(range_response(lags, bandwidth) + 1e-6 * np.eye(gates))
