"""Which element really sends each ramp. No source says how a Phaser's counter moves its transmit switch."""

from dataclasses import dataclass

import numpy as np

from tbmimo.dsp.chain.chirps import chirp_spectra, profiles_of, tone_drive
from tbmimo.dsp.chain.schedule import gate_lags
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.header import Header
from tbmimo.model.protocols import Radio

#: Ramps that are looked at: enough for a switch that stays for eight.
RAMPS = 32
#: A ramp's verdict runs from -1 for one element to 1 for the other. All must be this near to either.
MAX_DOUBT = 0.5
UNCLEAR = (
    "The two transmit antennas look alike to the receivers, or the scene moves, so the switch's order cannot "
    "be seen. Stand a reflector close to one antenna, and keep still."
)


@dataclass(frozen=True)
class Switching:
    """A burst whose elements should alternate, beginning with the first."""

    #: The element of each ramp; empty if that cannot be told.
    elements: tuple[int, ...]

    @property
    def alternates(self) -> bool:
        return bool(self.elements) and bool(np.all(np.diff(self.elements)))

    @property
    def is_right(self) -> bool:
        return self.alternates and self.elements[0] == 0

    @property
    def rate(self) -> str:
        moves = np.flatnonzero(np.diff(self.elements))
        if len(moves) < 2:
            return f"{'one move' if len(moves) else 'no move'} in {len(self.elements)} ramps"
        stays = np.unique(np.diff(moves))
        return "irregular" if len(stays) > 1 else "every ramp" if stays[0] == 1 else f"every {stays[0]} ramps"

    def remedy(self, tx_switch: str) -> str:
        """For a switch that is not right under this `radio.tx_switch`."""
        if not self.alternates:
            return (
                f"The transmit switch does not move with every ramp ({self.rate}). Set radio.tx_switch: "
                "software for a still scene, or use one transmit antenna."
            )
        other = "hardware-reversed" if tx_switch == "hardware" else "hardware"
        return f"The other transmit port sends first, which spoils every angle. Set radio.tx_switch: {other}."


def observe_switch(radio: Radio, header: Header) -> Switching:
    """Hold the switch on each of two elements, and then compare every ramp of a burst with both."""
    plan, lags = header.plan, gate_lags(header.bench.config)
    assert plan is not None

    def ramps(only: int | None) -> ComplexArray:
        radio.transmit(tone_drive(header.bench, plan, only))
        spectra, _ = chirp_spectra(radio.capture(RAMPS * plan.slot).samples, plan)
        profiles = profiles_of(spectra, plan)[..., np.arange(-2, lags[-1])]
        return np.moveaxis(profiles, 0, -2).reshape(RAMPS, -1).astype(complex)

    try:
        first, second, burst = ramps(0).mean(axis=0), ramps(1).mean(axis=0), ramps(None)
    finally:
        radio.mute()
    verdicts = (_distance(burst, first) - _distance(burst, second)) / (_distance(first, second) + 1e-30)
    clear = np.all(np.abs(np.abs(verdicts) - 1) < MAX_DOUBT)
    return Switching(tuple((verdicts > 0).astype(int).tolist()) if clear else ())


def _distance(ramps: ComplexArray, known: ComplexArray) -> ComplexArray:
    """Squared, at the best common phase: each capture has its own."""
    powers = np.vecdot(ramps, ramps).real + np.vdot(known, known).real
    return np.asarray(powers - 2 * np.abs(ramps @ known.conj()))
