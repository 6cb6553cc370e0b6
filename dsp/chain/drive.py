"""The samples that each DAC sends."""

import numpy as np

from tbmimo.dsp.chain.schedule import GUARD
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.plan import PulsePlan
from tbmimo.model.wiring import wiring_of

_BLOCK_ROWS, _BLOCK_SAMPLES = 16, 2048


def element_weights(bench: Bench) -> ComplexArray:
    """How much of each waveform each element sends in each slot, shape (M, slots, J).

    X = W0^H A0, so elements get conj(W0). Where subarrays overlap, their drives add.
    """
    geometry, (subarrays, beams, _) = bench.geometry, bench.shape
    alone = np.zeros((len(geometry.elements), subarrays, beams), complex)
    alone[geometry.element_of, np.arange(subarrays)[:, None]] = bench.weights.conj()
    if bench.timing.multiplexing == "simultaneous":
        return alone.reshape(len(alone), 1, -1)
    return np.asarray(bench.timing.code @ alone)


def pulse_train(plan: PulsePlan, weights: ComplexArray) -> ComplexArray:
    """One period (M, period) of the weighted waveforms, each with its prefix, suffix and ramps."""
    time = np.arange(-plan.max_delay - 2 * GUARD, plan.body + 2 * GUARD)
    edge = np.minimum(1, np.minimum(time - time[0] + 0.5, time[-1] - time + 0.5) / GUARD)
    pulses = plan.waveforms[:, time % plan.body] * np.sin(np.pi / 2 * edge) ** 2
    slots = np.zeros((len(weights), plan.slots, plan.slot), np.complex64)
    for element, own in zip(slots, weights, strict=True):
        element[:, plan.body_start + time[0] : plan.body_start + time[-1] + 1] = own @ pulses
    return slots.reshape(len(weights), plan.period)


def pulse_peak(plan: PulsePlan, weights: ComplexArray) -> float:
    """The largest sample of `pulse_train`, which for many elements is too large to form."""
    rows, peak = weights.reshape(-1, weights.shape[-1]), 0.0
    for first in range(0, len(rows), _BLOCK_ROWS):
        block = rows[first : first + _BLOCK_ROWS]
        used = block.any(axis=0)
        for start in range(0, plan.body, _BLOCK_SAMPLES):
            samples = block[:, used] @ plan.waveforms[used, start : start + _BLOCK_SAMPLES]
            peak = max(peak, float(np.abs(samples).max()))
    return peak


def marker_row(bench: Bench) -> int:
    """The drive row that sends the marker: the reference's, or else the first element in use."""
    reference = wiring_of(bench.config).reference_row
    if reference is not None:
        return reference
    return int(bench.geometry.element_of[0, np.flatnonzero(bench.weights.any(axis=1))[0]])


def peak_amplitude(bench: Bench) -> float:
    """The headroom, and one step of a 12-bit DAC more."""
    return float(10 ** (-bench.config.waveform.headroom_db / 20) * (1 - 2**-11))


def drive_scale(bench: Bench, pulses: ComplexArray) -> float:
    """The factor that brings the largest sample on any DAC to the headroom."""
    return peak_amplitude(bench) / float(np.abs(pulses).max())


def finish_drive(bench: Bench, plan: PulsePlan, pulses: ComplexArray, row: int) -> ComplexArray:
    """The radio's drive: the pulses scaled to the headroom, and the marker on the given row.

    The marker takes no transmit corrections, so it is the same time and phase origin with and without them.
    """
    drive = np.zeros((len(wiring_of(bench.config).tx_ports), plan.period), np.complex64)
    np.multiply(pulses, drive_scale(bench, pulses), out=drive[: len(pulses)], casting="same_kind")
    drive[row, : len(plan.marker)] = peak_amplitude(bench) * plan.marker
    return drive
