"""The whole bench config."""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import field_validator, model_validator

from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS
from tbmimo.model.config.array import MAX_POSITIONS, ArrayConfig, BeamspaceConfig, points
from tbmimo.model.config.fields import CarrierHertz, Section
from tbmimo.model.config.radio import RadioConfig
from tbmimo.model.config.scene import SceneConfig
from tbmimo.model.config.signal import (
    CalibrationConfig,
    DetectionConfig,
    RangeConfig,
    SnapshotConfig,
    TimingConfig,
    TracksConfig,
    WaveformConfig,
)

#: The most that one CPI may hold, in a config, an import or a recording.
MAX_CPI_BYTES = 2**30
MAX_PRI_S = 1.0
MAX_SCATTERERS = 1000
MAX_SPAN_WAVELENGTHS = 10_000


class BenchConfig(Section):
    format_version: Literal[1] = 1
    carrier_hz: CarrierHertz | None = None
    array: ArrayConfig
    beamspace: BeamspaceConfig = BeamspaceConfig()
    timing: TimingConfig = TimingConfig()
    waveform: WaveformConfig = WaveformConfig()
    range: RangeConfig = RangeConfig()
    snapshots: SnapshotConfig = SnapshotConfig()
    detection: DetectionConfig = DetectionConfig()
    tracks: TracksConfig = TracksConfig()
    radio: RadioConfig = RadioConfig()
    calibration: CalibrationConfig = CalibrationConfig()
    scene: SceneConfig = SceneConfig()

    @field_validator("timing")
    @classmethod
    def _check_pri(cls, timing: TimingConfig) -> TimingConfig:
        if (pri_s := timing.pri_s) is not None and pri_s > MAX_PRI_S:
            raise ValueError(
                f"pri_s is {pri_s:g} s; the limit is {MAX_PRI_S:g} s. Did you mean {pri_s:g} us?"
            )
        return timing

    @model_validator(mode="after")
    def _check(self) -> Self:
        if problems := list(self._problems()):
            raise ValueError("\n".join(problems))
        return self

    def _problems(self) -> Iterator[str]:
        """What is wrong across sections. Each names its key first, which gives the message its line."""
        array = self.array
        if max(len(self.scene.targets), len(self.scene.clutter)) > MAX_SCATTERERS:
            yield f"scene is past the limit of {MAX_SCATTERERS} targets and as much clutter; list fewer"
        if self.carrier_hz is None and array.unit != "wavelength":
            yield f"array.unit is {array.unit}, which needs carrier_hz; add it"
            return
        groups = {name: points(getattr(array, name)) for name in MAX_POSITIONS}
        for name, rows in groups.items():
            span = np.ptp(rows, axis=0).max() * self.wavelengths_per_unit
            if span > MAX_SPAN_WAVELENGTHS:
                yield (
                    f"array.{name} spans {span:.3g} wavelengths, and the limit is {MAX_SPAN_WAVELENGTHS}; "
                    "check array.unit"
                )
        size_bytes = 16 * self.timing.slow_samples * len(groups["origins"]) * len(groups["rx"])
        if size_bytes > MAX_CPI_BYTES:
            key = "captures" if self.timing.captures > 1 else "pulses"
            yield f"timing.{key} takes one CPI past the limit of {MAX_CPI_BYTES // 2**30} GiB; use fewer"

    @property
    def wavelengths_per_unit(self) -> float:
        """The size of `array.unit`."""
        if self.array.unit == "wavelength" or self.carrier_hz is None:
            return 1.0
        return {"m": 1.0, "cm": 1e-2, "mm": 1e-3}[self.array.unit] * self.carrier_hz / SPEED_OF_LIGHT_MPS
