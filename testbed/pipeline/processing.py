"""The signal chain of one bench: the drive that goes out, and the frame that each capture becomes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from tbmimo.calibration import corrections
from tbmimo.calibration.conditions import require_match, staleness
from tbmimo.calibration.empty_scene import EmptyScene
from tbmimo.dsp.chain.bodies import Bodies
from tbmimo.dsp.chain.gaps import fill_gaps
from tbmimo.dsp.chain.matched_filter import MatchedFilter, advance
from tbmimo.dsp.chain.pulses import Pulses
from tbmimo.dsp.chain.schedule import gate_lags, gate_m
from tbmimo.dsp.chain.timebase import CLIPPING_DBFS, cut_pulses, levels_dbfs
from tbmimo.dsp.detect.detector import mark_occupied
from tbmimo.hw.sim.paths import faults_of
from tbmimo.model.adc_codes import Samples
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.calibration import Calibration
from tbmimo.model.capture import Capture, mean_time_s
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header, with_uncertainty
from tbmimo.model.wiring import wiring_of

#: Noise 6 dB above what the calibration heard, on a typical receiver, is interference.
MAX_NOISE_RISE = 4.0
#: A 16-bit converter's step, as a power. Less is never interference.
MIN_NOISE = 2.0**-30
#: At most this share of a CPI's captures is filled in from the others.
MAX_FILLED = 0.25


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
    `marker` is the drive row that sends the marker, if not the bench's own.
    """

    def __init__(self, header: Header, sent_with: Header | None = None, marker: int | None = None) -> None:
        if header.plan is None:
            raise InputError(
                "This source does not say which pulses were sent, so its samples cannot be processed. "
                "Import them with the config that sent them."
            )
        self.header, self._plan = header, header.plan
        bench, config = header.bench, header.bench.config
        self._calibration = calibration = header.calibration
        self._has_reference = wiring_of(config).reference_row is not None
        self._rows = bench.shape[2] + self._has_reference
        sender = sent_with or header
        # Ramps all leave through one converter, so each element's errors are undone on reception.
        swept = self._plan.ramps is not None
        sent = sender.calibration.tx if sender.calibration and not swept else None
        self.drive = corrections.corrected_drive(sender.bench, self._plan, sent, marker)
        self.capture_samples = self._plan.capture_samples(config.timing.pulses)

        lags = gate_lags(config)
        self._filter = MatchedFilter.of_plan(self._plan, lags)
        self._range_m = np.full(1, np.nan) if config.waveform.kind == "tones" else lags * gate_m(config)
        # For a board's few slots, this product takes a third of the time of `Timing.by_subarray`.
        self._decode = bench.timing.code.conj().T if bench.timing.multiplexing == "coded" else None
        self._spectra: ComplexArray = np.ones((bench.shape[2], self._plan.body), complex)
        self._decouple: ComplexArray | None = None
        self._phase_reference: ComplexArray | None = None
        self._scene: EmptyScene | None = None
        self._max_noise: RealArray | None = None
        self._zero_lag = 0.0
        self._late: ComplexArray | None = None
        corrected = calibration is not None and calibration.corrects_channels
        if calibration is not None and calibration.tx is not None and (sent_with is not None or swept):
            corrected, self._late = corrections.after_the_fact(calibration.tx, sent, bench, self._plan.body)
        if calibration is not None:
            self._prepare(calibration)
        raised = {
            Flag.RANGE_RELATIVE: not (self._has_reference or swept) and self._phase_reference is None,
            Flag.UNCALIBRATED: has_channel_errors(header) and not corrected,
        }
        self._flags = tuple(flag for flag in raised if raised[flag])

    def _prepare(self, calibration: Calibration) -> None:
        plan, self._zero_lag = self._plan, calibration.zero_lag
        if (rx := calibration.rx) is not None:
            self._spectra = corrections.receive_spectra(rx, plan.body)
            if np.count_nonzero(rx.coupling) > len(rx.coupling):
                self._decouple = np.linalg.inv(rx.coupling).astype(np.complex64)
        if (background := calibration.background) is not None:
            self._phase_reference = background.anchor
            bench, ramp = self.header.bench, advance(plan.body, self._zero_lag)
            sent = corrections.sent_bodies(self.drive, plan, len(bench.geometry.elements))
            bodies = corrections.background_bodies(background, sent, bench.config.waveform.bandwidth)
            if (residue := corrections.residue_for(background, sent)) is not None:
                residue = self._tensor(residue[:, None], ramp)[..., 0]
            self._scene = EmptyScene(bench, np.moveaxis(self._tensor(bodies, ramp), -1, 0), residue)
            if background.noise is not None:
                self._max_noise = MAX_NOISE_RISE * background.noise + MIN_NOISE

    def frame(self, captures: Capture | Sequence[Capture], cpi: int, tuning: str | None = None) -> Frame:
        """Process one CPI. `tuning` is the radio's at that moment, where it may have changed."""
        captures = [captures] if isinstance(captures, Capture) else captures
        time_s, slow_time_s, times = mean_time_s(captures), None, None
        levels = reduce(np.maximum, (levels_dbfs(capture.held) for capture in captures))
        if len(captures) == 1:
            pulses = self._pulses(captures[0].held, self._phase_reference)
            gates = self._tensor(pulses.bodies.first(len(self._spectra)), pulses.phase_ramp)
            blanked, faults = pulses.blanked, self._faults(pulses)
        else:
            slow_time_s = np.array([capture.time_s - time_s for capture in captures])
            times = (slow_time_s - slow_time_s[0]) * (len(captures) - 1) / np.ptp(slow_time_s)
            gates, blanked, faults = self._across(captures)
        holds = self._cleared(gates, blanked, times)
        raised = {
            Flag.CLIPPED: levels.max() >= CLIPPING_DBFS,
            Flag.STALE_CALIBRATION: not holds or self._is_outdated(time_s, tuning),
        }
        given = (flag for capture in captures for flag in capture.flags)
        flags = (*given, *faults, *self._flags, *(flag for flag in raised if raised[flag]))
        bench, background = self.header.bench, None if self._scene is None else self._scene.background
        frame = Frame(
            bench,
            gates,
            self._range_m,
            np.ones(len(gates), bool),
            cpi,
            time_s,
            tuple(dict.fromkeys(flags)),
            captures[len(captures) // 2].truth,
            levels,
            background,
            slow_time_s=slow_time_s,
        )
        mark_occupied(frame)
        return frame

    def _pulses(self, samples: Samples, phase_reference: ComplexArray | None) -> Pulses:
        if len(samples) != self._rows or samples.shape[1] < self._plan.capture_samples(1):
            raise InputError(
                f"The capture has {len(samples)} channels of {samples.shape[1]} samples, but the "
                f"config needs {self._rows} of at least {self._plan.capture_samples(1)}. "
                "Use the config that it was made with."
            )
        image = None if self._calibration is None else self._calibration.image
        return cut_pulses(samples, self._plan, self._has_reference, phase_reference, self._zero_lag, image)

    def _across(self, captures: Sequence[Capture]) -> tuple[ComplexArray, BoolArray, tuple[Flag, ...]]:
        """Gates with a slow-time sample from each capture; the samples to fill in; and what stays wrong."""
        phase_reference, samples, faults = self._phase_reference, [], []
        for capture in captures:
            pulses = self._pulses(capture.held, phase_reference)
            faults.append(self._faults(pulses))
            if phase_reference is None and not faults[-1]:
                # With no calibration, the first sound capture sets the phase.
                phase_reference = pulses.alignment.gains
                pulses = self._pulses(capture.held, phase_reference)
            samples.append(self._tensor(pulses.mean_bodies()[: len(self._spectra), None], pulses.phase_ramp))
        gates, spoilt = np.concatenate(samples, axis=-1), np.array([bool(found) for found in faults])
        if spoilt.mean() <= MAX_FILLED:
            return gates, spoilt, ()
        # Interference leaves something of a capture. Any other fault leaves nothing.
        lost = np.array([bool(set(found) - {Flag.INTERFERENCE}) for found in faults])
        if lost.mean() <= MAX_FILLED:
            return gates, lost, (Flag.INTERFERENCE,)
        return gates, np.zeros_like(lost), tuple(flag for found in faults for flag in found)

    def _faults(self, pulses: Pulses) -> tuple[Flag, ...]:
        if self._max_noise is None or pulses.flags:
            return pulses.flags
        noisy = pulses.interference.noise[: len(self._max_noise)] > self._max_noise
        return (Flag.INTERFERENCE,) if 2 * np.count_nonzero(noisy) >= len(noisy) else ()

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

    def _tensor(self, bodies: Bodies | ComplexArray, ramp: ComplexArray) -> ComplexArray:
        gates = self._decoded(bodies, ramp)
        if self._late is not None:
            for s, k in np.ndindex(self._late.shape[:2]):
                gates[:, s, k] = self._decoded(bodies, ramp * self._late[s, k])[:, s, k]
        if self._decouple is not None:
            gates = self._decouple @ gates
        if self._calibration is not None and self._calibration.channel_gain is not None:
            gates /= self._calibration.channel_gain[..., None]
        return gates

    def _decoded(self, bodies: Bodies | ComplexArray, ramp: ComplexArray) -> ComplexArray:
        gates = self._filter(bodies, self._spectra * ramp)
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
