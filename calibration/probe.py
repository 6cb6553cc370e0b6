"""Measuring the response from each transmit element to each receive port, one element at a time."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from tbmimo.calibration.average import Average
from tbmimo.calibration.images import receive_images
from tbmimo.dsp.chain.chirps import tone_drive
from tbmimo.dsp.chain.drive import (
    drive_scale,
    element_weights,
    finish_drive,
    marker_row,
    peak_amplitude,
    pulse_train,
)
from tbmimo.dsp.chain.matched_filter import MatchedFilter
from tbmimo.dsp.chain.schedule import GUARD, shortest_slot, whole_period
from tbmimo.dsp.chain.timebase import cut_pulses
from tbmimo.dsp.chain.waveforms import zadoff_chu
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.flags import Flag
from tbmimo.model.header import Header
from tbmimo.model.protocols import Radio
from tbmimo.model.wiring import wiring_of

#: By default the noise left in a response is this far below that of one CPI's tensor.
NOISE_SHARE = 0.05
MIN_CPIS, MAX_CPIS = 8, 200
#: IQ imbalance is measured on so many captures.
IMAGE_CAPTURES = 6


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
    #: (rows,): the noise power in a sample of a typical capture.
    sample_noise: RealArray
    #: The interference that was taken out, in words; empty if there was none.
    interference: str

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
        self._has_reference = wiring_of(bench.config).reference_row is not None
        self._receivers = bench.shape[2]
        #: The lags that can hold an echo. A beat's image lies beyond them, and turns as no echo does.
        self.echo_lags = np.arange(plan.body) if plan.ramps is None else np.arange(-GUARD, plan.max_delay)
        if plan.ramps is not None:
            # Ramps already leave one element at a time.
            self.plan, self._drive, self._scale = plan, tone_drive(bench, plan), peak_amplitude(bench)
            self._filter = MatchedFilter(plan.waveforms, np.arange(plan.body))
            self._samples, self.cpis = (
                plan.capture_samples(bench.config.timing.pulses),
                round(1 / NOISE_SHARE),
            )
            return
        slots, slot = len(weights), shortest_slot(plan.body_start, plan.body, plan.max_delay)
        waveform = zadoff_chu(1, plan.body, bench.config.waveform.bandwidth)
        self.plan = replace(plan, period=whole_period(slots, slot), slots=slots, waveforms=waveform)
        pulses = pulse_train(self.plan, np.diag(self.in_use).astype(complex)[..., None])
        row = marker_row(bench) if marker_on is None else marker_on
        self._drive, self._scale = finish_drive(bench, self.plan, pulses, row), drive_scale(bench, pulses)
        self._filter = MatchedFilter(waveform, np.arange(plan.body))
        repeats = max(plan.capture_samples(bench.config.timing.pulses) // self.plan.period - 1, 1)
        self._samples = self.plan.capture_samples(repeats)
        # A tensor entry sums the noise of every element that its waveform leaves through.
        gain = (
            drive_scale(bench, pulse_train(plan, weights)) ** 2 * np.sum(np.abs(weights) ** 2, axis=0).max()
        )
        needed = bench.config.timing.pulses * gain / (NOISE_SHARE * repeats * self._scale**2)
        self.cpis = min(max(math.ceil(needed), MIN_CPIS), MAX_CPIS)

    def measure(
        self,
        radio: Radio,
        cpis: int | None = None,
        anchor: ComplexArray | None = None,
        image: ComplexArray | None = None,
    ) -> Response:
        """Transmit, average so many captures, and mute. Without `image`, a few more captures measure it."""
        tuning, peaks, where, flags = radio.info.tuning, [], None, Counter[Flag]()
        try:
            radio.transmit(self._drive)
            if image is None:
                image = self._image(radio, flags)
            average = Average(self.plan, self._has_reference, anchor, image)
            for bodies in average.of(radio, self._samples, cpis or self.cpis):
                values = self._lags(bodies)
                where = np.argmax(np.abs(values), axis=-1, keepdims=True) if where is None else where
                peaks.append(np.take_along_axis(values, where, axis=-1)[..., 0])
        finally:
            radio.mute()
        halves = np.array([self._lags(half) for half in average.halves], complex)
        return Response(
            halves,
            np.reshape(peaks, (-1, *halves.shape[1:3])),
            np.degrees(np.unwrap(average.common)),
            average.anchor if average.is_whole else None,
            image,
            average.dc,
            average.levels_dbfs,
            flags + average.flags,
            radio.info.tuning != tuning,
            average.noise,
            average.heard,
        )

    def _image(self, radio: Radio, flags: Counter[Flag]) -> ComplexArray:
        if self.plan.ramps is not None:
            return np.zeros(self._receivers, complex)  # A beat's image lies at a negative range.
        captures = []
        for _ in range(IMAGE_CAPTURES):
            capture = radio.capture(self._samples)
            pulses = cut_pulses(capture.samples, self.plan, self._has_reference)
            flags.update(capture.flags)
            if not pulses.flags:
                still, delay = pulses.mean_bodies(), pulses.phase_ramp / pulses.phase_ramp[0]
                captures.append((self._lags(still, delay).astype(complex), self._lags(still.conj(), delay)))
        return receive_images(captures) if captures else np.zeros(len(capture.samples), complex)

    def _lags(self, bodies: ComplexArray, phase_ramp: ComplexArray | None = None) -> ComplexArray:
        """(M, rows, P) of bodies (rows, slots, P), for elements sent at unit amplitude."""
        return np.moveaxis(self._filter(bodies[:, None], phase_ramp)[:, :, 0, :, 0], 0, -1) / self._scale


def probe_any_marker(radio: Radio, header: Header, cpis: int | None) -> Response:
    """Probe; with no reference, move the marker to a second element in case the first is dead."""
    probe = Probe(header)
    response, others = probe.measure(radio, cpis), np.flatnonzero(probe.in_use)[1:]
    if response.anchor is None and wiring_of(header.bench.config).reference_row is None and len(others):
        return Probe(header, int(others[0])).measure(radio, cpis)
    return response
