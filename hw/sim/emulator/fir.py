"""The AD9361's programmable FIR filters, in the text form that its kernel driver takes."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from tbmimo.hw.sim.emulator.requests import Refusal
from tbmimo.model.arrays import ComplexArray, RealArray

_MAX_TAPS = 128
#: No waveform reaches beyond this share of the sample rate on either side of the carrier.
_BAND_EDGE = 0.45


@dataclass(frozen=True)
class Fir:
    """Only the shape of the band is modelled: its gain and its delay are common to all ports."""

    taps: tuple[int, ...]
    #: The filter runs at so many times the sample rate.
    factor: int

    def response(self, cycles_per_sample: RealArray) -> RealArray:
        """The magnitude, relative to the middle of the band."""
        turn = np.exp(-2j * np.pi * cycles_per_sample / self.factor)
        return np.asarray(np.abs(np.polyval(self.taps, turn)) / max(abs(sum(self.taps)), 1))

    @cached_property
    def is_flat(self) -> bool:
        return bool(np.allclose(self.response(np.linspace(0, _BAND_EDGE, 64)), 1, atol=0.03))

    def __call__(self, row: ComplexArray) -> ComplexArray:
        return np.asarray(fft.ifft(fft.fft(row) * self.response(fft.fftfreq(len(row)))), np.complex64)


def parse_firs(text: str) -> dict[str, Fir]:
    """The filters of a `filter_fir_config`, by direction. A line of taps has one for both, or one each."""
    factors = dict(re.findall(r"^([TR]X) \d GAIN -?\d+ (?:INT|DEC) ([124])\b", text, re.MULTILINE))
    lines = re.findall(r"^(-?\d{1,5})(?:,\s*(-?\d{1,5}))?\s*$", text, re.MULTILINE)
    if len(factors) < 2 or not 0 < len(lines) <= _MAX_TAPS or len(lines) % 16:
        raise Refusal
    return {
        "OUTPUT": Fir(tuple(int(tx) for tx, _ in lines), int(factors["TX"])),
        "INPUT": Fir(tuple(int(rx or tx) for tx, rx in lines), int(factors["RX"])),
    }


def narrow_fir_text() -> str:
    """A filter with the edge of ADI's LTE20 one: about 13 dB down at 0.33 of the rate, and 45 dB at 0.35."""
    time = np.arange(_MAX_TAPS) - (_MAX_TAPS - 1) / 2
    taps = np.rint(2**14 * np.sinc(0.32 * time) * np.kaiser(_MAX_TAPS, 6))
    return "TX 3 GAIN 0 INT 2\nRX 3 GAIN -6 DEC 2\n" + "".join(f"{tap:.0f}\n" for tap in taps)
