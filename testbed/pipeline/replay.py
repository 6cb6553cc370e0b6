"""Replay of a recording under another config or calibration than its own."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tbmimo.calibration.corrections import with_receivers_at
from tbmimo.dsp.chain.schedule import gate_lags
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench, with_weights
from tbmimo.model.calibration import Calibration
from tbmimo.model.capture import parted
from tbmimo.model.config.signal import WaveformConfig
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.protocols import Source
from tbmimo.pipeline.beams import Processors
from tbmimo.pipeline.processing import with_calibration
from tbmimo.recordings.reader import Recording


class Revised(Source):
    """Processes the raw IQ again where the range window or a radio's calibration changes."""

    def __init__(
        self, recording: Recording, bench: Bench | None, calibration: Calibration | None, gates: slice | None
    ) -> None:
        self._recording, recorded = recording, recording.header
        self.path, first = recording.path, next(iter(recording))
        revised = replace(recorded, bench=_revised_bench(recorded, bench))
        self.header = with_calibration(revised, calibration or recorded.calibration, first.time_s)
        self._processors = self._gain = self._range_m = None
        if (window := self.bench.config.range).gate_m is not None:
            positions = recording.gate_positions
            self._range_m = window.imported_ranges_m(max(positions) + 1)[positions]
        if recorded.plan is not None and (
            not np.array_equal(gate_lags(self.bench.config), gate_lags(recorded.bench.config))
            or (calibration is not None and (calibration.channel_gain is None or recorded.calibration))
        ):
            if first.raw is None:
                raise InputError(
                    f"Another range window or calibration needs raw IQ, and {recording.path} has none. "
                    "Capture with `raw`, or select recorded gates with `gates`."
                )
            if gates is not None:
                raise InputError(
                    "`gates` selects recorded gates. To process raw IQ again, set range.min_m and "
                    "range.max_m instead."
                )
            self._processors = Processors(self.header, sent_with=recorded)
        elif calibration is not None and calibration.channel_gain is not None:
            before = recorded.calibration.channel_gain if recorded.calibration else None
            self._gain = calibration.channel_gain / (1 if before is None else before)

    def __iter__(self) -> Iterator[Frame]:
        return map(self._revised, self._recording)

    def __len__(self) -> int:
        return len(self._recording)

    def __getitem__(self, index: int) -> Frame:
        return self._revised(self._recording[index])

    def close(self) -> None:
        self._recording.close()

    def _revised(self, frame: Frame) -> Frame:
        frame, bench = replace(frame, header=self.header), self.bench
        if frame.bench is not self._recording.bench:
            if self._gain is not None:
                raise InputError(
                    f"CPI {frame.cpi} was sent with another W0 than the calibration was made with. Select "
                    "the CPIs before it, or calibrate on the radio."
                )
            bench = with_weights(bench, frame.bench.weights)
        if self._processors is not None and frame.raw is not None:
            again = self._processors.sending(bench).frame(parted(frame.raw, frame.slow_time_s), frame.cpi)
            gap = (Flag.GAP,) if Flag.GAP in frame.flags and Flag.GAP not in again.flags else ()
            return replace(
                again, flags=again.flags + gap, truth=frame.truth, raw=frame.raw, header=self.header
            )
        if self._range_m is not None:
            frame = replace(frame, range_m=self._range_m)
        return replace(frame if self._gain is None else with_gains(frame, self._gain), bench=bench)


def with_gains(frame: Frame, channel_gain: ComplexArray) -> Frame:
    """The frame with the (S, K, N) gains of its channels taken out."""
    gates = (frame.gates / channel_gain[..., None]).astype(frame.gates.dtype)
    return replace(frame, gates=gates, flags=tuple(flag for flag in frame.flags if flag != Flag.UNCALIBRATED))


def _revised_bench(recorded: Header, given: Bench | None) -> Bench:
    """What was transmitted stays as recorded; the given config says where the antennas and targets were."""
    bench, calibration = recorded.bench, recorded.calibration
    if given is None:
        if calibration is not None and calibration.rx is not None and calibration.rx.offsets.any():
            return with_receivers_at(bench, calibration.conditions.receivers)
        return bench
    if given.shape != bench.shape or (
        recorded.origin != "import" and given.weights.shape != bench.weights.shape
    ):
        raise InputError(
            f"The config gives S, K, N = {given.shape}, but the recording has {bench.shape}. "
            "Leave out `config`: a recording holds its own."
        )
    if recorded.origin == "import" and recorded.plan is None:
        return _as_imported(bench, given)
    window = given.config.range
    if window.gate_m is not None:
        raise InputError("range.gate_m is for imported tensors, and this recording holds none. Remove it.")
    if window.max_m is None:
        window = window.model_copy(update={"max_m": bench.config.range.max_m})
    sections = {name: getattr(given.config, name) for name in ("array", "beamspace", "calibration")}
    # A config that is silent on these leaves them as they were recorded.
    sections |= {
        name: getattr(given.config, name) for name in {"detection", "tracks"} & given.config.model_fields_set
    }
    config = bench.config.model_copy(update=sections | {"range": window})
    if recorded.plan is not None and gate_lags(config)[-1] > recorded.plan.max_delay:
        raise InputError(
            f"range.max_m is {window.max_m:g}, but the recorded pulses stay orthogonal only out to "
            f"{bench.config.range.max_m:g} m. Lower it."
        )
    return replace(Bench.from_config(config, bench.weights, bench.waveforms), timing=bench.timing)


def _as_imported(imported: Bench, given: Bench) -> Bench:
    """The given bench, with what the import learnt from its file or worked out from its chirps."""
    old, new = imported.config, given.config
    is_fmcw = old.waveform.kind == "fmcw"
    kept: dict[str, object] = {}
    if old.range.gate_m is not None and (new.range.gate_m is None or is_fmcw):
        kept["range"] = new.range.model_copy(update=old.range.model_dump(include={"min_m", "gate_m"}))
    if is_fmcw:
        if new.waveform.slope_hz_per_s is not None and not _same_chirp(old.waveform, new.waveform):
            raise InputError("The gates were made with another slope or beat_sign. Import the samples again.")
        timing = old.timing.model_copy(update=new.timing.model_dump(exclude_unset=True))
        kept |= {"waveform": old.waveform, "radio": old.radio, "timing": timing}
    if is_fmcw or old.snapshots.rate_hz is not None:
        kept["carrier_hz"] = new.carrier_hz or old.carrier_hz
    if old.snapshots.rate_hz is not None and new.snapshots.rate_hz is None:
        kept["snapshots"] = old.snapshots
    return Bench.from_config(new.model_copy(update=kept), given.weights, given.waveforms) if kept else given


def _same_chirp(old: WaveformConfig, new: WaveformConfig) -> bool:
    """To the three figures that a slope is usually typed with."""
    slopes = old.slope_hz_per_s or 0, new.slope_hz_per_s or 0
    return new.beat_sign in (None, old.beat_sign) and math.isclose(*slopes, rel_tol=0.01)
