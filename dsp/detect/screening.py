"""Leaving out a room's bounces and shadows before any work is spent on fitting them."""

from dataclasses import replace

import numpy as np

from tbmimo.dsp.array.grid import grid_of
from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.steering import energy, power
from tbmimo.dsp.detect.detector import Detections
from tbmimo.dsp.detect.multipath import Returns, genuine
from tbmimo.model.frame import Frame

#: Phase noise within a pulse spreads up to this share of the background's strongest gate into other gates, at
#: every Doppler: 0.5 degrees rms, of which a tenth lands in one gate.
PHASE_NOISE_SHARE = 1e-5


def screened(frame: Frame, detections: Detections) -> Detections:
    """The detections without the peaks that the room explains, each judged by its best beam.

    Only for a bench whose calibration has seen a room. If none is left, the strongest stays.
    """
    bench, background, slow = frame.bench, frame.background, detections.slow
    in_room = bench.uncertainty.multipath_share and bench.rx_calibrated
    if background is None or not in_room or len(detections.clusters) == 1:
        return detections
    manifold, gates = manifold_of(bench), np.rint(detections.places).astype(int)
    used, rows = np.unique(gates, return_inverse=True)
    samples = bench.timing.by_slot(frame.gates[used].astype(np.complex64, copy=False), axis=1)
    cells = slow.to_cells(samples.reshape(*samples.shape[:2], -1, slow.pulses), manifold.offsets)
    static = bench.timing.by_slot(background, axis=1).reshape(len(background), -1) * slow.pulses**0.5
    snapshots = np.stack([cells[rows, detections.bins], static[gates]], axis=1, dtype=np.complex64)
    grid, order = grid_of(manifold), gates.argsort(kind="stable")
    curvatures = detections.axis.curvatures[gates[order]]
    powers = power(grid.steered(snapshots[order], curvatures, None))[order.argsort()]
    beams, in_gates = powers[:, 0].argmax(axis=1), energy(static)
    energies, in_beam = powers[np.arange(len(gates)), :, beams].T.astype(float)
    spectra = np.equal.outer(detections.bins, np.arange(slow.pulses)) * 1.0
    returns = Returns(detections.places, grid.directions[beams], energies, spectra, in_beam, in_gates[gates])

    typical = np.sort(energy(cells))[rows, slow.pulses // 2]
    level = np.minimum(typical, PHASE_NOISE_SHARE * in_gates.max() / slow.pulses)
    real = genuine(frame, detections, returns, energies > detections.margin * level / manifold.size**0.5)
    real[0] |= not real.any()
    return replace(detections, places=detections.places[real], bins=detections.bins[real])
