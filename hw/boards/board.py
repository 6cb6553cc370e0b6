"""One connection to a board: the steps that all families share, around those that each fills in."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

from tbmimo.hw.boards.attributes import Device, Setting, attempt, require
from tbmimo.hw.boards.library import set_timeout
from tbmimo.hw.boards.limits import Limits, port_violations
from tbmimo.hw.boards.samples import slipped
from tbmimo.hw.boards.stamp import Stamp
from tbmimo.hw.boards.stream import Refill, Stream
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.capture import RadioInfo
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import HardwareError
from tbmimo.model.flags import Flag
from tbmimo.model.wiring import wiring_of

#: Synthesisers and sample clocks read back a few hertz from what was written.
FREQUENCY_TOLERANCE_HZ = 20.0


class Board(ABC):
    """Not safe across threads, and of no use after an OSError: `BoardRadio` sees to both."""

    name: ClassVar[str]
    limits: ClassVar[Limits]
    #: The IIO devices of the converter chips, and of the FPGA cores that feed their DACs.
    chip_names: ClassVar[tuple[str, ...]]
    dac_names: ClassVar[tuple[str, ...]]
    dac_bits: ClassVar[int] = 16
    adc_full_scale: ClassVar[int] = 1 << 15
    #: How long one step of a retune may take, where that is more than an ordinary request.
    retune_s: ClassVar[float] = 0.0

    @classmethod
    def matches(cls, context: Any) -> bool:
        """Whether a libiio context is this board."""
        return all(context.find_device(name) is not None for name in cls.chip_names + cls.dac_names)

    @classmethod
    def own_violations(cls, config: BenchConfig) -> Iterator[str]:
        """Violations of limits that do not fit into `Limits`."""
        return iter(())

    def __init__(self, context: Any, uri: str) -> None:
        """Find the devices, changing nothing. That is enough to `mute`; the rest needs `configure`."""
        self.context, self.uri = context, uri
        self.chips = [Device(context, name) for name in self.chip_names]
        self.dacs = [Device(context, name) for name in self.dac_names]
        self._stream: Stream | None = None
        self._period = 0

    # What a family fills in.

    @abstractmethod
    def streams(self) -> tuple[Sequence[int], Sequence[int]]:
        """The place in the buffers of each transmit port, and of each receive port."""

    @abstractmethod
    def open_device(self) -> Any:
        """The board's pyadi-iio object."""

    @abstractmethod
    def quiet(self) -> list[Setting]:
        """Every output stage shut, in a way that keeps the oscillators running."""

    @abstractmethod
    def loud(self, ports: Sequence[int], gain_db: float) -> list[Setting]:
        """These transmit ports open."""

    @abstractmethod
    def tuning(self, carrier_hz: int, rate_hz: int) -> list[Setting]:
        """The settings whose change redraws the phases."""

    @abstractmethod
    def receiving(self, gain_db: float) -> list[Setting]:
        """A fixed receive gain, and no loop that would move gain or phase."""

    @abstractmethod
    def gains_db(self, tx_gain_db: float) -> tuple[float, float]:
        """The transmit gain that the board makes of this one, and the receive gain as read back."""

    @abstractmethod
    def retune(self, carrier_hz: int, rate_hz: int) -> None:
        """Bring about `tuning`, and line the chips up."""

    def faults(self) -> list[str]:
        """What keeps this unit from working whatever the config, each with its remedy."""
        return []

    # What the radio calls.

    def check(self, config: BenchConfig | None) -> None:
        """Raise `HardwareError` if this unit cannot work, or has too few ports for the config."""
        faults = self.faults()
        if config and not faults:
            faults = list(port_violations(config, *map(len, self.streams())))
        if faults:
            raise HardwareError(f"{self.uri}: {' '.join(faults)}")

    def configure(self, config: BenchConfig) -> RadioInfo:
        """Mute the board and set it up, retuning only if it needs that."""
        assert config.carrier_hz is not None
        self.silence()
        self.check(config)
        self._tx_streams, self._rx_streams = self.streams()
        self.radio, self.wiring = config.radio, wiring_of(config)
        self.device = self.open_device()
        # Some of pyadi-iio's classes set a time-out of their own.
        set_timeout(self.context, self.radio.timeout_s)
        self._stream = Stream(self.device, self.dac_bits, self.adc_full_scale)
        carrier_hz, rate_hz = round(config.carrier_hz), round(self.radio.sample_rate_hz)
        stamp = self._tune(carrier_hz, rate_hz)
        require(self.receiving(self.radio.rx_gain_db))
        serials = (self.context.attrs.get(key, "") for key in ("unique_id", "hw_serial"))
        identity = next(filter(None, serials), "")
        gains_db = self.gains_db(self.radio.tx_gain_db)
        return RadioInfo(self.name, identity, float(carrier_hz), float(rate_hz), *gains_db, stamp)

    def _tune(self, carrier_hz: int, rate_hz: int) -> str:
        stamp = Stamp(self.dacs[0], f"{carrier_hz} {rate_hz}")
        found = stamp.read()
        if found and all(setting.holds() for setting in self.tuning(carrier_hz, rate_hz)):
            return found
        stamp.erase()
        set_timeout(self.context, max(self.radio.timeout_s, self.retune_s))
        try:
            self.retune(carrier_hz, rate_hz)
        except HardwareError:
            self.silence()
            raise
        set_timeout(self.context, self.radio.timeout_s)
        # Restarting a link may restore the gains and tones that the board boots with.
        self.silence()
        require(self.tuning(carrier_hz, rate_hz))
        return stamp.renew()

    @property
    def stream(self) -> Stream:
        assert self._stream is not None, "configure the board first"
        return self._stream

    def transmit(self, drive: ComplexArray) -> None:
        """Repeat a drive, with rows as in `Wiring`."""
        self.send(drive, self.wiring.tx_ports)

    def send(self, drive: ComplexArray, ports: Sequence[int]) -> None:
        """Load the buffer, and only then open these ports."""
        self.stream.send(drive, [self._tx_streams[port] for port in ports])
        self._period = drive.shape[1]
        require(self.loud(ports, self.radio.tx_gain_db))

    def capture(self, samples: int, refill: Refill) -> tuple[ComplexArray, set[Flag]]:
        """One fresh block, with rows as in `Wiring`."""
        streams = [self._rx_streams[port] for port in self.wiring.rx_ports]
        block, overflow = self.stream.read(samples, streams, refill)
        lost = overflow or (self._period > 0 and slipped(block, self._period))
        return block, {Flag.LOST_SAMPLES} if lost else set()

    def mute(self) -> list[str]:
        """Silence the transmitter as far as the board obeys, and return what does not read back."""
        tones = [(dac, dac.tones()) for dac in self.dacs]
        # The tones go before the buffer does, because the DAC falls back to them.
        failed = attempt(self.quiet())
        failed += attempt(dac.output(tone, "scale").at(0) for dac, names in tones for tone in names)
        if self._stream:
            self._stream.stop()
        self._period = 0
        for dac, names in tones:
            # Writing 0 selects zeros even over another program's buffer; reading 0 does not prove that.
            source = dac.output(names[0], "raw")
            source.write(0)
            failed += attempt([source.at(0)])
        return [setting.complaint() for setting in failed]

    def silence(self) -> None:
        """Mute, or raise `HardwareError`."""
        if complaints := self.mute():
            raise still_on(self.uri, complaints[0])

    def abandon(self) -> None:
        """Let go of a board that may not answer."""
        if self._stream:
            self._stream.stop(politely=False)


def still_on(uri: str, reason: str) -> HardwareError:
    """The error for a mute that was not confirmed."""
    return HardwareError(
        f"THE TRANSMITTER AT {uri} MAY STILL BE ON: {reason}. "
        f"Switch the board off, or run `tbmimo mute {uri}` until it succeeds."
    )


def require_rate(rates: Sequence[Setting]) -> None:
    """For a board whose image fixes its sample rates: refuse any other."""
    for rate in rates:
        if not rate.holds():
            raise HardwareError(
                f"The board's image fixes the sample rate, and {rate.complaint()}. Set radio.sample_rate_hz "
                "to the board's rate, or load an image or profile with this rate for transmit and receive."
            )
