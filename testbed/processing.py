"""The signal chain of one bench: the drive that goes out, and the frame that each capture becomes."""

from dataclasses import replace

import numpy as np

from tbmimo.calibration import corrections
from tbmimo.calibration.conditions import require_match, staleness
from tbmimo.calibration.empty_scene import EmptyScene
from tbmimo.dsp.chain.gaps import fill_gaps
from tbmimo.dsp.chain.matched_filter import MatchedFilter, advance
from tbmimo.dsp.chain.schedule import gate_lags, gate_m
from tbmimo.dsp.chain.timebase import CLIPPING_DBFS, Pulses, cut_pulses, levels_dbfs
from tbmimo.dsp.detection import occupied_gates
from tbmimo.hw.sim.paths import faults_of
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.calibration import Calibration
from tbmimo.model.capture import Capture
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header, with_uncertainty
from tbmimo.model.wiring import wiring_of

#: Noise 6 dB above what the calibration heard, on a typical receiver, is interference.
MAX_NOISE_RISE = 4.0
#: A 16-bit converter's step, as a power. Less is never interference.
MIN_NOISE = 2.0**-30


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
        sender = sent_with or header
        sent = sender.calibration.tx if sender.calibration else None
        self.drive = corrections.corrected_drive(sender.bench, self._plan, sent)
        self.capture_samples = self._plan.capture_samples(config.timing.pulses)

        lags = gate_lags(config)
        self._filter = MatchedFilter(self._plan.waveforms, lags)
        self._range_m = np.full(1, np.nan) if config.waveform.kind == "tones" else lags * gate_m(config)
        # For a board's few slots, this product takes a third of the time of `Timing.by_subarray`.
        self._decode = bench.timing.code.conj().T if bench.timing.multiplexing == "coded" else None
        self._spectra: ComplexArray = np.ones((bench.shape[2], self._plan.body), complex)
        self._decouple: ComplexArray | None = None
        self._anchor: ComplexArray | None = None
        self._scene: EmptyScene | None = None
        self._max_noise: RealArray | None = None
        self._zero_lag = 0.0
        self._late: ComplexArray | None = None
        corrected = calibration is not None and calibration.corrects_channels
        if calibration is not None and calibration.tx is not None and sent_with is not None:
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
            bench, turn = self.header.bench, advance(plan.body, self._zero_lag)
            sent = corrections.sent_bodies(self.drive, plan, len(bench.geometry.elements))
            bodies = corrections.background_bodies(background, sent, bench.config.waveform.bandwidth)
            if (residue := corrections.residue_for(background, sent)) is not None:
                residue = self._tensor(residue[:, None], turn, None)[..., 0]
            self._scene = EmptyScene(bench, np.moveaxis(self._tensor(bodies, turn, None), -1, 0), residue)
            if background.noise is not None:
                self._max_noise = MAX_NOISE_RISE * background.noise + MIN_NOISE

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
        holds = self._cleared(gates, pulses.blanked)
        raised = {
            Flag.CLIPPED: levels.max() >= CLIPPING_DBFS,
            Flag.STALE_CALIBRATION: not holds or self._is_outdated(capture.time_s, tuning),
            Flag.INTERFERENCE: self._is_noisy(pulses),
        }
        flags = (*capture.flags, *pulses.flags, *self._flags, *(flag for flag in raised if raised[flag]))
        bench, background = self.header.bench, None if self._scene is None else self._scene.background
        return Frame(
            bench,
            gates,
            self._range_m,
            occupied_gates(gates, self._range_m, bench.config, background),
            cpi,
            capture.time_s,
            tuple(dict.fromkeys(flags)),
            capture.truth,
            levels,
            background,
        )

    def _cleared(self, gates: ComplexArray, blanked: BoolArray, times: RealArray | None = None) -> bool:
        """Leave only what is new in the gates, in place. False if the background no longer fits them.

        `times` are those of the slow-time samples, in nominal intervals, where they are uneven.
        """
        times = np.arange(len(blanked), dtype=float) if times is None else times
        if self._scene is not None:
            self._scene.steady_phase(gates, blanked, times)
        if blanked.any():
            fill_gaps(gates, blanked, times)
        return self._scene is None or self._scene.remove(gates)

    def _is_noisy(self, pulses: Pulses) -> bool:
        if self._max_noise is None or pulses.flags:
            return False
        return bool(np.mean(pulses.interference.noise[: len(self._max_noise)] > self._max_noise) >= 0.5)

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

    def _is_outdated(self, time_s: float, tuning: str | None) -> bool:
        """The driver knows of its own retunes and of reboots. The leakage gives away any other."""
        calibration, radio = self._calibration, self.header.radio
        if calibration is None or calibration.conditions.radio is None:
            return False
        if tuning is None and radio is not None:
            tuning = radio.tuning
        return (tuning is not None and tuning != calibration.conditions.radio.tuning) or staleness(
            calibration, self.header, time_s
        ) is not None
