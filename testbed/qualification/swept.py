"""The qualification of an FMCW radar: its ramps, their timing and its transmit switch."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from tbmimo.calibration.switch import UNCLEAR, observe_switch
from tbmimo.dsp.chain.chirps import OVER_NOISE, chirp_spectra, profiles_of, tone_drive
from tbmimo.dsp.chain.schedule import gate_lags
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.patches import PATCHES, patches_of
from tbmimo.model.plan import PulsePlan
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
        self._radio.transmit(tone_drive(self._bench, self._plan, only=0))
        beats = _beats(self._capture().samples, self._plan)
        yield (sweeping := _sweeping(beats))
        if sweeping.verdict == "pass":
            yield _timing(beats)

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


def _beats(samples: ComplexArray, plan: PulsePlan) -> ComplexArray:
    """(rows, ramps, time): the middle of each ramp less the tone, with all ramps at the first one's phase.

    Each value is a mean over whole cycles of the tone, and so holds neither the DC offset nor the image.
    """
    assert plan.ramps is not None
    blocks = (samples * tone(samples.shape[1]).conj()).reshape(len(samples), -1, FRAME_STEP).mean(axis=-1)
    length = int(plan.ramps.ramp_s * plan.sample_rate_hz) // FRAME_STEP
    beats = blocks.reshape(len(samples), -1, plan.slot // FRAME_STEP)[..., length // 10 : length * 9 // 10]
    phases = np.angle(np.sum(beats * beats[:, :1].conj(), axis=(0, 2), dtype=complex))
    return np.asarray(beats * np.exp(-1j * phases)[:, None])


def _sweeping(beats: ComplexArray) -> Check:
    mean, noise = beats.mean(axis=1), float(np.var(beats, axis=1).mean()) / beats.shape[1]
    varying, least = np.var(mean, axis=-1).mean() - noise, MIN_SWEPT_SHARE * np.mean(np.abs(mean) ** 2)
    scatter = noise * np.sqrt(OVER_NOISE / mean.size)
    if varying > least + scatter:
        return Check("Ramp", "echoes have beats", "pass")
    if scatter > least:
        return Check("Ramp", "-", "skipped", "No receiver hears enough to tell. Raise the gains.")
    note = "No echo has a beat frequency, so the carrier does not sweep. Check the ribbon cable to the Pluto."
    return Check("Ramp", "no beat", "FAIL", note)


def _timing(beats: ComplexArray) -> Check:
    """How the beats shift from the first half of the ramps to the second.

    The strongest echo cannot tell a shift from a turn, so the shift shows in the others.
    """
    unseen = Check("Ramp timing", "-", "skipped", "It needs a strong, still echo beside the leakage.")
    count, mean = beats.shape[1] // 2, beats.mean(axis=1)
    if count < 4:
        return unseen
    changes = (beats[:, count : 2 * count] - beats[:, :count]).swapaxes(0, 1).reshape(count, -1) / count
    model = np.stack([np.gradient(mean, axis=-1) / FRAME_STEP, 1j * mean]).reshape(2, -1)
    creeps = np.linalg.lstsq(model.view(float).T, changes.view(float).T)[0][0]
    creep, doubt = abs(float(creeps.mean())), 3 * float(creeps.std(ddof=1)) / np.sqrt(count)
    if doubt > CREEP_SAMPLES[1]:
        return unseen
    note = (
        "The ramps creep against the sample clock, so still things would seem to move. No setting mends "
        "that: report it as a bug, with this output."
    )
    unit = "samples a ramp"
    return graded("Ramp timing", f"{creep:.2f} {unit}", creep - doubt, CREEP_SAMPLES, unit, note)
