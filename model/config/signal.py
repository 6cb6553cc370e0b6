"""The sections from `timing` to `calibration`: what is sent, and what is made of its echoes."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tbmimo.model.arrays import RealArray
from tbmimo.model.config.fields import (
    CarrierHertz,
    Count,
    Decibels,
    Degrees,
    Hertz,
    HertzPerSecond,
    Metres,
    MetresPerSecond,
    Number,
    Seconds,
    Section,
)
from tbmimo.model.timing import Multiplexing

#: Even an ionosonde sweeps faster. A smaller number is one in MHz/us.
MIN_SLOPE_HZ_PER_S = 1e4

#: The transmitter stays on between captures. This also catches milliseconds typed without their unit.
MAX_INTERVAL_S = 5.0


class TimingConfig(Section):
    multiplexing: Multiplexing = "simultaneous"
    #: None: as short as the waveforms allow.
    pri_s: Seconds | None = None
    #: In each capture.
    pulses: Count = 32
    #: In each CPI. Above 1, each gives one slow-time sample.
    captures: Annotated[Count, Field(le=4096)] = 1
    #: None: as fast as the radio delivers.
    capture_interval_s: Annotated[Seconds, Field(le=MAX_INTERVAL_S)] | None = None

    @property
    def slow_samples(self) -> int:
        """Q, for captures and simulations. Imported data has its own."""
        return self.captures if self.captures > 1 else self.pulses


class WaveformConfig(Section):
    kind: Literal["zadoff-chu", "tones", "lfm", "fmcw", "custom"] = "zadoff-chu"
    #: For `custom`, which it implies: the path of a file that holds the waveforms, or `GIVEN`.
    sequences: str | None = None
    #: Samples in the matched part of a pulse. None: enough for the range window.
    samples: Annotated[Count, Field(ge=16)] | None = None
    #: The occupied share of the sample rate.
    bandwidth: Annotated[Number, Field(ge=0.1, le=0.9)] = 0.8
    #: How far the largest sample on any DAC stays below full scale.
    headroom_db: Annotated[Decibels, Field(ge=0, le=60)] = 3.0
    #: For `fmcw` on a radio: how far a ramp rises, and how long it takes. None: 500 MHz, and 300 us.
    sweep_hz: Annotated[CarrierHertz, Field(le=1e10)] | None = None
    ramp_s: Annotated[Seconds, Field(le=0.1)] | None = None
    #: For `fmcw`. Negative for a chirp that falls.
    slope_hz_per_s: HertzPerSecond | None = None
    #: For `fmcw`: the sign of an echo's beat frequency. None: positive, and phases are left as they are.
    beat_sign: Literal[1, -1] | None = None

    @model_validator(mode="before")
    @classmethod
    def _imply_kind(cls, keys: Any) -> Any:
        return {"kind": "custom"} | keys if isinstance(keys, dict) and keys.get("sequences") else keys

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "custom" and self.sequences is None:
            raise ValueError("kind: custom needs sequences, the file that holds the waveforms; add it")
        if self.kind != "custom" and self.sequences is not None:
            raise ValueError(f"sequences takes the place of kind: {self.kind}; remove one of them")
        slope = self.slope_hz_per_s
        if slope is not None and self.kind != "fmcw":
            raise ValueError("slope_hz_per_s is for dechirped samples; add kind: fmcw")
        if (self.sweep_hz or self.ramp_s) and self.kind != "fmcw":
            raise ValueError("sweep_hz and ramp_s are for FMCW; add kind: fmcw")
        if slope is not None and abs(slope) < MIN_SLOPE_HZ_PER_S:
            raise ValueError(f"slope_hz_per_s is too small and has no unit. Did you mean {slope:g} MHz/us?")
        return self


class SnapshotConfig(Section):
    """The band of receive-only data, from which each emitter's own wavelength follows."""

    #: None: every emitter is taken to lie at `carrier_hz`.
    rate_hz: Hertz | None = None
    #: The frequency that lies at zero in the samples. None: `carrier_hz`.
    centre_hz: CarrierHertz | None = None


class RangeConfig(Section):
    min_m: Metres = 0.0
    #: None: 150 m, or 64 samples where that is less; further if the scene needs it.
    max_m: Metres | None = None
    #: The spacing of imported gates, the first of which lies at `min_m`. None: their ranges are not known.
    gate_m: Annotated[Metres, Field(gt=0)] | None = None
    #: The chance that noise alone marks any gate of a CPI as occupied.
    false_alarm: Annotated[Number, Field(gt=0, lt=1)] = 1e-3

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.max_m is not None and self.max_m < self.min_m:
            raise ValueError("max_m is below min_m; swap them")
        return self

    def imported_ranges_m(self, gates: int) -> RealArray:
        """The range of each of so many imported gates; NaN without `gate_m`."""
        return self.min_m + (self.gate_m or np.nan) * np.arange(gates)


class DetectionConfig(Section):
    #: Remove what stands still during the CPI.
    moving_only: bool = False


class TracksConfig(Section):
    """What is tracked. The defaults are a walking person's."""

    #: By how much its speed changes in a second, rms.
    acceleration_mps2: Annotated[Number, Field(gt=0, le=1e4)] = 0.5
    #: The width over which the centre of its echo wanders.
    size_m: Annotated[Metres, Field(gt=0)] = 0.6
    #: How far the speed of its echo strays from its own, rms, as limbs swing.
    sway_mps: Annotated[MetresPerSecond, Field(gt=0)] = 0.25
    #: How long a track lives on without a detection.
    coast_s: Seconds = 2.5


class CalibrationConfig(Section):
    #: An older calibration is refused.
    max_age_s: Seconds = 86400.0
    #: Each channel's rms errors, where you know them. None: the calibration's, or else the assumed ones.
    phase_std_deg: Annotated[Degrees, Field(ge=0, le=60)] | None = None
    gain_std_db: Annotated[Decibels, Field(ge=0, le=10)] | None = None
