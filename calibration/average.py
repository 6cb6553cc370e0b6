"""The mean pulse of many captures, each brought to one origin of time and phase."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy import fft

from tbmimo.dsp.chain.pulses import Pulses
from tbmimo.dsp.chain.timebase import cut_pulses, levels_dbfs
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.flags import Flag
from tbmimo.model.plan import PulsePlan
from tbmimo.model.protocols import Radio

#: Captures count alike up to a 16-bit converter's step, as a power, however little noise they have.
MIN_NOISE = 2.0**-30


class Average:
    """Captures are weighted by their precision, so one that a burst covers hardly counts."""

    def __init__(
        self, plan: PulsePlan, has_reference: bool, anchor: ComplexArray | None, image: ComplexArray
    ) -> None:
        self._plan, self._has_reference, self._image = plan, has_reference, image
        #: The marker as the first good capture had it, unless it was given.
        self.anchor = anchor
        #: The phase that each good capture had, relative to it.
        self.common: list[float] = []
        #: How many captures had each flag. Those that were unaligned or lost samples are left out.
        self.flags = Counter[Flag]()
        self.dc: ComplexArray = np.zeros(len(image), complex)
        self.levels_dbfs: RealArray = np.full(len(image), -np.inf)
        self._sums = np.zeros((2, len(image), plan.slots, plan.body), complex)
        self._weights = np.zeros(2)
        self._noises: list[RealArray] = []
        self._blanked: list[float] = []
        #: Of each capture's strongest spur: its power on the row where it is largest, and its frequency.
        self._spurs: list[tuple[float, float]] = []

    def of(self, radio: Radio, samples: int, captures: int) -> Iterator[ComplexArray]:
        """Take the captures, and yield the mean bodies (rows, slots, P) of each good one."""
        for index in range(captures):
            capture = radio.capture(samples)
            self.levels_dbfs = np.maximum(self.levels_dbfs, levels_dbfs(capture.samples))
            pulses = cut_pulses(
                capture.samples, self._plan, self._has_reference, self.anchor, image=self._image
            )
            found, self.dc = {*capture.flags, *pulses.flags}, pulses.interference.spurs.dc
            self.flags.update(found)
            if not found & {Flag.UNALIGNED, Flag.LOST_SAMPLES}:
                yield self._added(pulses, half=2 * index // captures)

    def _added(self, pulses: Pulses, half: int) -> ComplexArray:
        if self.anchor is None:
            self.anchor = pulses.alignment.gains
        self.common.append(float(np.angle(np.vdot(self.anchor, pulses.alignment.gains))))
        bodies = np.asarray(fft.ifft(fft.fft(pulses.mean_bodies().astype(complex)) * pulses.phase_ramp))
        weight = np.sum(~pulses.blanked) / (pulses.loudness + MIN_NOISE)
        self._sums[half] += weight * bodies
        self._weights[half] += weight
        self._noises.append(pulses.interference.noise)
        self._blanked.append(float(pulses.blanked.mean()))
        if len((spurs := pulses.interference.spurs).cycles):
            self._spurs.append((np.max(np.abs(spurs.amplitudes[:, 0]) ** 2), spurs.cycles[0]))
        return bodies

    @property
    def is_whole(self) -> bool:
        """Whether both halves have a good capture."""
        return bool(self._weights.all())

    @property
    def halves(self) -> ComplexArray:
        """(2, rows, slots, P): the means of the earlier and of the later captures."""
        return np.asarray(self._sums / np.maximum(self._weights, 1e-300)[:, None, None, None])

    @property
    def noise(self) -> RealArray:
        """Each row's power in a sample of a typical capture."""
        return np.median(self._noises, axis=0) if self._noises else np.zeros(len(self.dc))

    @property
    def heard(self) -> str:
        """The interference, in words."""
        words = []
        if 2 * len(self._spurs) > len(self._noises):
            power, cycles = np.median(self._spurs, axis=0)
            offset_mhz = cycles * self._plan.sample_rate_hz / 1e6
            words.append(f"a spur of {10 * np.log10(power):.0f} dBFS at {offset_mhz:+.4g} MHz, subtracted")
        if any(self._blanked):
            words.append(f"bursts in {np.mean(self._blanked):.0%} of the pulses, blanked")
        if count := self.flags[Flag.INTERFERENCE]:
            words.append(f"{count} captures disturbed throughout")
        return "; ".join(words)
