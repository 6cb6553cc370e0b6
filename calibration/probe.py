"""Measuring the response from each transmit element to each receive port, one element at a time."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from tbmimo.dsp.chain.drive import drive_scale, element_weights, finish_drive, marker_row, pulse_train
from tbmimo.dsp.chain.matched_filter import MatchedFilter
from tbmimo.dsp.chain.schedule import shortest_slot, whole_period
from tbmimo.dsp.chain.timebase import Pulses, cut_pulses, levels_dbfs
from tbmimo.dsp.chain.waveforms import zadoff_chu
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.flags import Flag
from tbmimo.model.header import Header
from tbmimo.model.protocols import Radio
from tbmimo.model.wiring import wiring_of

#: By default the noise left in a response is this far below that of one CPI's tensor.
NOISE_SHARE = 0.05
FEWEST_CPIS, MOST_CPIS = 8, 200


@dataclass(frozen=True, eq=False)
class Response:
    """The matched filter's output at every circular lag, for elements sent at unit amplitude."""

    #: (2, M, rows, P): the means of the earlier and of the later captures.
    halves: ComplexArray
    #: (CPIs, M, rows): each capture's own value where the first one peaks.
    peaks: ComplexArray
    #: (CPIs,): the phase that all paths shared in each capture, which was taken out.
    common_deg: RealArray
    #: The marker on the rows that alignment used; None if it was never found.
    anchor: ComplexArray | None
    image: ComplexArray
    dc: ComplexArray
    levels_dbfs: RealArray
    #: How many captures had each flag. Those that were unaligned or lost samples are left out of the means.
    flags: Counter[Flag]
    retuned: bool

    @property
    def values(self) -> ComplexArray:
        return np.asarray(self.halves.mean(axis=0))

    @property
    def noise(self) -> float:
        """The variance of one entry of `values`, from the many lags where no echo drifts."""
        return float(np.median(np.abs(self.halves[0] - self.halves[1]) ** 2) / (4 * np.log(2)))


