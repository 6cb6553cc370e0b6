"""A bench: a config with everything that estimators need worked out."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, ComplexArray
from tbmimo.model.config.array import GIVEN, SectorConfig, points
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError
from tbmimo.model.geometry import SAME_PLACE, Geometry, Sector
from tbmimo.model.timing import Timing
from tbmimo.model.uncertainty import ASSUMED_GAIN_STD_DB, ASSUMED_PHASE_STD_DEG, Uncertainty, error_share

SWAPPED_ANGLES = (
    "Are theta and phi swapped? "
    "Here theta is the azimuth, from +x toward +y, and phi the angle from +z, 0 to 180."
)


@dataclass(frozen=True, eq=False, repr=False)
class Bench:
    """An array, what it sends, and the radio and scene around it. `load_bench` makes one.

    A target in the unit direction d adds G(d) o X(d) o B(d) o C to the S x K x N x Q tensor. G and B are the
    steering vectors exp(+j 2 pi p.d) of the subarrays' origins and of the receivers, with p in wavelengths,
    and X = W0^H a0(d), where a0 is that of one subarray. This holds in the far field and for a narrow band.

    A bench never changes: `replace` gives another. It is hashed by identity, so work that depends only on
    the bench can be cached against it.

    Attributes:
        shape: S, K and N: the numbers of subarrays, beams and receivers.
        weights: W0, complex, (M0, K): a row for each element of a subarray. Elements send its conjugate.
        waveforms: The user's own, complex, (J, P), as they were given; None where `waveform.kind` names ours.
        wavelength_m: None where the config has no `carrier_hz`.
    """

    config: BenchConfig
    geometry: Geometry
    weights: ComplexArray  # W0, (M0, K). A disabled element's row is zero.
    sector: Sector
    timing: Timing
    rx_calibrated: bool
    uncertainty: Uncertainty
    waveforms: ComplexArray | None = None

    @classmethod
    def from_config(
        cls, config: BenchConfig, weights: ComplexArray | None = None, waveforms: ComplexArray | None = None
    ) -> "Bench":
        """Join a config, its W0 and its own waveforms. A W0 of None is the identity, whatever it names."""
        geometry = geometry_of(config)
        size = len(geometry.subarray)
        weights = np.array(np.eye(size) if weights is None else weights, dtype=np.complex128, order="C")
        if weights.ndim != 2 or len(weights) != size or not weights.size:
            raise InputError(
                f"beamspace.weights has shape {weights.shape}, but W0 needs one row for each of the "
                f"subarray's {size} elements and one column for each beam. "
                "Transpose it, or fix array.subarray."
            )
        weights[list(config.array.disabled)] = 0
        if not np.isfinite(weights).all() or not weights.any():
            raise InputError("beamspace.weights holds NaN or infinity, or is all zero. Write W0 again.")
        timing = Timing(config.timing.multiplexing, len(geometry.origins), config.timing.pri_s)
        if config.timing.captures > 1:
            timing = replace(timing, pri_s=config.timing.capture_interval_s, slot_span=0.0)
        calibrated = config.array.rx_calibrated is not False
        uncertainty = stated_uncertainty(config, Uncertainty())
        bench = cls(config, geometry, weights, sector_of(config, geometry), timing, calibrated, uncertainty)
        return bench if waveforms is None else replace(bench, waveforms=_checked_waveforms(bench, waveforms))

    def replace(self, **changes: Any) -> "Bench":
        """Another bench, checked as `load_bench` checks one.

        Args:
            weights: W0 as a complex (M0, K) array, or whatever else `beamspace.weights` takes.
            waveforms: Complex samples (J, P) at `radio.sample_rate_hz`, or a file of them, or the name of a
                `waveform.kind`. J is K, or S x K with the K of each subarray together where all send at once.
            **changes: Keys of the config. A dict is merged into the bench's own section, and anything else,
                such as a list of targets, takes the old value's place.

        A designed W0 is designed again when the array or the sector changes. Any other W0 stays.

            bench.replace(weights=w0, scene={"targets": [{"theta_deg": 10}]}, timing={"pulses": 64})
        """
        # The one import against the layers: designing W0 and reading its file both lie above the model.
        from tbmimo.benches import replaced

        return replaced(self, changes)

    def __repr__(self) -> str:
        carrier = "" if self.config.carrier_hz is None else f", {self.config.carrier_hz / 1e9:g} GHz"
        return "<Bench {}{}, S={} K={} N={} Q={}, M0={}, {}>".format(
            self.config.radio.board,
            carrier,
            *self.shape,
            self.config.timing.slow_samples,
            len(self.weights),
            self.timing.multiplexing,
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """S, K and N."""
        return len(self.geometry.origins), self.weights.shape[1], len(self.geometry.rx)

    @cached_property
    def beam_rank(self) -> int:
        """How many of the beams are independent."""
        used = self.weights != 0
        if used.sum(axis=1).max() == 1:  # Beams that share no element are orthogonal.
            return int(used.any(axis=0).sum())
        return int(np.linalg.matrix_rank(self.weights))

    @property
    def waveform_count(self) -> int:
        """J. Subarrays that take turns, or are told apart by a code, share their K waveforms."""
        subarrays, beams, _ = self.shape
        return subarrays * beams if self.timing.multiplexing == "simultaneous" else beams

    @property
    def wavelength_m(self) -> float | None:
        carrier_hz = self.config.carrier_hz
        return None if carrier_hz is None else SPEED_OF_LIGHT_MPS / carrier_hz

    @property
    def doppler_per_mps(self) -> float | None:
        """Cycles per pulse for each metre per second of approach, where carrier and pulse rate are known."""
        if self.wavelength_m is None or self.timing.pri_s is None:
            return None
        return 2 * self.timing.pri_s / self.wavelength_m


def with_weights(bench: Bench, weights: ComplexArray) -> Bench:
    """The bench with another W0 of the same shape, and all else as it is.

    The same W0 gives the same object while it is in use, so work that was cached against it still serves.
    """
    if weights is bench.weights:
        return bench
    return _with_weights(bench, np.asarray(weights, np.complex128).tobytes())


@lru_cache(maxsize=32)
def _with_weights(bench: Bench, values: bytes) -> Bench:
    beamspace = bench.config.beamspace.model_copy(update={"weights": GIVEN})
    config = bench.config.model_copy(update={"beamspace": beamspace})
    weights = Bench.from_config(
        config, np.frombuffer(values, np.complex128).reshape(bench.weights.shape)
    ).weights
    return bench if np.array_equal(weights, bench.weights) else replace(bench, config=config, weights=weights)


def _checked_waveforms(bench: Bench, given: ComplexArray) -> ComplexArray:
    """With a row for each waveform. The longer axis is time."""
    waveforms = np.array(given.T if len(given) > given.shape[1] else given, np.complex128, order="C")
    (subarrays, beams, _), multiplexing = bench.shape, bench.timing.multiplexing
    if len(waveforms) != bench.waveform_count:
        senders = f"{subarrays} subarrays x " if multiplexing == "simultaneous" and subarrays > 1 else ""
        raise InputError(
            f"waveform.sequences has shape {given.shape}, but {senders}{beams} beams with "
            f"timing.multiplexing: {multiplexing} take {bench.waveform_count} waveforms. Give a row of "
            "samples for each."
        )
    if not (np.isfinite(waveforms).all() and waveforms.any(axis=1).all()):
        raise InputError("waveform.sequences holds NaN, infinity or a waveform of zeros. Write it again.")
    if bench.config.waveform.samples not in (None, waveforms.shape[1]):
        raise InputError(
            f"waveform.samples is {bench.config.waveform.samples}, but waveform.sequences has "
            f"{waveforms.shape[1]} in each waveform. Remove waveform.samples."
        )
    return waveforms


def stated_uncertainty(config: BenchConfig, known: Uncertainty) -> Uncertainty:
    """What is known, with the channel errors that the config states in its place."""
    phase_deg, gain_db = config.calibration.phase_std_deg, config.calibration.gain_std_db
    if phase_deg is None and gain_db is None:
        return known
    share = error_share(
        ASSUMED_PHASE_STD_DEG if phase_deg is None else phase_deg,
        ASSUMED_GAIN_STD_DB if gain_db is None else gain_db,
    )
    return replace(known, tx_share=share, rx_share=share, measured=True)


def geometry_of(config: BenchConfig) -> Geometry:
    """The config's positions, in wavelengths."""
    array, scale = config.array, config.wavelengths_per_unit
    subarray, origins, rx = (points(group) * scale for group in (array.subarray, array.origins, array.rx))
    geometry = Geometry(subarray, origins, rx, array.steering_sign)
    if not geometry.is_linear and np.linalg.matrix_rank(geometry.spread, tol=SAME_PLACE) < 2:
        raise InputError(
            "The array is a line that does not run along x. Give a linear array's positions as x."
        )
    return geometry


