"""IIO attributes, written only when they are wrong and always read back."""

import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from tbmimo.model.errors import HardwareError

#: How a board that is listening says no. Any other error means that the link has failed.
_REFUSALS = {errno.EINVAL, errno.ERANGE, errno.EOPNOTSUPP, errno.EACCES, errno.EPERM, errno.EFAULT}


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

    def read(self, suffix: str = "") -> str:
        """The value, or an empty string where the board has none to give."""
        handle = self.owner.attrs.get(self.name + suffix)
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
            self.owner.attrs[self.name].value = text
            return True
        return False

    def at(self, value: float | str, tolerance: float = 1e-6) -> "Setting":
        """This attribute at a value, which the board may round by up to the tolerance."""
        return Setting(self, value, tolerance)


@dataclass(frozen=True)
class Setting:
    """The value that an attribute should have."""

    attribute: Attribute
    value: float | str
    tolerance: float

    def holds(self) -> bool:
        if isinstance(self.value, str):
            return self.attribute.read() == self.value
        return abs(self.attribute.number() - self.value) <= self.tolerance

    def complaint(self) -> str:
        allowed = self.attribute.read("_available")
        wanted = self.value if isinstance(self.value, str) else f"{self.value:.12g}"
        found = f"{self.attribute.label} reads {self.attribute.read() or 'nothing'} instead of {wanted}"
        return f"{found} (the board allows {allowed})" if allowed else found


def attempt(settings: Iterable[Setting]) -> list[Setting]:
    """Bring about each setting in turn, and return those that do not read back."""
    failed = []
    for setting in settings:
        if not setting.holds():
            setting.attribute.write(setting.value)
            if not setting.holds():
                failed.append(setting)
    return failed


def require(settings: Iterable[Setting]) -> None:
    """Bring about each setting in turn, or raise `HardwareError`."""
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

    def has(self, channel: str, output: bool) -> bool:
        return self.iio.find_channel(channel, output) is not None

    def own(self, name: str) -> Attribute:
        """An attribute of the device itself."""
        return self._attribute(self.iio, name, self.name)

    def input(self, channel: str, name: str) -> Attribute:
        return self._attribute(self.iio.find_channel(channel, False), name, f"{self.name} input {channel}")

    def output(self, channel: str, name: str) -> Attribute:
        return self._attribute(self.iio.find_channel(channel, True), name, f"{self.name} output {channel}")

    def tones(self) -> list[str]:
        """The channels of a DAC core's tone generator (DDS), in order."""
        count = sum(channel.id.startswith("altvoltage") for channel in self.iio.channels)
        return [f"altvoltage{index}" for index in range(count)]

    @staticmethod
    def _attribute(owner: Any, name: str, place: str) -> Attribute:
        if owner is None or name not in owner.attrs:
            raise HardwareError(f"{place} has no attribute {name}. Install a current ADI image on the board.")
        return Attribute(owner, name, f"{place} {name}")
