"""The signal chain of one bench: the drive that goes out, and the frame that each capture becomes."""

from dataclasses import replace

import numpy as np

from tbmimo.calibration import corrections
from tbmimo.calibration.conditions import require_match, staleness
from tbmimo.dsp.chain.drive import element_weights, finish_drive, marker_row, pulse_train
from tbmimo.dsp.chain.matched_filter import MatchedFilter, advance
from tbmimo.dsp.chain.schedule import gate_lags, gate_m
from tbmimo.dsp.chain.timebase import CLIPPING_DBFS, cut_pulses, levels_dbfs
from tbmimo.dsp.detection import occupied_gates
from tbmimo.hw.sim.paths import faults_of
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.calibration import Calibration
from tbmimo.model.capture import Capture
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header, with_uncertainty
from tbmimo.model.wiring import wiring_of


def has_channel_errors(header: Header) -> bool:
    """Whether the radio needs calibration: any board does, and a simulated one whose faults are on."""
    if header.radio is None or header.radio.board != "sim":
        return header.radio is not None
    config = header.bench.config
    faults = faults_of(config.scene, config.radio.board)
    return bool(faults.gain_db or faults.phase_deg or faults.delay_samples)


def with_calibration(header: Header, calibration: Calibration | None, time_s: float) -> Header:
    """The header with a calibration that fits it, and with the bench as that calibration leaves it."""
    bench = header.bench
    if calibration is not None:
        require_match(calibration, header, time_s)
        if calibration.rx is not None and calibration.rx.offsets.any():
            bench = corrections.with_receivers_at(bench, bench.geometry.rx + calibration.rx.offsets)
    if bench.config.array.rx_calibrated is None:
        corrected = calibration is not None and calibration.corrects_channels
        bench = replace(bench, rx_calibrated=corrected or not has_channel_errors(header))
    return with_uncertainty(replace(header, bench=bench, calibration=calibration))


