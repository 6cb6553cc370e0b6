"""One connection to a board: the steps that all families share, around those that each fills in."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar

from tbmimo.hw.boards.attributes import Device, Setting, attempt, require, unmet
from tbmimo.hw.boards.lease import Lease
from tbmimo.hw.boards.library import set_timeout
from tbmimo.hw.boards.limits import Limits, buffer_violations, port_violations
from tbmimo.hw.boards.samples import slipped
from tbmimo.hw.boards.stamp import Stamp
from tbmimo.hw.boards.stream import Refill, Stream
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.capture import Capture, RadioInfo
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import HardwareError
from tbmimo.model.flags import Flag
from tbmimo.model.protocols import Cabling
from tbmimo.model.wiring import wiring_of

#: Synthesisers and sample clocks read back a few hertz from what was written.
FREQUENCY_TOLERANCE_HZ = 20.0


class Board(ABC):
    """Not safe across threads, and of no use after an OSError: `BoardRadio` sees to both."""

    name: ClassVar[str]
    limits: ClassVar[Limits]
    #: The IIO devices of the converter chips, and of the FPGA cores with the buffers and tones.
    chip_names: ClassVar[tuple[str, ...]]
    dac_names: ClassVar[tuple[str, ...]]
    adc_name: ClassVar[str]
    #: How long one step of a retune may take, where that is more than an ordinary request.
    retune_s: ClassVar[float] = 0.0

    @classmethod
    def matches(cls, context: Any) -> bool:
        """Whether a libiio context is this board."""
        names = (*cls.chip_names, *cls.dac_names, cls.adc_name)
        return all(context.find_device(name) is not None for name in names)

    @classmethod
    def limits_at(cls, rate_hz: float) -> Limits:
        """The limits with the roomiest of the images that have this rate."""
        return cls.limits

    @classmethod
    def own_violations(cls, config: BenchConfig) -> Iterator[str]:
        """Violations of limits that do not fit into `Limits`."""
        return iter(())

    def __init__(self, context: Any, uri: str) -> None:
        """Find the devices, changing nothing. That is enough to `mute`; the rest needs the lease."""
        self.context, self.uri = context, uri
        self.chips = [Device(context, name) for name in self.chip_names]
        self.dacs = [Device(context, name) for name in self.dac_names]
        self.adc = Device(context, self.adc_name)
        self.lease = Lease(self.dacs[0], self.adc)
        #: The converters' width. The ADCs give the low bits of an int16, and the DACs take the top ones.
        self.bits: int = self.adc.scan_elements()[0].data_format.bits
        #: The settings that opened the ports, while a drive is on the air.
        self._opened: list[Setting] = []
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
        """These transmit ports open. The last setting is one that any mute would undo."""

    @abstractmethod
    def tuning(self, carrier_hz: int, rate_hz: int) -> list[Setting]:
        """The settings whose change redraws the phases."""

    @abstractmethod
    def retune(self, carrier_hz: int, rate_hz: int) -> None:
        """Bring about `tuning`, calibrate the chips for it, and line them up."""

    @abstractmethod
    def prepare(self, rx_gain_db: float) -> None:
        """Fix the receive gain, and stop every loop and test mode, without moving any phase."""

    @abstractmethod
    def gains_db(self, tx_gain_db: float) -> tuple[float, float]:
        """The transmit gain that the board makes of this one, and the receive gain as read back."""

    def sample_gain(self, tx_gain_db: float) -> float:
        """The part of the transmit gain that the output stages cannot give, as a factor on the samples."""
        return 1.0

    def in_step(self) -> bool:
        """Whether the chips are still lined up, as far as they can tell."""
        return True

    def stopped(self) -> list[Device]:
        """The chips that are powered down or were never initialised. They send nothing."""
        return []

    def restart(self) -> None:
        """Try to bring the `stopped` chips up."""
        raise NotImplementedError

    def fixed_rates_hz(self) -> set[float]:
        """The transmit and receive rates, if the image fixes them."""
        return set()

    def own_limits(self) -> Limits:
        """The limits with the image that this unit has booted."""
        return self.limits

    def enabled_streams(self) -> Sequence[int]:
        """The receive streams to fetch. Older kernels do not allow every choice, so by default all."""
        return range(len(self.adc.scan_elements()) // 2)

    def faults(self) -> list[str]:
        """What keeps this unit from working whatever the config, each with its remedy."""
        return []

    def cable(self, cabling: Cabling | None) -> None:
        """Switch a calibration board; None puts it back as it was."""
        raise HardwareError(f"A {self.name} has no calibration board. Remove radio.calibration_board.")

    def steer(self, weights: ComplexArray | None) -> None:
        """Weight the patches that each receiver sums; None goes back to the config's steering."""
        raise HardwareError(f"This {self.name} has no patch antennas to steer. Remove radio.steer_deg.")

    # What the radio calls.

    def check(self, config: BenchConfig | None) -> None:
        """Raise `HardwareError` if this unit cannot work, or its image does not suit the config."""
        if stopped := self.stopped():
            raise HardwareError(
                f"{self.uri}: {stopped[0].name} is powered down or not initialised. Opening the board "
                "restarts it. If it stays so, its JESD204 link is down: check its clock, and power-cycle it."
            )
        faults = self.faults()
        if config and not faults:
            faults = [*self._rate_faults(config), *port_violations(config, *map(len, self.streams()))]
        if faults:
            raise HardwareError(f"{self.uri}: {' '.join(faults)}")

    def _rate_faults(self, config: BenchConfig) -> Iterator[str]:
        rates_hz, wanted_hz = self.fixed_rates_hz(), config.radio.sample_rate_hz
        if any(not abs(rate_hz - wanted_hz) <= FREQUENCY_TOLERANCE_HZ for rate_hz in rates_hz):
            found = " and ".join(f"{rate_hz:.12g}" for rate_hz in sorted(rates_hz))
            yield (
                f"The board's image fixes the sample rate, which reads {found} instead of {wanted_hz:.12g}. "
                "Set radio.sample_rate_hz to the board's rate, or load an image or profile with this rate "
                "for transmit and receive."
            )

    def check_buffers(self, period: int, samples: int) -> None:
        if broken := list(buffer_violations(f"this image of {self.name}", self._limits, period, samples)):
            raise HardwareError(f"{self.uri}: {broken[0]}")

    def configure(self, config: BenchConfig) -> RadioInfo:
        """Mute the board and set it up, retuning only if it needs that."""
        assert config.carrier_hz is not None
        self.config, self.radio, self.wiring = config, config.radio, wiring_of(config)
        carrier_hz, rate_hz = round(config.carrier_hz), round(self.radio.sample_rate_hz)
        stamp = Stamp(self.dacs[0], f"{carrier_hz} {rate_hz}")
        self.silence()
        if self.stopped():
            with self._redrawing_phases(stamp):
                self.restart()
        self.check(config)
        self._limits, (self._tx_streams, self._rx_streams) = self.own_limits(), self.streams()
        self.device = self.open_device()
        # Some of pyadi-iio's classes set a time-out of their own.
        set_timeout(self.context, self.radio.timeout_s)
        self._reset_cores()
        tuning = self._tune(stamp, carrier_hz, rate_hz)
        self.prepare(self.radio.rx_gain_db)
        self.stream = Stream(self.device, self.enabled_streams(), 1 << (self.bits - 1))
        serials = (self.context.attrs.get(key, "") for key in ("unique_id", "hw_serial"))
        identity = next(filter(None, serials), "")
        gains_db = self.gains_db(self.radio.tx_gain_db)
        return RadioInfo(self.name, identity, float(carrier_hz), float(rate_hz), *gains_db, tuning)

    def _reset_cores(self) -> None:
        """Take off any trigger that a buffer would wait for, and any correction of I and Q."""
        for core in (self.adc, *self.dacs):
            require(unmet(trigger.at("disarm") for trigger in core.each("sync_start_enable")))
            # A core that was built without the correction reads 0 whatever is written.
            for name, value in (("calibscale", "1.0"), ("calibphase", "0.0"), ("calibbias", "0")):
                attempt(attribute.blindly(value) for attribute in core.each(name))

    def _tune(self, stamp: Stamp, carrier_hz: int, rate_hz: int) -> str:
        if (found := stamp.read()) and not unmet(self.tuning(carrier_hz, rate_hz)) and self.in_step():
            return found
        with self._redrawing_phases(stamp):
            self.retune(carrier_hz, rate_hz)
        require(unmet(self.tuning(carrier_hz, rate_hz)))
        return stamp.renew()

    @contextmanager
    def _redrawing_phases(self, stamp: Stamp) -> Iterator[None]:
        """Restarting a chip or a link takes long, and may restore the gains that the board boots with."""
        stamp.erase()
        set_timeout(self.context, max(self.radio.timeout_s, self.retune_s))
        try:
            yield
        except HardwareError:
            self.silence()
            raise
        set_timeout(self.context, self.radio.timeout_s)
        self.silence()

    @property
    def sending(self) -> bool:
        return bool(self._opened)

    def transmit(self, drive: ComplexArray) -> None:
        """Repeat a drive, with rows as in `Wiring`."""
        self.send(drive, self.wiring.tx_ports)

    def send(self, drive: ComplexArray, ports: Sequence[int]) -> None:
        """Load the buffer, and only then open these ports. Open ones are not opened again over a mute."""
        self.require_unmuted()
        scaled = drive * self.sample_gain(self.radio.tx_gain_db)
        self.lease.play(scaled, [self._tx_streams[port] for port in ports], self.bits)
        self._period = drive.shape[1]
        if not self._opened:
            opening = self.loud(ports, self.radio.tx_gain_db)
            require(opening)
            self._opened = opening
            self.require_unmuted()

    def require_unmuted(self) -> None:
        if self.lease.muted or unmet(self._opened[-1:]):
            raise HardwareError(
                f"The transmitter at {self.uri} was muted by `tbmimo mute` or by another program, "
                "so this run has stopped. Start it again when it is safe to transmit."
            )

    def capture(self, samples: int, refill: Refill) -> Capture:
        """One fresh block, with rows as in `Wiring`."""
        # libiio gives the board half of this to fill the block, and any client that connects resets that.
        set_timeout(self.context, self.radio.timeout_s + 2 * samples / self.radio.sample_rate_hz)
        streams = [self._rx_streams[port] for port in self.wiring.rx_ports]
        capture = self.stream.read(samples, streams, refill)
        if not self.sending:
            return capture
        self.require_unmuted()
        return (
            replace(capture, flags=(Flag.LOST_SAMPLES,))
            if self._period and slipped(capture.held, self._period)
            else capture
        )

    def mute(self) -> list[str]:
        """Silence the transmitter as far as the board obeys, and return what does not read back."""
        self._opened = []
        # The tones go before the buffer does, because the DAC falls back to them.
        failed = attempt(self.quiet())
        failed += attempt(dac.output(tone, "scale").at(0) for dac in self.dacs for tone in dac.tones())
        self.lease.blank()
        # Writing 0 selects zeros, even over another program's buffer.
        failed += attempt(dac.output(dac.tones()[0], "raw").at(0) for dac in self.dacs)
        return [setting.complaint() for setting in failed]

    def silence(self) -> None:
        """Mute, or raise `HardwareError`."""
        if complaints := self.mute():
            raise still_on(self.uri, complaints[0])


def still_on(uri: str, reason: str) -> HardwareError:
    """The error for a mute that was not confirmed."""
    return HardwareError(
        f"THE TRANSMITTER AT {uri} MAY STILL BE ON: {reason}. "
        f"Switch the board off, or run `tbmimo mute {uri}` until it succeeds."
    )
