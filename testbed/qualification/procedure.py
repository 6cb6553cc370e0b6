"""The steps of a qualification, and those checks that use the bench's own pulses."""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from tbmimo.calibration import ports
from tbmimo.calibration.outcome import in_db
from tbmimo.calibration.probe import Probe, Response, probe_any_marker
from tbmimo.dsp.chain.drive import element_weights, finish_drive, marker_row, pulse_train
from tbmimo.dsp.chain.matched_filter import MatchedFilter
from tbmimo.dsp.chain.schedule import gate_lags
from tbmimo.dsp.chain.timebase import cut_pulses, levels_dbfs
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.capture import Capture
from tbmimo.model.errors import HardwareError
from tbmimo.model.flags import Flag
from tbmimo.model.header import Header
from tbmimo.model.protocols import Radio
from tbmimo.model.wiring import wiring_of
from tbmimo.qualification.check import Check, graded
from tbmimo.qualification.effects import Effects
from tbmimo.qualification.listening import Heard, interference, listen, noise_power

#: Each pair is the most that passes, and the most that only earns a warning.
NOISE_DBFS = (-45.0, -30.0)
NOISE_SPREAD_DB = (6.0, 12.0)
DC_DBFS = (-35.0, -20.0)
IMAGE_DB = (-35.0, -20.0)
PEAK_DBFS = (-3.0, -0.01)
WANDER_DEG = (1.0, 3.0)
DRIFT_DEG_PER_CPI = (1.0, 20.0)
CROSSTALK_DB = (-40.0, -25.0)
AFTER_MUTE_DB = (1.5, 3.0)
#: A path's phase is judged only if noise alone moves it by less than this.
MEASURABLE_DEG = 5.0
#: Captures before the first transmission: a burst may cover one whole.
SILENT_CAPTURES = 2
#: A run that lacks this check was cut short.
LAST_CHECK = "Link"