class Processor:
    """Does once all that depends on the bench alone.

    `sent_with` is the header under which raw IQ was captured, where it is now processed under another.
    """

    def __init__(self, header: Header, sent_with: Header | None = None) -> None:
        if header.plan is None:
            raise InputError("This source has no pulse plan, so its samples cannot be processed.")
        self.header, self._plan = header, header.plan
        bench, config = header.bench, header.bench.config
        self._calibration = calibration = header.calibration
        self._has_reference = wiring_of(config).reference_row is not None
        self._rows = bench.shape[2] + self._has_reference
        self.drive = _drive(sent_with or header)
        self.capture_samples = self._plan.capture_samples(config.timing.pulses)

        lags = gate_lags(config)
        self._filter = MatchedFilter(self._plan.waveforms, lags)
        self._range_m = np.full(1, np.nan) if config.waveform.kind == "tones" else lags * gate_m(config)
        # For a board's few slots, this product takes a third of the time of `Timing.by_subarray`.
        self._decode = bench.timing.code.conj().T if bench.timing.multiplexing == "coded" else None
        self._spectra: ComplexArray = np.ones((bench.shape[2], self._plan.body), complex)
        self._decouple: ComplexArray | None = None
        self._anchor: ComplexArray | None = None
        self._background: ComplexArray | None = None
        self._zero_lag = 0.0
        self._late: ComplexArray | None = None
        corrected = calibration is not None and calibration.corrects_channels
        if calibration is not None and calibration.tx is not None and sent_with is not None:
            sent = sent_with.calibration.tx if sent_with.calibration else None
            corrected, self._late = corrections.after_the_fact(calibration.tx, sent, bench, self._plan.body)
        if calibration is not None:
            self._prepare(calibration)
        self._flags = (Flag.RANGE_RELATIVE,) * (not self._has_reference and self._anchor is None)
        self._flags += (Flag.UNCALIBRATED,) * (has_channel_errors(header) and not corrected)

    def _prepare(self, calibration: Calibration) -> None:
        plan, self._zero_lag = self._plan, calibration.zero_lag
        if (rx := calibration.rx) is not None:
            self._spectra = corrections.receive_spectra(rx, plan.body)
            if np.count_nonzero(rx.coupling) > len(rx.coupling):
                self._decouple = np.linalg.inv(rx.coupling).astype(np.complex64)
        if (background := calibration.background) is not None:
            self._anchor = background.anchor
            bandwidth = self.header.bench.config.waveform.bandwidth
            bodies = corrections.background_bodies(background, self.drive, plan, bandwidth)
            self._background = self._tensor(bodies, advance(plan.body, self._zero_lag), None)[..., 0]

    def frame(self, capture: Capture, cpi: int, tuning: str | None = None) -> Frame:
        """Process one capture. `tuning` is the radio's at that moment, where it may have changed."""
        samples, calibration, receivers = capture.samples, self._calibration, len(self._spectra)
        if len(samples) != self._rows or samples.shape[1] < 2 * self._plan.period:
            raise InputError(
                f"The capture has {len(samples)} channels of {samples.shape[1]} samples, but the "
                f"config needs {self._rows} of at least {2 * self._plan.period}. "
                "Use the config that it was made with."
            )
        levels = levels_dbfs(samples)
        image = None if calibration is None else calibration.image
        pulses = cut_pulses(samples, self._plan, self._has_reference, self._anchor, self._zero_lag, image)
        gates = self._tensor(pulses.bodies[:receivers], pulses.turn, pulses.dc)
        if self._background is not None:
            gates -= self._background[..., None]
        raised = {
            Flag.CLIPPED: levels.max() >= CLIPPING_DBFS,
            Flag.STALE_CALIBRATION: self._is_stale(gates, capture.time_s, tuning),
        }
        flags = (*capture.flags, *pulses.flags, *self._flags, *(flag for flag in raised if raised[flag]))
        bench = self.header.bench
        return Frame(
            bench,
            gates,
            self._range_m,
            occupied_gates(gates, self._range_m, bench.config, self._background),
            cpi,
            capture.time_s,
            tuple(dict.fromkeys(flags)),
            capture.truth,
            levels,
            self._background,
        )

    def _tensor(self, bodies: ComplexArray, turn: ComplexArray, dc: ComplexArray | None) -> ComplexArray:
        gates = self._decoded(bodies, turn, dc)
        if self._late is not None:
            for s, k in np.ndindex(self._late.shape[:2]):
                gates[:, s, k] = self._decoded(bodies, turn * self._late[s, k], dc)[:, s, k]
        if self._decouple is not None:
            gates = self._decouple @ gates
        if self._calibration is not None and self._calibration.channel_gain is not None:
            gates /= self._calibration.channel_gain[..., None]
        return gates

    def _decoded(self, bodies: ComplexArray, turn: ComplexArray, dc: ComplexArray | None) -> ComplexArray:
        gates = self._filter(bodies, self._spectra * turn, dc)
        shape = len(gates), *self.header.bench.shape, gates.shape[-1]
        if self._decode is not None:
            gates = self._decode.astype(np.complex64) @ gates.reshape(*shape[:2], -1)
        return gates.reshape(shape)

    def _is_stale(self, gates: ComplexArray, time_s: float, tuning: str | None) -> bool:
        """The driver knows of its own retunes and of reboots. The leakage gives away any other."""
        calibration, radio = self._calibration, self.header.radio
        if calibration is None or calibration.conditions.radio is None:
            return False
        if tuning is None and radio is not None:
            tuning = radio.tuning
        return (
            (tuning is not None and tuning != calibration.conditions.radio.tuning)
            or staleness(calibration, self.header, time_s) is not None
            or (self._background is not None and corrections.leakage_moved(gates, self._background))
        )


def _drive(header: Header) -> ComplexArray:
    bench, plan, calibration = header.bench, header.plan, header.calibration
    assert plan is not None
    pulses = pulse_train(plan, element_weights(bench))
    if calibration is not None and calibration.tx is not None:
        pulses = corrections.correct_pulses(pulses, calibration.tx, bench)
    return finish_drive(bench, plan, pulses, marker_row(bench))
