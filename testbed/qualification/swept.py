"""The qualification of an FMCW radar: its ramps, their timing and its transmit switch."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from tbmimo.calibration.switch import UNCLEAR, observe_switch
from tbmimo.dsp.chain.chirps import OVER_NOISE, chirp_spectra, profiles_of, tone_drive
from tbmimo.dsp.chain.schedule import gate_lags
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.patches import PATCHES, patches_of
from tbmimo.model.ramps import FRAME_STEP, tone
from tbmimo.qualification.check import Check, graded
from tbmimo.qualification.comb import Levels
from tbmimo.qualification.effects import Effects
from tbmimo.qualification.procedure import Qualification

#: How far the ramps may creep against the samples, in samples a ramp. A frame that is one tick of the engine
#: off gives 0.5. A tenth gives an echo from 10 m a false speed of 0.08 m/s.
CREEP_SAMPLES = (0.1, 0.25)
#: While the carrier sweeps, what a receiver hears varies by at least this share of its power. Leakage by
#: a path of 1 cm alone gives that much over 500 MHz.
MIN_SWEPT_SHARE = 1e-3


class SweptEffects(Effects):
    def _levels(self) -> Levels:
        """Those of the strongest echo, as one band."""
        plan = self._header.plan
        assert plan is not None
        self._radio.transmit(tone_drive(self._header.bench, plan))
        spectra, _ = chirp_spectra(self._capture().samples, plan)
        power = np.abs(profiles_of(spectra, plan)) ** 2
        peaks = power[..., np.arange(-2, gate_lags(self._config)[-1])].mean(axis=1).max(axis=-1)
        return Levels(peaks.T[..., None], np.median(power, axis=(1, 3)).T[..., None] / np.log(2))

    def _hear(self, patches: tuple[int, ...] | None) -> None:
        if self._config.radio.steer_deg is None:
            super()._hear(patches)
        else:
            self._radio.steer(None if patches is None else np.isin(range(PATCHES), patches).astype(complex))

    def _turns(self) -> list[list[int]]:
        steered = self._config.radio.steer_deg is not None
        return patches_of(self._config).T.tolist() if steered else super()._turns()


class SweptQualification(Qualification):
    def _steps(self) -> dict[str, Callable[[], Iterator[Check]]]:
        effects = SweptEffects(self._radio, self._header, self._capture)
        return {
            "Noise floor": self._silence,
            "Ports": self._probe,
            "Clipping headroom": self._full_drive,
            "Ramp": self._ramp,
            "Switch": self._switch,
            "Gain steps": effects.gain_steps,
            "Patches": effects.patches,
            "Mute": self._mute,
        }

    def _send(self, weights: ComplexArray) -> None:
        self._radio.transmit(tone_drive(self._bench, self._plan))

    def _ramp(self) -> Iterator[Check]:
        """From one port, so that the switch plays no part."""
        plan, ramps = self._plan, self._plan.ramps
        assert ramps is not None
        self._radio.transmit(tone_drive(self._bench, plan, only=0))
        samples = self._capture().samples
        frames = samples.reshape(len(samples), -1, plan.slot)
        length = int(ramps.ramp_s * plan.sample_rate_hz) // FRAME_STEP * FRAME_STEP
        ramp = frames[..., length // FRAME_STEP // 10 * FRAME_STEP :][
            ..., : length // FRAME_STEP * 4 // 5 * FRAME_STEP
        ]
        # The mean over whole cycles of the tone holds neither the DC offset nor the tone's image.
        cycles = (ramp * tone(ramp.shape[-1]).conj()).reshape(*ramp.shape[:2], -1, FRAME_STEP).mean(axis=-1)
        cycles = (
            cycles.astype(complex)
            * np.exp(-1j * np.angle(np.sum(cycles * cycles[:, :1].conj(), axis=(0, 2))))[:, None]
        )
        mean = cycles.mean(axis=1)
        noise = float(np.mean(np.var(cycles, axis=1))) / cycles.shape[1]
        varying, power = float(np.mean(np.var(mean, axis=-1))) - noise, float(np.mean(np.abs(mean) ** 2))
        if MIN_SWEPT_SHARE * power < noise / np.sqrt(mean.size) * np.sqrt(OVER_NOISE) and varying < noise:
            yield Check("Ramp", "-", "skipped", "No receiver hears enough to tell. Raise the gains.")
            return
        if varying < MIN_SWEPT_SHARE * power:
            note = "Nothing has a beat, so the carrier does not sweep. Check the ribbon cable to the Pluto."
            yield Check("Ramp", "no beat", "FAIL", note)
            return
        yield Check("Ramp", "echoes have beats", "pass")
        yield self._creep(cycles)

    def _creep(self, cycles: ComplexArray) -> Check:
        """How the beats (rows, ramps, time) shift from the first half of the ramps to the second.

        The strongest echo cannot tell a shift from a turn, so the shift shows in the others.
        """
        count, mean = cycles.shape[1] // 2, cycles.mean(axis=1)
        changes = (cycles[:, count : 2 * count] - cycles[:, :count]).swapaxes(0, 1).reshape(count, -1) / count
        model = np.stack([np.gradient(mean, axis=-1) / FRAME_STEP, 1j * mean]).reshape(2, -1)
        creeps = np.linalg.lstsq(np.ascontiguousarray(model).view(float).T, changes.view(float).T)[0][0]
        creep, error = abs(float(creeps.mean())), float(creeps.std()) / np.sqrt(max(count - 1, 1))
        if count < 4 or 3 * error > CREEP_SAMPLES[1]:
            return Check("Ramp timing", "-", "skipped", "It needs a strong, still echo beside the leakage.")
        note = "The ramps creep against the samples, so still things would seem to move. Report this."
        return graded(
            "Ramp timing",
            f"{creep:.2f} samples a ramp",
            creep - 3 * error,
            CREEP_SAMPLES,
            "samples a ramp",
            note,
        )

    def _switch(self) -> Iterator[Check]:
        """With the software switch in use, the hardware's is still tried, and cannot fail the bench."""
        radio = self._bench.config.radio
        if self._plan.slots != 2 or self._radio.info.board != "phaser":
            return
        in_use = radio.tx_switch != "software"
        tried = radio if in_use else radio.model_copy(update={"tx_switch": "hardware"})
        try:
            self._radio.adjust(tried)
            seen = observe_switch(self._radio, self._header)
        finally:
            self._radio.adjust(radio)
        if not seen.elements:
            yield Check("Switch rate", "-", "warn" if in_use else "skipped", UNCLEAR)
            return
        remedy = seen.remedy(tried.tx_switch)
        checks = [graded("Switch rate", seen.rate, not seen.alternates, (0, 0), "faults", remedy)]
        if seen.alternates:
            order = "as configured" if seen.is_right else "reversed"
            checks.append(graded("Switch order", order, not seen.is_right, (0, 0), "faults", remedy))
        for check in checks:
            unused = replace(check, verdict="skipped", note=f"The software switch is in use. {check.note}")
            yield check if in_use or check.verdict == "pass" else unused
