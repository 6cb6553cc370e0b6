"""Naming the ports that are dead, crossed or clipping."""

from dataclasses import dataclass

import numpy as np

from tbmimo.calibration.probe import Response
from tbmimo.dsp.chain.timebase import CLIPPING_DBFS
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.errors import HardwareError
from tbmimo.model.wiring import Wiring, paired

#: A path carries signal if it has this share of a typical port's strongest one, and stands out of the noise.
LIVE_SHARE, OVER_NOISE = 10 ** (-20 / 10), 30.0
NOT_LOOPED = (
    "the calibration board does not lead each TX port to its own RX port; check its 12 V supply, its cables "
    "and its ribbon, or remove radio.calibration_board"
)


@dataclass(frozen=True)
class Diagnosis:
    #: Whether every element reaches every receiver, as through the air or a splitter; else they are paired.
    all_to_all: bool
    faults: list[str]


def clipping_ports(levels_dbfs: RealArray, wiring: Wiring) -> list[str]:
    return [
        f"RX port {wiring.rx_ports[row]} clips; add an attenuator, or lower the gains"
        for row in np.flatnonzero(levels_dbfs >= CLIPPING_DBFS)
    ]


def missing_marker(wiring: Wiring) -> str:
    """What to look at when no capture could be aligned."""
    if wiring.reference_row is None:
        return "no signal reaches any receiver; check the antennas or cables, and raise the gains"
    return (
        f"the reference from TX port {wiring.tx_ports[wiring.reference_row]} does not reach "
        f"RX port {wiring.rx_ports[-1]}; one of them is dead or swapped with another, or the cable is loose"
    )


def looped_row(wiring: Wiring) -> int:
    """A drive row for the marker while a calibration board leads each port to the port of the same number."""
    listening = wiring.rx_ports if wiring.reference_row is None else wiring.rx_ports[-1:]
    return next((row for row, port in enumerate(wiring.tx_ports) if port in listening), 0)


def refuse(faults: list[str]) -> None:
    if faults:
        remedy = "Repair that, and run this again. A broken element can also be left out with array.disabled."
        raise HardwareError("\n  ".join(["The bench has faults:", *faults]) + f"\n{remedy}")


def _heard(values: ComplexArray, noise: float, levels_dbfs: RealArray) -> BoolArray:
    """Which paths (M, N) of a response (M, N, P) carry signal. A clipping port is no measure of the rest."""
    power = np.max(np.abs(values) ** 2, axis=-1)
    strongest = power.max(axis=0)
    live = strongest[(strongest > OVER_NOISE * noise) & (levels_dbfs[: len(strongest)] < CLIPPING_DBFS)]
    typical = np.quantile(live, 0.5, method="higher") if len(live) else power.max()
    return np.asarray(power > max(LIVE_SHARE * typical, OVER_NOISE * noise))


def dead_ports(
    values: ComplexArray, noise: float, levels_dbfs: RealArray, in_use: BoolArray, wiring: Wiring
) -> list[str]:
    """The ports that no path of a response (M, N, P) goes through."""
    heard = _heard(values, noise, levels_dbfs)
    return [
        *(f"TX port {wiring.tx_ports[row]} is dead" for row in np.flatnonzero(in_use & ~heard.any(axis=1))),
        *(f"RX port {wiring.rx_ports[row]} is dead" for row in np.flatnonzero(~heard.any(axis=0))),
    ]


def diagnose(response: Response, in_use: BoolArray, wiring: Wiring) -> Diagnosis:
    """Crossed ports show only with paired cables, or on the reference."""
    values, noise, levels, faults = response.values, response.noise, response.levels_dbfs, []
    if wiring.reference_row is not None:
        values, reference = values[:, :-1], values[:, -1:]
        if set(np.flatnonzero(_heard(reference, noise, levels[-1:]))) - {wiring.reference_row}:
            faults.append(
                f"RX port {wiring.rx_ports[-1]} should hear only the reference, but hears other TX ports "
                "too: its cable is swapped"
            )
    heard = _heard(values, noise, levels)
    if not heard.any():
        return Diagnosis(True, ["no transmit port reaches any receiver; check the antennas or cables"])
    if _all_to_all(heard):
        return Diagnosis(True, faults + dead_ports(values, noise, levels, in_use, wiring))
    return Diagnosis(False, faults + _pair_faults(heard, paired(*heard.shape), in_use, wiring))


def diagnose_looped(response: Response, in_use: BoolArray, wiring: Wiring) -> Diagnosis:
    """Through a calibration board, where the reference's receiver is one like the others."""
    heard = _heard(response.values, response.noise, response.levels_dbfs)
    if not heard.any() or _all_to_all(heard):
        return Diagnosis(False, [NOT_LOOPED])
    cabled = np.equal.outer(wiring.tx_ports[: len(heard)], wiring.rx_ports)
    return Diagnosis(False, _pair_faults(heard, cabled, in_use, wiring))


def _all_to_all(heard: BoolArray) -> bool:
    live = heard[np.ix_(heard.any(axis=1), heard.any(axis=0))]
    return bool(live.mean() > 0.7)


def _pair_faults(heard: BoolArray, cabled: BoolArray, in_use: BoolArray, wiring: Wiring) -> list[str]:
    """One cable cannot tell which of its two ends is at fault, so both are named."""
    faults = []

    def named(rows: BoolArray) -> str:
        return " and ".join(str(wiring.rx_ports[row]) for row in np.flatnonzero(rows))

    for element in np.flatnonzero(in_use):
        port, expected, got = wiring.tx_ports[element], cabled[element], heard[element]
        if (got & ~expected).any():
            instead = f", not {named(expected)}" if expected.any() else ""
            faults.append(f"TX port {port} arrives on RX port {named(got)}{instead}: ports are swapped")
        elif (expected & ~got).any():
            faults.append(
                f"TX port {port} does not reach RX port {named(expected & ~got)}: one of them is dead"
            )
    return faults
