"""A board's description with its values, in the form of ADI's own dumps, and with nothing that names it."""

import errno
import re
from typing import Any
from xml.etree import ElementTree

#: What a context says of the kind of board. The rest are serial numbers, addresses and host names.
_PUBLIC = {
    *("hw_model", "hw_model_variant", "hw_carrier", "hw_mezzanine", "hw_name", "hw_vendor"),
    *("fw_version", "local,kernel", "hdl_system_id", "dtoverlay", "ad9361-phy,model"),
}
_PRIVATE_NAME = re.compile(r"serial(?!izer)|unique|uu?id\b|\bmac\b|_addr\b|host", re.IGNORECASE)
_ADDRESS = re.compile(r"\b\d{1,3}(\.\d{1,3}){3}\b|\b[0-9a-f]{2}(:[0-9a-f]{2}){5}\b", re.IGNORECASE)


def describe(context: Any) -> str:
    """Debug attributes are named but not read: reading one may start a test."""
    header, _, body = str(context.xml).partition("<context ")
    root = ElementTree.fromstring(f"<context {body}")
    serials = [
        value for name, value in context.attrs.items() if _PRIVATE_NAME.search(name) and len(value) > 3
    ]

    def public(name: str, value: str) -> str:
        for serial in serials:
            value = value.replace(serial, "removed")
        return "removed" if _PRIVATE_NAME.search(name) else _ADDRESS.sub("removed", value)

    def fill(parent: ElementTree.Element, tag: str, handles: Any) -> None:
        for element in parent.iterfind(tag):
            name, value = element.attrib["name"], "ERROR"
            try:
                value = "".join(char for char in handles[name].value if char.isprintable() or char == "\n")
            except OSError as error:
                # Many attributes cannot be read, each for its own reason. A lost link must not pass for that.
                if error.errno in (errno.EPIPE, errno.ECONNRESET):
                    raise
            except UnicodeError:
                pass
            element.set("value", public(name, value))

    root.set("description", "removed")
    for element in root.findall("context-attribute"):
        if (name := element.attrib["name"]) in _PUBLIC:
            element.set("value", public(name, element.attrib["value"]))
        else:
            root.remove(element)
    for element in root.iterfind("device"):
        device = context.find_device(element.attrib["id"])
        fill(element, "attribute", device.attrs)
        channels = {(channel.id, channel.output): channel for channel in device.channels}
        for channel in element.iterfind("channel"):
            fill(channel, "attribute", channels[channel.get("id"), channel.get("type") == "output"].attrs)
    ElementTree.indent(root)
    # The grammar in the header has no values, so libiio would complain of each.
    header = header.replace("]>", "<!ATTLIST attribute value CDATA #IMPLIED>]>")
    return header + ElementTree.tostring(root, "unicode") + "\n"
