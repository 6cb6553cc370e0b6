"""The seams: radios, sources of frames, and estimators."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Literal, Protocol, Self, TypeAlias

from numpy.typing import ArrayLike

from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.capture import Capture, RadioInfo
from tbmimo.model.config.radio import RadioConfig
from tbmimo.model.errors import InputError
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.result import Request, Result

#: Loops in the antennas' place: from each transmit port to its own receive port, or from all to all.
Cabling: TypeAlias = Literal["pairs", "splitter"]


class Closing(Protocol):
    """Something to use in a `with` block."""

    @abstractmethod
    def close(self) -> None:
        """Let go of everything. Closing twice is harmless."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Radio(Closing, Protocol):
    """An open, configured radio, silent until told to transmit. Closing it mutes it."""

    info: RadioInfo

    @abstractmethod
    def transmit(self, drive: ComplexArray) -> None:
        """Send (rows, period) samples over and over, in place of any before. I and Q lie within +-1."""

    @abstractmethod
    def capture(self, samples: int, at_s: float | None = None) -> Capture:
        """Take one fresh buffer of this many samples on each receive row, no earlier than `at_s`."""

    @abstractmethod
    def mute(self) -> None:
        """Silence the transmitter, and raise `HardwareError` unless the radio confirms it."""

    @abstractmethod
    def adjust(self, radio: RadioConfig) -> None:
        """Mute, and take other gains or receive ports, with no retune."""

    @abstractmethod
    def cable(self, cabling: Cabling | None) -> None:
        """Switch the radio's calibration board; None puts it back as it was."""

    @abstractmethod
    def steer(self, weights: ComplexArray | None) -> None:
        """Weight a Phaser's eight patches, each by at most 1; None goes back to `radio.steer_deg`."""


class Source(Closing, Protocol):
    """Frames from a board, a recording or a simulation."""

    header: Header

    @property
    def bench(self) -> Bench:
        """The bench as it was opened. A frame's own has the W0 that was sent for it."""
        return self.header.bench

    @abstractmethod
    def __iter__(self) -> Iterator[Frame]: ...

    def transmit(self, weights: ArrayLike) -> None:
        """Send another W0 from a later CPI on, with no retune and under the same calibration.

        It returns at once. Up to two CPIs that are under way still come with the old W0, and `frame.bench`
        always has the one that was really sent. The drive is scaled to the same DAC peak whatever W0 is, so
        only its shape counts.

        Args:
            weights: Complex, (M0, K) as `bench.weights` is. Fewer columns leave the other beams silent.
        """
        raise InputError("A recording cannot transmit. Open a board or sim: to change W0.")

    def __repr__(self) -> str:
        radio = self.header.radio
        origin = self.header.origin if radio is None else radio.board
        state = "no calibration" if self.header.calibration is None else "calibrated"
        return "<{} of {}, S={} K={} N={}, {}>".format(type(self).__name__, origin, *self.bench.shape, state)


class Estimator(Protocol):
    """A pure function from one gate's S x K x N x Q tensor to its targets."""

    def __call__(self, tensor: ComplexArray, bench: Bench, request: Request, /) -> Result: ...
