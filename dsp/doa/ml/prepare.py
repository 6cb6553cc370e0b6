"""From tensors to the form that the fit takes."""

from collections.abc import Sequence

import numpy as np

from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.slow_time import hann, slow_time_of
from tbmimo.dsp.array.steering import phasors
from tbmimo.dsp.doa.ml.model import Clusters
from tbmimo.model.arrays import ComplexArray, RealArray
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
    sizes = np.where(peaks > 0, peaks, 1).astype(float)

    def arranged(values: ComplexArray) -> ComplexArray:
        values = np.multiply(values, (1 / sizes)[:, None, None, None, None], dtype=complex, order="C")
        values = bench.timing.by_slot(
            values if whitener is None else whitener @ values, axis=1, overwrite=True
        )
        return values.reshape(count, manifold.size, 1 if calibrated else receivers, -1)

    data, shifts = slow.to_bins(arranged(tensors)), np.zeros(count)
    floor = np.zeros((count, pulses)) if first.floor is None else np.array([r.floor for r in requests])
    if first.doppler_bins is not None:
        data, slow = hann(data), slow_time_of(pulses, width=len(first.doppler_bins))
        floor = np.max([np.roll(floor, shift, axis=1) for shift in (-1, 0, 1)], axis=0)
        centres = np.array([r.doppler_bins[slow.pulses // 2] for r in requests if r.doppler_bins is not None])
        bins, rows = (
            (centres[:, None] + np.rint(slow.dopplers * pulses).astype(int)) % pulses,
            np.arange(count)[:, None],
        )
        shifts = slow_time_of(pulses).dopplers[centres]
        turns = phasors(-2 * np.pi * np.outer(shifts, manifold.offsets)).repeat(
            manifold.size // len(manifold.offsets), axis=1
        )
        data, floor = data[rows, :, :, bins].transpose(0, 2, 3, 1) * turns[..., None, None], floor[rows, bins]
        data = np.ascontiguousarray(data)
    flat = data.reshape(count, -1)
    norms = np.sqrt(np.vecdot(flat, flat).real) + 1e-150
    data *= (1 / norms)[:, None, None, None]
    sizes = sizes * norms
    background = None
    if any(request.nuisance is not None for request in requests):
        each = [np.zeros(bench.shape) if r.nuisance is None else r.nuisance for r in requests]
        background = arranged(np.array(each, complex)[..., None])[..., 0] * pulses**0.5
    floor = floor / sizes[:, None] / sizes[:, None]
    curvature = manifold.curvatures(np.array([request.range_m or np.nan for request in requests]))
    return Clusters(
        manifold, slow, data, curvature, shifts, floor, background, whitener, first.false_alarm
    ), sizes
