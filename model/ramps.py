"""A live FMCW radar's ramps: what the driver, the simulator and the signal chain must agree on."""

import math
from dataclasses import dataclass

import numpy as np

from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, ComplexArray, IntArray
from tbmimo.model.config.array import points
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError

#: What the Phaser's owners use: the sweep, its length, and the wait before the next.
SWEEP_HZ, RAMP_S, REST_S = 500e6, 300e-6, 200e-6
#: The least wait, in which the synthesiser flies back and the transmit switch moves.
MIN_REST_S = 50e-6
#: The middle of each ramp that is used. The window then gives the first tenth, where it settles, under 4 %.
USED_SHARE = 0.9
#: The radio sends a tone this many cycles a sample from its carrier. That keeps its DC offset, its
#: oscillator's leakage and its images at negative ranges.
TONE_CYCLES = -1 / 8
#: The highest beat beyond the tone, in cycles a sample, that a transceiver's filters pass whole.
MAX_BEAT_CYCLES = 0.4 - abs(TONE_CYCLES)
#: A frame is a multiple of this: whole cycles of the tone, and whole words for the DMA.
FRAME_STEP = 16
MIN_SAMPLES = 128


@dataclass(frozen=True)
class Ramps:
    """Each frame begins with one rising ramp, centred on the carrier, from one transmit element."""

    sweep_hz: float
    ramp_s: float
    sample_rate_hz: float
    #: Samples from one ramp to the next.
    frame: int
    #: The samples that are used, padded with zeros to this many, give the gates.
    lags: int
    #: Whether the elements send whole bursts one after another, and not ramp by ramp.
    software_switch: bool = False

    @property
    def slope_hz_per_s(self) -> float:
        return self.sweep_hz / self.ramp_s

    @property
    def gate_m(self) -> float:
        return SPEED_OF_LIGHT_MPS * self.sample_rate_hz / (2 * self.slope_hz_per_s * self.lags)

    @property
    def max_delay(self) -> int:
        """The furthest gate that the receiver passes."""
        return math.floor(MAX_BEAT_CYCLES * self.lags)


def is_swept(config: BenchConfig) -> bool:
    """Whether the config has a radio sweep. Imported chirps say only their slope."""
    waveform = config.waveform
    if waveform.kind != "fmcw" or config.range.gate_m is not None:
        return False
    return config.radio.board != "sim" or waveform.sweep_hz is not None


def ramps_of(config: BenchConfig) -> Ramps:
    """The ramps that a config asks for. One lasts whole microseconds, as the Phaser's synthesiser needs."""
    waveform, rate_hz, elements = (
        config.waveform,
        config.radio.sample_rate_hz,
        len(points(config.array.origins)),
    )
    sweep_hz, slope = waveform.sweep_hz or SWEEP_HZ, waveform.slope_hz_per_s
    if slope is not None and waveform.sweep_hz is None and waveform.ramp_s is not None:
        sweep_hz = slope * waveform.ramp_s
    ramp_s = round(waveform.ramp_s or (RAMP_S if slope is None else sweep_hz / slope), 6)
    if slope is not None and not (slope > 0 and math.isclose(sweep_hz, slope * ramp_s, rel_tol=0.01)):
        raise InputError(
            f"waveform.slope_hz_per_s is {slope:g}, which a rising ramp of {sweep_hz / 1e6:g} MHz in whole "
            "microseconds does not have. Give waveform.sweep_hz and waveform.ramp_s, and leave the slope out."
        )
    if (used := USED_SHARE * ramp_s * rate_hz) < MIN_SAMPLES:
        raise InputError(
            f"A ramp of {1e6 * ramp_s:g} us gives {used:.0f} samples, and needs {MIN_SAMPLES}. "
            "Raise waveform.ramp_s or radio.sample_rate_hz."
        )
    # A period, a frame for each element, must suit `Radio.transmit`.
    step, pri_s = FRAME_STEP * (1 + elements % 2), config.timing.pri_s or elements * (ramp_s + REST_S)
    frame = round(pri_s / elements * rate_hz / step) * step
    if frame < (least := ramp_s * rate_hz + max(MIN_REST_S * rate_hz, 2 * FRAME_STEP)):
        raise InputError(
            f"timing.pri_s is {pri_s:g}, but {elements} ramps of {1e6 * ramp_s:g} us and the rest after each "
            f"need {elements * math.ceil(least / step) * step / rate_hz:.4g} s. Raise it, or leave it out."
        )
    software = config.radio.tx_switch == "software" and elements > 1
    return Ramps(sweep_hz, ramp_s, rate_hz, frame, _smooth_below(used / waveform.bandwidth), software)


def tone(samples: int) -> ComplexArray:
    return np.asarray(np.exp(2j * np.pi * TONE_CYCLES * np.arange(samples)), np.complex64)


def senders(drive: ComplexArray, ramps: Ramps) -> tuple[IntArray, ComplexArray]:
    """The row that sends in each frame of a drive, and the samples of one frame."""
    if not drive.shape[1] % ramps.frame:
        frames = drive.reshape(len(drive), -1, ramps.frame)
        on, sent = frames.any(axis=2), frames.sum(axis=0)
        if np.all(on.sum(axis=0) == 1) and np.allclose(sent, sent[0], rtol=0, atol=1e-6):
            return on.argmax(axis=0), sent[0]
    raise InputError(
        f"With waveform.kind: fmcw, one row of a drive sends in each frame of {ramps.frame} samples, "
        "and every frame holds the same samples."
    )


def _smooth_below(limit: float) -> int:
    """The largest even length up to a limit that has no prime factor above 5, and so transforms quickly."""
    odd = (3**a * 5**b for a in range(8) for b in range(6))
    return max(int(part) << int(math.log2((limit + 1e-6) / part)) for part in odd if 2 * part <= limit)
