"""Which port of the radio each element and the reference use."""

from dataclasses import dataclass

import numpy as np

from tbmimo.model.arrays import BoolArray
from tbmimo.model.bench import geometry_of
from tbmimo.model.config.radio import ReferenceConfig
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError


@dataclass(frozen=True)
class Wiring:
    """Rows of a drive and of a capture, as ports of the radio.

    A drive has a row for each distinct element, then one for the reference if that has its own port.
    A capture has a row for each receiver, then one for the reference if there is one.
    """

    tx_ports: tuple[int, ...]
    rx_ports: tuple[int, ...]
    #: The drive row that the last capture row hears through a cable, or None without a reference.
    reference_row: int | None


def wiring_of(config: BenchConfig) -> Wiring:
    """The config's port map, checked against its geometry."""
    geometry, radio = geometry_of(config), config.radio
    tx = _ports("tx_ports", radio.tx_ports, len(geometry.elements), "distinct transmit elements")
    rx = _ports("rx_ports", radio.rx_ports, len(geometry.rx), "receivers")
    if not has_reference(config):
        return Wiring(tx, rx, None)
    reference = radio.reference or ReferenceConfig(tx_port=tx[0], rx_port=max(rx) + 1)
    if reference.rx_port in rx:
        raise InputError(
            f"radio.reference.rx_port {reference.rx_port} is also a receiver's port. "
            "Give the reference a port of its own, or list the receivers' ports in radio.rx_ports."
        )
    if reference.tx_port not in tx:
        tx = (*tx, reference.tx_port)
    return Wiring(tx, (*rx, reference.rx_port), tx.index(reference.tx_port))


def has_reference(config: BenchConfig) -> bool:
    """Whether the last capture row is a cable. The pulsed simulator has one unless told otherwise."""
    reference = config.radio.reference
    by_default = config.radio.board == "sim" and config.waveform.kind != "fmcw"
    return by_default if reference is None else bool(reference)


def _ports(key: str, given: tuple[int, ...] | None, count: int, what: str) -> tuple[int, ...]:
    if given is None:
        return tuple(range(count))
    if len(given) != count or len(set(given)) != count:
        raise InputError(
            f"radio.{key} is {list(given)}, but the array has {count} {what}. List a different port for each."
        )
    return given


def paired(elements: int, receivers: int) -> BoolArray:
    """Which receiver (column) hears which element (row) when the nth is cabled to the nth.

    The longer list starts again at the top of the shorter one.
    """
    cables = min(elements, receivers)
    return np.asarray(np.arange(elements)[:, None] % cables == np.arange(receivers) % cables)
