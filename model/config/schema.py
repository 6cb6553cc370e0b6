"""The whole bench config."""

from typing import Literal, Self

from pydantic import model_validator

from tbmimo.model.config.array import ArrayConfig, BeamspaceConfig
from tbmimo.model.config.fields import Hertz, Section
from tbmimo.model.config.radio import RadioConfig
from tbmimo.model.config.scene import SceneConfig
from tbmimo.model.config.signal import RangeConfig, TimingConfig, WaveformConfig


class BenchConfig(Section):
    format_version: Literal[1] = 1
    carrier_hz: Hertz | None = None
    array: ArrayConfig
    beamspace: BeamspaceConfig = BeamspaceConfig()
    timing: TimingConfig = TimingConfig()
    waveform: WaveformConfig = WaveformConfig()
    range: RangeConfig = RangeConfig()
    radio: RadioConfig = RadioConfig()
    scene: SceneConfig = SceneConfig()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.carrier_hz is None and self.array.unit != "wavelength":
            raise ValueError(f"positions in {self.array.unit} need carrier_hz; add it")
        return self
