"""Leaving out a room's bounces and shadows before any work is spent on fitting them."""

from dataclasses import replace

import numpy as np

from tbmimo.dsp.array.grid import grid_of
from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.slow_time import SlowTime
from tbmimo.dsp.array.steering import phasors, power
from tbmimo.dsp.detect.detector import Detections
from tbmimo.dsp.detect.multipath import Sightings, genuine
from tbmimo.dsp.detect.ranges import RangeAxis
from tbmimo.model.frame import Frame

#: Phase noise within a pulse spreads up to this share of the background's strongest gate into other gates, at
#: every Doppler: 0.5 degrees rms, of which a tenth lands in one gate.
PHASE_NOISE_SHARE = 1e-5


def screened(frame: Frame, slow: SlowTime, detections: Detections) -> Detections:
    """The detections without the peaks that the room explains, each judged by its best beam.

    Only for a bench whose calibration has seen a room. If none is left, the strongest stays.
    """
    bench, background = frame.bench, frame.background
    if (
        background is None
        or not bench.uncertainty.multipath_share
        or not bench.rx_calibrated
        or not detections.passed
    ):
        return detections
    if len(detections.clusters()) == 1:
        return detections
    manifold, gates, each = (
        manifold_of(bench),
        np.rint(detections.places).astype(int),
        np.arange(len(detections.bins)),
    )
    used, rows = np.unique(gates, return_inverse=True)
    bins = bench.timing.by_slot(slow.to_bins(frame.gates[used]), axis=1).reshape(len(used), manifold.size, -1)
    turns = phasors(-2 * np.pi * np.outer(slow.dopplers[detections.bins], manifold.offsets))
    cells = bins[rows, :, detections.bins] * turns.repeat(manifold.size // turns.shape[1], axis=1)
    static = bench.timing.by_slot(background, axis=1).reshape(len(background), -1) * slow.pulses**0.5
    grid, order = grid_of(manifold), np.argsort(gates, kind="stable")
    snapshots = np.stack([cells, static[gates]], axis=1).astype(np.complex64)
    curvatures = manifold.curvatures(RangeAxis(frame).range_m[gates[order]])
    powers = power(grid.steered(snapshots[order], curvatures, None))[np.argsort(order)]
    beams, in_gates = powers[:, 0].argmax(axis=1), np.vecdot(static, static).real
    energies, in_beam = powers[each, :, beams].T.astype(float)
    spectra = np.eye(slow.pulses)[detections.bins]
    seen = Sightings(detections.places, grid.directions[beams], energies, spectra, in_beam, in_gates[gates])

    typical = np.median(power(bins).sum(axis=1), axis=1)[rows]
    level = np.minimum(typical, PHASE_NOISE_SHARE * in_gates.max() / slow.pulses)
    real = genuine(
        frame, slow, seen, energies > detections.margin * level / manifold.size**0.5, detections.margin
    )
    real[0] |= not real.any()
    return replace(detections, places=detections.places[real], bins=detections.bins[real])