class Qualification:
    """Runs the checks on an open radio. `response` and `heard` are for the pictures, once they are there."""

    def __init__(self, radio: Radio, header: Header, cpis: int) -> None:
        assert header.plan is not None
        self._radio, self._header, self._plan, self._cpis = radio, header, header.plan, cpis
        self._bench, self._wiring = header.bench, wiring_of(header.bench.config)
        self._has_reference = self._wiring.reference_row is not None
        self._flags: Counter[Flag] = Counter()
        self._captures = 0
        self._noise: RealArray | None = None
        self._switched = self._bench.config.radio.calibration_board
        self._marker_row = ports.looped_row(self._wiring) if self._switched else marker_row(self._bench)
        self.response: Response | None = None
        self.heard: Heard | None = None

    def run(self) -> Iterator[Check]:
        """A hardware fault fails the step that it hits. Later ones still run, the mute check above all."""
        if self._switched:
            self._radio.cable("pairs")
        tuning = self._radio.info.tuning
        for name, step in self._steps().items():
            try:
                yield from step()
            except HardwareError as error:
                yield Check(name, "hardware fault", "FAIL", str(error))
        yield self._link(rebooted=self._radio.info.tuning != tuning)

    def _steps(self) -> dict[str, Callable[[], Iterator[Check]]]:
        effects = Effects(self._radio, self._header, self._capture)
        return {
            "Noise floor": self._silence,
            "Ports": self._probe,
            "Clipping headroom": self._full_drive,
            "Orthogonality": self._orthogonality,
            "Passband": effects.passband,
            "Continuity": lambda: (
                iter(()) if self._noise is None else effects.continuity(self._cpis, self._noise)
            ),
            "Gain steps": effects.gain_steps,
            "Patches": effects.patches,
            "Mute": self._mute,
        }

    def _capture(self) -> Capture:
        capture = self._radio.capture(self._plan.capture_samples(self._bench.config.timing.pulses))
        self._flags.update(capture.flags)
        self._captures += 1
        return capture

    def _send(self, weights: ComplexArray) -> None:
        pulses = pulse_train(self._plan, weights)
        self._radio.transmit(finish_drive(self._bench, self._plan, pulses, self._marker_row))

    def _worst(self, values: RealArray) -> tuple[float, str]:
        return float(values.max()), f"RX port {self._wiring.rx_ports[np.argmax(values)]}"

    def _missing_marker(self) -> str:
        if self._plan.ramps is not None:
            return "something moves, and radio.tx_switch: software needs a still scene"
        return ports.NOT_LOOPED if self._switched else ports.missing_marker(self._wiring)

    def _silence(self) -> Iterator[Check]:
        captures = [self._capture().samples for _ in range(SILENT_CAPTURES)]
        self._noise = noise_power(captures, self._plan.period)
        noise = 10 * np.log10(self._noise)
        level, port = self._worst(noise)
        note = f"{port} is noisy. Look for interference, or lower radio.rx_gain_db."
        yield graded("Noise floor", f"{noise.min():.1f} to {level:.1f} dBFS", level, NOISE_DBFS, "dBFS", note)
        spread, port = self._worst(np.abs(noise - np.median(noise)))
        note = f"The noise of {port} is unlike the others'. Check its gain and its cable."
        yield graded("Noise spread", f"{spread:.1f} dB", spread, NOISE_SPREAD_DB, "dB", note)
        level, port = self._worst(20 * np.log10(np.abs(captures[0].mean(axis=1)) + 1e-10))
        note = f"{port} has a large DC offset. It is removed from each CPI, but costs headroom."
        yield graded("DC offset", f"{level:.0f} dBFS", level, DC_DBFS, "dBFS", note)

    def _probe(self) -> Iterator[Check]:
        if self._switched:
            response = Probe(self._header, self._marker_row).measure(self._radio, self._cpis)
        else:
            response = probe_any_marker(self._radio, self._header, self._cpis)
        self.response = response
        self._flags.update({flag: response.flags[flag] for flag in (Flag.GAP, Flag.LOST_SAMPLES)})
        self._captures += self._cpis + 1
        if response.anchor is None:
            yield Check("Ports", "no marker", "FAIL", f"{self._missing_marker()}.")
            yield Check("Phase stability", "-", "skipped", "It needs the marker.")
            return
        in_use = np.asarray(element_weights(self._bench).any(axis=(1, 2)))
        diagnosis = (ports.diagnose_looped if self._switched else ports.diagnose)(
            response, in_use, self._wiring
        )
        count = f"{len(self._wiring.tx_ports)} TX, {len(self._wiring.rx_ports)} RX"
        yield graded(
            "Ports", count, len(diagnosis.faults), (0, 0), "faulty ports", "; ".join(diagnosis.faults) + "."
        )
        if diagnosis.all_to_all and self._plan.ramps is None:
            note = "Swapped ports show only with each element cabled to its own receiver, the nth to the nth."
            yield Check("Port order", "-", "skipped", note)
        level, port = self._worst(20 * np.log10(np.abs(response.image) + 1e-10))
        note = f"{port} has a large IQ imbalance. tbmimo calibrate corrects it."
        if self._plan.ramps is None:
            figure = f"{level:.0f} dB" if response.image.any() else "none seen"
            yield graded("IQ image", figure, level, IMAGE_DB, "dB", note)
        yield from self._stability(response)

    def _stability(self, response: Response) -> Iterator[Check]:
        """How each path's phase moves from CPI to CPI, beyond its noise and what all paths share."""
        peaks, count = response.peaks, len(response.peaks)
        mean = peaks.mean(axis=0)
        noise_rad2 = response.noise * count / (2 * np.abs(mean) ** 2 + 1e-30)
        measurable = noise_rad2 < np.radians(MEASURABLE_DEG) ** 2
        measurable[:, self._bench.shape[2] :] = False
        if not measurable.any():
            yield Check("Phase stability", "-", "FAIL", "No path holds a steady phase above the noise.")
            return
        # Noise is taken off with a margin for the scatter of so few CPIs.
        excess = np.var(np.angle(peaks * mean.conj()), axis=0) - noise_rad2 * (1 + 5 * np.sqrt(2 / count))
        wander_deg = np.degrees(np.sqrt(np.maximum(excess, 0))) * measurable
        element, row = np.unravel_index(np.argmax(wander_deg), wander_deg.shape)
        path = f"TX port {self._wiring.tx_ports[element]} to RX port {self._wiring.rx_ports[row]}"
        note = f"The phase from {path} wanders. Keep the scene still, and let the board warm up."
        yield graded(
            "Phase stability",
            f"{wander_deg.max():.2f} deg rms",
            wander_deg.max(),
            WANDER_DEG,
            "deg rms",
            note,
        )
        if self._plan.ramps is not None:
            return  # Bursts need share no phase.
        drift_deg = float(np.median(np.abs(np.diff(response.common_deg))))
        note = "The phase that all paths share drifts. It is tracked in each CPI, but check the clock."
        yield graded(
            "Common drift", f"{drift_deg:.2f} deg per CPI", drift_deg, DRIFT_DEG_PER_CPI, "deg per CPI", note
        )

    def _full_drive(self) -> Iterator[Check]:
        self._send(element_weights(self._bench))
        levels, found = [], 0
        for _ in range(self._cpis):
            capture = self._capture()
            pulses = cut_pulses(capture.samples, self._plan, self._has_reference)
            self._flags.update(set(pulses.flags) - {*capture.flags})
            levels.append(levels_dbfs(capture.samples))
            found += Flag.UNALIGNED not in (*pulses.flags, *capture.flags)
        level, port = self._worst(np.max(levels, axis=0))
        clipping = "; ".join(ports.clipping_ports(np.max(levels, axis=0), self._wiring))
        note = f"{clipping}." if clipping else f"{port} is close to clipping. Lower the gains."
        yield graded("Clipping headroom", f"{-level:z.1f} dB", level, PEAK_DBFS, "dBFS at the peak", note)
        note = f"Not every CPI could be aligned: {self._missing_marker()}."
        yield graded(
            "Alignment", f"{found} of {self._cpis} CPIs", self._cpis - found, (0, 0), "CPIs missed", note
        )

    def _orthogonality(self) -> Iterator[Check]:
        """Send one waveform in one slot, and see how much of it comes out as any other."""
        weights = element_weights(self._bench)
        slot, waveform = np.unravel_index(np.argmax(np.abs(weights).sum(axis=0)), weights.shape[1:])
        alone = np.zeros_like(weights)
        alone[:, slot, waveform] = weights[:, slot, waveform]
        self._send(alone)
        capture = self._capture()
        pulses = cut_pulses(capture.samples, self._plan, self._has_reference)
        if weights[0].size == 1 or pulses.flags or Flag.LOST_SAMPLES in capture.flags:
            reason = (
                "There is only one waveform."
                if weights[0].size == 1
                else ("It needs an aligned capture with no lost samples.")
            )
            yield Check("Orthogonality", "-", "skipped", reason)
            return
        matched = MatchedFilter.of_plan(self._plan, gate_lags(self._bench.config))
        gates = matched(pulses.bodies.first(self._bench.shape[2]), pulses.phase_ramp)
        power = np.mean(np.abs(gates.mean(axis=-1)) ** 2, axis=-1)
        own = power[:, slot, waveform].max()
        power[:, slot, waveform] = 0
        noise = np.median(np.var(gates, axis=-1)) / gates.shape[-1]
        beyond = max(power.max() - 10 * noise, 0) / own
        figure = f"crosstalk {in_db(power.max() / own)}" + (", the noise" if not beyond else "")
        note = (
            "Waveforms mix: one that was sent alone shows in the others. Look for clipping, IQ imbalance, "
            "or strong echoes beyond range.max_m."
        )
        yield graded("Orthogonality", figure, 10 * np.log10(beyond + 1e-20), CROSSTALK_DB, "dB", note)

    def _mute(self) -> Iterator[Check]:
        self._send(element_weights(self._bench))
        self._radio.mute()
        captures = [self._capture().samples for _ in range(self._cpis)]
        self.heard = listen(
            [samples[: self._bench.shape[2]] for samples in captures], self._plan.sample_rate_hz
        )
        yield interference(self.heard)
        if self._noise is None:
            yield Check("Mute", "read back", "warn", "With no noise floor, the receivers cannot confirm it.")
            return
        rise, port = self._worst(10 * np.log10(noise_power(captures, self._plan.period) / self._noise))
        note = f"{port} still hears a signal after the mute. THE TRANSMITTER MAY BE ON: power the board off."
        yield graded(
            "Mute", f"read back; {rise:+z.1f} dB on the noise floor", rise, AFTER_MUTE_DB, "dB", note
        )

    def _link(self, rebooted: bool) -> Check:
        gaps, lost = self._flags[Flag.GAP], self._flags[Flag.LOST_SAMPLES]
        faults = {
            "The board rebooted. Check its power supply.": rebooted,
            "The link dropped, hung or gave a short read, and was reopened. Check the cable.": gaps,
            "Samples were lost to an overflow. Lower the sample rate or timing.pulses.": lost,
        }
        figure = f"{self._captures} captures, {gaps} gaps, {lost} with lost samples"
        note = " ".join(text for text in faults if faults[text])
        return Check(LAST_CHECK, figure, "FAIL" if note else "pass", note, ("", "0 faults"))