class Probe:
    """One period with a slot for each element, and otherwise the bench's own marker and pulse length."""

    def __init__(self, header: Header, marker_on: int | None = None) -> None:
        bench, plan = header.bench, header.plan
        assert plan is not None
        weights = element_weights(bench)
        #: The elements that the bench sends on. A disabled one is not probed either.
        self.in_use: BoolArray = np.asarray(weights.any(axis=(1, 2)))
        slots, slot = len(weights), shortest_slot(plan.body_start, plan.body, plan.max_delay)
        waveform = zadoff_chu(1, plan.body, bench.config.waveform.bandwidth)
        self.plan = replace(plan, period=whole_period(slots, slot), slots=slots, waveforms=waveform)
        pulses = pulse_train(self.plan, np.diag(self.in_use).astype(complex)[..., None])
        row = marker_row(bench) if marker_on is None else marker_on
        self._drive, self._scale = finish_drive(bench, self.plan, pulses, row), drive_scale(bench, pulses)
        self._has_reference = wiring_of(bench.config).reference_row is not None
        self._filter = MatchedFilter(waveform, np.arange(plan.body))
        repeats = max(plan.capture_samples(bench.config.timing.pulses) // self.plan.period - 1, 1)
        self._samples = self.plan.capture_samples(repeats)
        # A tensor entry sums the noise of every element that its waveform leaves through.
        gain = (
            drive_scale(bench, pulse_train(plan, weights)) ** 2 * np.sum(np.abs(weights) ** 2, axis=0).max()
        )
        needed = bench.config.timing.pulses * gain / (NOISE_SHARE * repeats * self._scale**2)
        self.cpis = min(max(math.ceil(needed), FEWEST_CPIS), MOST_CPIS)

    def measure(
        self,
        radio: Radio,
        cpis: int | None = None,
        anchor: ComplexArray | None = None,
        image: ComplexArray | None = None,
    ) -> Response:
        """Transmit, average so many captures, and mute. Without `image`, one more capture measures it."""
        tuning, flags = radio.info.tuning, Counter[Flag]()
        try:
            radio.transmit(self._drive)
            if image is None:
                first = radio.capture(self._samples)
                flags.update(first.flags)
                image = self._image(cut_pulses(first.samples, self.plan, self._has_reference))
            response = self._average(radio, cpis or self.cpis, anchor, image, flags)
        finally:
            radio.mute()
        return replace(response, retuned=radio.info.tuning != tuning)

    def _average(
        self, radio: Radio, cpis: int, anchor: ComplexArray | None, image: ComplexArray, flags: Counter[Flag]
    ) -> Response:
        halves = np.zeros((2, self.plan.slots, len(image), self.plan.body), complex)
        counts, levels = np.zeros(2), np.full(len(image), -np.inf)
        peaks, common, where = [], [], None
        for index in range(cpis):
            capture = radio.capture(self._samples)
            levels = np.maximum(levels, levels_dbfs(capture.samples))
            pulses = cut_pulses(capture.samples, self.plan, self._has_reference, anchor, image=image)
            found = {*capture.flags, *pulses.flags}
            flags.update(found)
            if found & {Flag.UNALIGNED, Flag.LOST_SAMPLES}:
                continue
            if anchor is None:
                anchor = pulses.alignment.gains
            values = self._lags(pulses, mirrored=False) / self._scale
            where = np.argmax(np.abs(values), axis=-1, keepdims=True) if where is None else where
            peaks.append(np.take_along_axis(values, where, axis=-1)[..., 0])
            common.append(np.angle(np.vdot(anchor, pulses.alignment.gains)))
            halves[2 * index // cpis] += values
            counts[2 * index // cpis] += 1
        return Response(
            np.asarray(halves / np.maximum(counts, 1)[:, None, None, None], complex),
            np.reshape(peaks, (-1, *halves.shape[1:3])),
            np.degrees(np.unwrap(common)),
            anchor if counts.all() else None,
            image,
            pulses.dc,
            levels,
            flags,
            retuned=False,
        )

    def _lags(self, pulses: Pulses, mirrored: bool) -> ComplexArray:
        """(M, rows, P) of the static part of a capture, or of its complex conjugate."""
        bodies = pulses.bodies.mean(axis=1, keepdims=True) - pulses.dc[:, None, None, None]
        gates = self._filter(bodies.conj() if mirrored else bodies, pulses.turn)
        return np.moveaxis(gates[:, :, 0, :, 0], 0, -1)

    def _image(self, pulses: Pulses) -> ComplexArray:
        """Each row's IQ imbalance, or zero where it does not stand out of the noise.

        An echo gathers in a few lags, but its image spreads over all, in a pattern that the conjugate
        samples give. So the fit weighs each lag by how empty it is.
        """
        direct, mirror = (self._lags(pulses, mirrored).astype(complex) for mirrored in (False, True))
        image = np.zeros(direct.shape[1], complex)
        for _ in range(4):
            power = np.abs(direct - image[:, None] * mirror) ** 2
            nearby = sum(np.roll(power, shift, axis=-1) for shift in range(-4, 5)) / 9
            weights = 1 / (nearby + np.median(power, axis=(0, 2), keepdims=True) + 1e-30)
            information = np.sum(weights * np.abs(mirror) ** 2, axis=(0, 2)) + 1e-30
            image = np.sum(weights * mirror.conj() * direct, axis=(0, 2)) / information
        return np.where(pulses.alignment.found & (np.abs(image) ** 2 * information > 25), image, 0)


def probe_any_marker(radio: Radio, header: Header, cpis: int | None) -> Response:
    """Probe; with no reference, move the marker to a second element in case the first is dead."""
    probe = Probe(header)
    response, others = probe.measure(radio, cpis), np.flatnonzero(probe.in_use)[1:]
    if response.anchor is None and wiring_of(header.bench.config).reference_row is None and len(others):
        return Probe(header, int(others[0])).measure(radio, cpis)
    return response
