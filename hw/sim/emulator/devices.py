"""IIO devices as tables of attributes, and the XML that describes them to a client."""

import errno
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from xml.etree import ElementTree

from tbmimo.hw.sim.emulator.requests import Refusal

Values = Mapping[str, object]

#: The value of an attribute that cannot be read until it has been written.
UNREADABLE = "ERROR"
_DEVICE_TAGS = {"": "attribute", "BUFFER": "buffer-attribute", "DEBUG": "debug-attribute"}
#: libiio validates the description against the grammar that comes with it.
_ELEMENTS = {
    "context": ("(device | context-attribute)*", "name description"),
    "context-attribute": ("EMPTY", "name value"),
    "device": (f"(channel | {' | '.join(_DEVICE_TAGS.values())})*", "id name label"),
    "channel": ("(scan-element | attribute)*", "id type name"),
    "scan-element": ("EMPTY", "index format"),
    **dict.fromkeys(_DEVICE_TAGS.values(), ("EMPTY", "name filename")),
}


def leading_number(text: str) -> float:
    """The number that a value starts with, or NaN."""
    match = re.fullmatch(r"([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)(?: dB)?", text)
    return float(match[1]) if match else math.nan


@dataclass
class Device:
    """A place is "INPUT channel", "OUTPUT channel", "DEBUG", "BUFFER", or empty for the device itself."""

    name: str
    label: str = ""
    #: The file behind each attribute of each place. Attributes with one file share one value.
    files: dict[str, dict[str, str]] = field(default_factory=dict)
    values: dict[str, str] = field(default_factory=dict)
    channel_names: dict[str, str] = field(default_factory=dict)
    #: The sample format of each place that is in the buffer, in the buffer's order.
    scan: dict[str, str] = field(default_factory=dict)

    def add(self, place: str, own: Values, shared: Values | None = None, name: str = "") -> "Device":
        """Add attributes with their values at boot; `shared` ones are common to the channels of a kind."""
        direction, _, channel = place.partition(" ")
        side = {"INPUT": "in", "OUTPUT": "out"}.get(direction, direction)
        files = self.files.setdefault(place, {})
        for stem, values in ((channel, own), (re.sub(r"\d.*", "", channel), shared or {})):
            for attribute, value in values.items():
                files[attribute] = "_".join(filter(None, (side, stem, attribute)))
                self.values[files[attribute]] = str(value)
        if name:
            self.channel_names[place] = name
        return self

    @property
    def channels(self) -> list[str]:
        return [place for place in self.files if place not in _DEVICE_TAGS]

    def has(self, place: str, attribute: str) -> bool:
        return attribute in self.files.get(place, {})

    def get(self, place: str, attribute: str) -> str:
        if not self.has(place, attribute):
            raise Refusal(errno.ENOENT)
        return self.values[self.files[place][attribute]]

    def number(self, place: str, attribute: str) -> float:
        return leading_number(self.get(place, attribute))

    def is_set(self, place: str, attribute: str) -> bool:
        """Whether an attribute is there and not zero. Descriptions of older kernels lack some."""
        return self.has(place, attribute) and self.number(place, attribute) != 0

    def put(self, place: str, attribute: str, value: object) -> None:
        self.values[self.files[place][attribute]] = str(value)

    def check(self, place: str, attribute: str, value: str) -> None:
        """Refuse a value that is not of the attribute's kind, or not among those it lists as available."""
        numeric = math.isfinite(self.number(place, attribute))
        if attribute == "label" or attribute.endswith("_available"):
            raise Refusal(errno.EACCES)
        largest = 2 if attribute == "calibscale" else 1 if attribute.endswith("scale") else 2**40
        if numeric and not abs(leading_number(value)) <= largest:
            raise Refusal
        if not self.has(place, f"{attribute}_available"):
            return
        allowed = self.get(place, f"{attribute}_available")
        if allowed.startswith("["):
            low, _, high = map(float, allowed.strip("[]").split())
            if not low <= leading_number(value) <= high:
                raise Refusal
        elif allowed != UNREADABLE and value not in allowed.split():
            raise Refusal


def adc_core(device: Device, channels: Sequence[str], bits: int) -> Device:
    """Give a device the receive buffer of an FPGA core."""
    return _buffered(device, [f"INPUT {channel}" for channel in channels], f"le:S{bits}/16>>0")


def dac_core(name: str, channels: Sequence[str], streams: int) -> Device:
    """An FPGA core with a transmit buffer, and four tones for each of so many streams, waiting at -12 dB."""
    device = _buffered(Device(name), [f"OUTPUT {channel}" for channel in channels], "le:S16/16>>0")
    for index in range(4 * streams):
        part = "IQ"[index // 2 % 2]
        tone = {"frequency": 1_000_000, "phase": 90_000 * (part == "I"), "raw": 0, "scale": "0.250000"}
        device.add(f"OUTPUT altvoltage{index}", tone, name=f"TX{index // 4 + 1}_{part}_F{index % 2 + 1}")
    return device


def gpio_pins(labels: Sequence[str]) -> Device:
    """Output pins, all low."""
    device = Device("one-bit-adc-dac")
    for index, label in enumerate(labels):
        device.add(f"OUTPUT voltage{index}", {"label": label, "raw": 0})
    return device


def lane_scales(core: Device) -> list[float]:
    """The correction that a core applies to each scan element. One built without it reads 0."""
    return [
        (core.has(place, "calibscale") and core.number(place, "calibscale")) or 1.0 for place in core.scan
    ]


def _buffered(device: Device, places: Sequence[str], sample_format: str) -> Device:
    for place in places:
        device.add(place, {})
        device.scan[place] = sample_format
    return device.add("DEBUG", {"direct_reg_access": "0x0"})


def describe(devices: Mapping[str, Device], attributes: Mapping[str, str]) -> bytes:
    """The XML of a context with these devices, by id."""
    root = ElementTree.Element("context", name="network", description="tbmimo emulator")
    for name, value in attributes.items():
        ElementTree.SubElement(root, "context-attribute", name=name, value=value)
    for key, device in devices.items():
        label = {"label": device.label} if device.label else {}
        element = ElementTree.SubElement(root, "device", label, id=key, name=device.name)
        # Scan elements go first: clients number the bits of a mask by position.
        for place in dict.fromkeys([*device.scan, *device.files]):
            _describe_place(element, device, place)
    grammar = ""
    for tag, (content, keys) in _ELEMENTS.items():
        declared = " ".join(f"{key} CDATA #IMPLIED" for key in keys.split())
        grammar += f"<!ELEMENT {tag} {content}><!ATTLIST {tag} {declared}>"
    header = f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{grammar}]>'
    return (header + ElementTree.tostring(root, "unicode")).encode()


def _describe_place(parent: ElementTree.Element, device: Device, place: str) -> None:
    if place in _DEVICE_TAGS:
        for attribute in device.files[place]:
            ElementTree.SubElement(parent, _DEVICE_TAGS[place], name=attribute)
        return
    direction, _, channel = place.partition(" ")
    name = {"name": device.channel_names[place]} if place in device.channel_names else {}
    element = ElementTree.SubElement(parent, "channel", name, id=channel, type=direction.lower())
    if place in device.scan:
        index = list(device.scan).index(place)
        ElementTree.SubElement(element, "scan-element", index=str(index), format=device.scan[place])
    for attribute, filename in device.files[place].items():
        ElementTree.SubElement(element, "attribute", name=attribute, filename=filename)
