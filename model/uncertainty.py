"""How well a bench is known: what its calibration leaves open, for the estimators' levels and error bars."""

import math
from dataclasses import dataclass

import numpy as np

from tbmimo.model.arrays import RealArray
from tbmimo.model.geometry import SAME_PLACE, Geometry

#: The rms errors assumed of a channel that nothing has measured: those of one within 5 degrees and 1 dB.
ASSUMED_PHASE_STD_DEG, ASSUMED_GAIN_STD_DB = 3.0, 0.5
#: A reflector placed with a tape measure: 2 cm to one side, at 5 m.
SURVEY_STD_DEG = 0.2


def error_share(phase_std_deg: float, gain_std_db: float) -> float:
    """The mean of |g - 1|^2 for a complex gain g with these small rms errors."""
    return math.radians(phase_std_deg) ** 2 + (gain_std_db * math.log(10) / 20) ** 2


@dataclass(frozen=True)
class Uncertainty:
    """Field names are the names in a calibration file. A new field needs a default, which old files get.

    The defaults describe a bench that nothing has measured. A share is a ratio of powers.
    """

    #: The mean of |g - 1|^2 for the gain g that remains on each transmit element, and on each receiver.
    #: These errors are independent, and half in gain and half in phase.
    tx_share: float = error_share(ASSUMED_PHASE_STD_DEG, ASSUMED_GAIN_STD_DB)
    rx_share: float = error_share(ASSUMED_PHASE_STD_DEG, ASSUMED_GAIN_STD_DB)
    #: Whether those two were measured. If they are only assumed, a fit's residual knows better.
    measured: bool = False
    #: The phase slope that all channels share, as an angle at broadside: the error in the direction of the
    #: reflector, by its survey or its bounce. It looks exactly like a target's angle, so no data reveal it.
    pointing_std_deg: float = 0.0
    #: The share of the subtracted background that remains at its best complex scale, if nothing changes.
    #: The default is what `calibrate background` lets pass.
    background_share: float = 1e-6
    #: The share of an echo that the filter of a user's waveforms leaves in another waveform or gate.
    crosstalk_share: float = 0.0
    #: The most noise that this filter gives any beam in any gate, over that of a quiet gate.
    noise_spread: float = 1.0
    #: The share of the reflector's echo that came by other paths than the straight one. Zero in free space.
    multipath_share: float = 0.0

    def __post_init__(self) -> None:
        sizes = (
            self.tx_share,
            self.rx_share,
            self.pointing_std_deg,
            self.background_share,
            self.multipath_share,
        )
        if not all(0 <= size < math.inf for size in sizes):
            raise ValueError(f"an uncertainty is negative or not finite: {self}")

    def spill(self, geometry: Geometry) -> float:
        """The share of an echo's power that channel errors spread evenly over its gate and Doppler."""
        return self.tx_share * (len(geometry.elements) > 1) + self.rx_share * (len(geometry.rx) > 1)

    def direction_covariance(self, geometry: Geometry, use_rx: bool = True) -> RealArray:
        """The (3, 3) covariance that these errors give to a unit direction, however strong the echo.

        A direction is the slope of a plane fitted to the phases of the virtual elements. Their positions
        have the covariance C = C_tx + C_rx, and the n phases of one side, each of variance share / 2, give
        the slope a covariance of C^-1 C_side C^-1 share / (2 n (2 pi)^2).
        """
        sides = [(geometry.elements, self.tx_share), (geometry.rx, self.rx_share)][: 2 if use_rx else 1]
        spreads = [np.cov(places.T, bias=True) for places, _ in sides]
        values, axes = np.linalg.eigh(sum(spreads, np.zeros((3, 3))))
        seen = values > SAME_PLACE**2 + 1e-12 * values[-1]
        inverse = (axes[:, seen] / values[seen]) @ axes[:, seen].T
        phases = sum(
            spread * share / (2 * len(places)) for spread, (places, share) in zip(spreads, sides, strict=True)
        )
        pointing = math.radians(self.pointing_std_deg) ** 2 * axes[:, seen] @ axes[:, seen].T
        return np.asarray(inverse @ phases @ inverse / (2 * np.pi) ** 2 + pointing)


#: Of a simulation that is known to be perfect.
EXACT = Uncertainty(0.0, 0.0, measured=True, background_share=0.0)