def sector_of(config: BenchConfig, geometry: Geometry) -> Sector:
    """The config's sector, with what it leaves open filled in."""
    given, whole = config.beamspace.sector_deg, Sector.everywhere(geometry)
    if given is None:
        return whole
    if not isinstance(given, SectorConfig):
        if not geometry.is_linear:
            raise InputError(
                "The array is not linear, so write beamspace.sector_deg as {theta: [a, b], phi: [c, d]}."
            )
        given = SectorConfig(theta=given)
    if geometry.is_linear and given.phi is not None:
        raise InputError("A linear array has no phi. Write beamspace.sector_deg as [low, high].")
    sector = Sector(given.theta or whole.theta_deg, given.phi or whole.phi_deg)
    theta_limits = whole.theta_deg if geometry.is_linear else (-360.0, 360.0)
    theta, phi = sector.theta_deg, sector.phi_deg
    # Equal ends fix phi, unless at a pole, where theta means nothing.
    valid = {
        "theta": theta_limits[0] <= theta[0] < theta[1] <= min(theta_limits[1], theta[0] + 360),
        "phi": phi is None or (0 <= phi[0] <= phi[1] <= 180 and phi[0] < 180 and phi[1] > 0),
    }
    for name, span, limits in (("theta", theta, theta_limits), ("phi", phi, (0, 180))):
        if span is not None and not valid[name]:
            swapped = phi is not None and 0 <= theta[0] <= theta[1] <= 180 and phi[0] < phi[1] <= phi[0] + 360
            raise InputError(
                f"beamspace.sector_deg gives {name} as {list(span)}. "
                + (
                    SWAPPED_ANGLES
                    if swapped
                    else f"Write [low, high], between {limits[0]:g} and {limits[1]:g} and at most 360 apart."
                )
            )
    return sector
