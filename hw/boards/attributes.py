"""IIO attributes. Many read back from a driver's cache, so a setting is written whatever it reads."""

import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from tbmimo.model.errors import HardwareError

#: How a board that is listening says no, in Linux's numbers. Any other error means that the link has failed.
#: 71 is EPROTO, 95 is EOPNOTSUPP, and 524 is the kernel's own ENOTSUPP.
_REFUSALS = {errno.EINVAL, errno.ERANGE, errno.EACCES, errno.EPERM, errno.EFAULT, 71, 95, 524}


@contextmanager
def refusable() -> Iterator[None]:
    """End the block quietly if the board says no."""
    try:
        yield
    except OSError as error:
        if error.errno not in _REFUSALS:
            raise


@dataclass(frozen=True)
class Attribute:
    """One attribute of a device or of a channel."""

    #: The libiio device or channel. Holding it keeps the context alive, which its attributes do not.
    owner: Any
    name: str
    label: str
    debug: bool = False

    @property
    def _handles(self) -> Any:
        return self.owner.debug_attrs if self.debug else self.owner.attrs

    def read(self, suffix: str = "") -> str:
        """The value, or an empty string where the board has none to give."""
        handle = self._handles.get(self.name + suffix)
        with refusable():
            return "" if handle is None else str(handle.value).strip()
        return ""

    def number(self) -> float:
        """The value without its unit, or NaN."""
        try:
            return float(self.read().partition(" ")[0])
        except ValueError:
            return float("nan")

    def write(self, value: float | str) -> bool:
        """Write the value, and return whether the board accepted it."""
        # Kernel drivers parse neither exponents nor, where they expect an integer, a decimal point.
        text = value if isinstance(value, str) else f"{value:.6f}".rstrip("0").rstrip(".")
        with refusable():
            self._handles[self.name].value = text
            return True
        return False

    def at(self, value: float | str, tolerance: float = 1e-6) -> "Setting":
        """This attribute at a value, which the board may round by up to the tolerance."""
        return Setting(self, value, tolerance)

    def blindly(self, value: float | str) -> "Setting":
        """This attribute at a value that it is known not to read back."""
        return Setting(self, value, None)


@dataclass(frozen=True)
class Setting:
    """The value that an attribute should have."""

    attribute: Attribute
    value: float | str
    #: None where the attribute cannot tell.
    tolerance: float | None

    def holds(self) -> bool:
        if self.tolerance is None:
            return True
        if isinstance(self.value, str):
            return self.attribute.read() == self.value
        return abs(self.attribute.number() - self.value) <= self.tolerance

    def complaint(self) -> str:
        allowed = self.attribute.read("_available")
        wanted = self.value if isinstance(self.value, str) else f"{self.value:.12g}"
        found = f"{self.attribute.label} reads {self.attribute.read() or 'nothing'} instead of {wanted}"
        return f"{found} (the board allows {allowed})" if allowed else found


def unmet(settings: Iterable[Setting]) -> list[Setting]:
    """Those that do not read back: to check them, or to spare a chip writes that would disturb it."""
    return [setting for setting in settings if not setting.holds()]


def attempt(settings: Iterable[Setting]) -> list[Setting]:
    """Write each setting in turn, and return those that do not read back."""
    failed = []
    for setting in settings:
        setting.attribute.write(setting.value)
        if not setting.holds():
            failed.append(setting)
    return failed


def require(settings: Iterable[Setting]) -> None:
    """Write each setting in turn and read it back, or raise `HardwareError`."""
    if failed := attempt(settings):
        raise HardwareError(
            f"The board did not take a setting: {failed[0].complaint()}. "
            "Change the config to a value that it allows, or power-cycle it."
        )


class Device:
    """An IIO device, as a source of attributes."""

    def __init__(self, context: Any, name: str) -> None:
        self.name = name
        self.iio = context.find_device(name)
        if self.iio is None:
            raise HardwareError(f"The board has no device {name}. Check its image with `tbmimo doctor`.")
        # pylibiio builds all of a device's channels anew at each look-up.
        self._channels = {(channel.id, channel.output): channel for channel in self.iio.channels}

    def has(self, channel: str, output: bool, attribute: str) -> bool:
        return (channel, output) in self._channels and attribute in self._channels[channel, output].attrs

    def has_own(self, name: str) -> bool:
        return name in self.iio.attrs

    def own(self, name: str) -> Attribute:
        """An attribute of the device itself."""
        return self._attribute(self.iio, name, self.name)

    def debug(self, name: str) -> Attribute:
        if name not in self.iio.debug_attrs:
            raise HardwareError(
                f"{self.name} has no attribute {name}. Install a current ADI image on the board."
            )
        return Attribute(self.iio, name, f"{self.name} {name}", debug=True)

    def input(self, channel: str, name: str) -> Attribute:
        return self._attribute(self._channels.get((channel, False)), name, f"{self.name} input {channel}")

    def output(self, channel: str, name: str) -> Attribute:
        return self._attribute(self._channels.get((channel, True)), name, f"{self.name} output {channel}")

    def each(self, name: str) -> list[Attribute]:
        """Every attribute of this name, on the device or on any channel. Not every image has all."""
        found = [self.own(name)] if self.has_own(name) else []
        if name in self.iio.debug_attrs:
            found.append(self.debug(name))
        # Channels share an attribute by naming the same file.
        by_file = {
            channel.attrs[name].filename: (self.output if output else self.input)(key, name)
            for (key, output), channel in self._channels.items()
            if name in channel.attrs
        }
        return [*found, *by_file.values()]

    def tones(self) -> list[str]:
        """The channels of a DAC core's tone generator (DDS), in order."""
        count = sum(key.startswith("altvoltage") for key, _ in self._channels)
        return [f"altvoltage{index}" for index in range(count)]

    def scan_elements(self) -> list[Any]:
        """The libiio channels that make up the device's buffer: I and Q count as one each."""
        return [channel for channel in self._channels.values() if channel.scan_element]

    @staticmethod
    def _attribute(owner: Any, name: str, place: str) -> Attribute:
        if owner is None or name not in owner.attrs:
            raise HardwareError(f"{place} has no attribute {name}. Install a current ADI image on the board.")
        return Attribute(owner, name, f"{place} {name}")


def gpio_pins(context: Any) -> dict[str, Attribute]:
    """The level of each output pin, by its label."""
    if context.find_device("one-bit-adc-dac") is None:
        return {}
    gpio = Device(context, "one-bit-adc-dac")
    labelled = (pin.id for pin in gpio.iio.channels if pin.output and "label" in pin.attrs)
    return {gpio.output(pin, "label").read(): gpio.output(pin, "raw") for pin in labelled}
