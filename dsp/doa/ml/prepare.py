"""From tensors to the form that the fit takes."""

from collections.abc import Sequence

import numpy as np

from tbmimo.dsp.array.manifold import Manifold, manifold_of
from tbmimo.dsp.array.peaks import AROUND
from tbmimo.dsp.array.slow_time import hann, slow_time_of
from tbmimo.dsp.array.steering import energy, phasors
from tbmimo.dsp.doa.ml.model import Budget, Clusters
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.result import Request


def clusters_of(
    tensors: ComplexArray, peaks: RealArray, bench: Bench, requests: Sequence[Request], calibrated: bool
) -> tuple[Clusters, RealArray]:
    """The clusters of tensors (B, S, K, N, Q) with these largest magnitudes, and what each was divided by."""
    first, (count, *_, receivers, pulses) = requests[0], tensors.shape
    manifold = manifold_of(bench, "GXB" if calibrated else "GX")
    slow = slow_time_of(pulses, first.slow_time, first.moving_only)
    whitener = first.whitener if calibrated else None
    # Dividing by the peak first keeps squares in range, whatever the data's unit.
    sizes = np.where(peaks > 0, peaks.astype(float), 1)

    def arranged(values: ComplexArray) -> ComplexArray:
        values = np.multiply(values, (1 / sizes)[:, None, None, None, None], dtype=complex, order="C")
        if whitener is not None:
            values = whitener @ values
        values = bench.timing.by_slot(values, axis=1, overwrite=True)
        return values.reshape(count, manifold.size, 1 if calibrated else receivers, -1)

    data, shifts = slow.to_bins(arranged(tensors)), np.zeros(count)
    floor = np.zeros((count, pulses)) if first.floor is None else np.array([r.floor for r in requests])
    if first.doppler_bins is not None:
        runs = np.array([request.doppler_bins for request in requests])
        shifts, slow = slow.dopplers[runs[:, runs.shape[1] // 2]], slow_time_of(pulses, width=runs.shape[1])
        data, floor = _cut(manifold, data, floor, runs, shifts)
    norms = np.sqrt(energy(data.reshape(count, -1))) + 1e-150
    data *= (1 / norms)[:, None, None, None]
    sizes, background = sizes * norms, None
    if any(request.nuisance is not None for request in requests):
        each = [np.zeros(bench.shape) if r.nuisance is None else r.nuisance for r in requests]
        background = arranged(np.array(each, complex)[..., None])[..., 0] * pulses**0.5
    floor = floor / sizes[:, None] / sizes[:, None]
    curvature = manifold.curvatures(np.array([request.range_m or np.nan for request in requests]))
    parts = data, curvature, shifts, floor, background, whitener
    return Clusters(manifold, slow, *parts, first.false_alarm, Budget(first.steps)), sizes


def _cut(
    manifold: Manifold, data: ComplexArray, floor: RealArray, runs: IntArray, shifts: RealArray
) -> tuple[ComplexArray, RealArray]:
    """Runs of bins (B, W) under a Hann window, in FFT order, with the Doppler of their middle taken out."""
    rows, width = np.arange(len(runs))[:, None], runs.shape[1]
    wider = (runs[:, :1] + np.arange(-1, width + 1)) % data.shape[3]
    order = 1 + (np.arange(width) + width // 2) % width
    ramps = phasors(shifts[:, None] * -manifold.slot_radians).repeat(manifold.size // manifold.shape[0], 1)
    data = hann(data[rows, :, :, wider].transpose(0, 2, 3, 1))[..., order] * ramps[..., None, None]
    return np.ascontiguousarray(data), floor[rows, wider][:, order + AROUND].max(axis=1)
