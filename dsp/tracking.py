"""Following targets from CPI to CPI: a constant-velocity Kalman filter for each, from Stone Soup.

Detections go to tracks by global nearest neighbour. The state is x, y and z, each with its rate. A target's
angles and range become a position, with the covariance that its error bars give it: a converted measurement.
"""

import itertools
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from stonesoup.base import Property
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

from tbmimo.model.arrays import RealArray
from tbmimo.model.config.signal import TracksConfig
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Result, Target

#: The root of the 99.9 % quantile of chi-squared with four degrees of freedom: a position and a speed.
GATE = 4.3
#: A track with this many detections is established: it chooses before newer ones, and may coast.
ESTABLISHED = 3
#: What is taken where a result has no time, a target no range, or a method no error bar.
UNTIMED_STEP_S, UNRANGED_M, UNSTATED_STD_DEG = 0.1, 5.0, 2.0
#: A new track's speed is uncertain by what it would gain in this long.
_START_S = 1.5
_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)


class _Projection(LinearGaussian):  # type: ignore[misc]
    """A linear measurement of any rows, since the radial speed mixes the three rates."""

    rows: RealArray = Property()

    @property
    def ndim_meas(self) -> int:
        return len(self.rows)

    def matrix(self, **_: Any) -> RealArray:
        return self.rows


@dataclass(eq=False)
class _Followed:
    number: int
    state: Any
    #: Its latest detection, without the speed.
    place: Any
    hits: int = 1
    misses: int = 0
    #: Whether its Doppler has so far failed to predict where it goes, as with a fan or an aliased speed.
    misled: bool = True


class Tracker:
    """Give it the results of one source in order. The same results give the same tracks."""

    def __init__(self, config: TracksConfig) -> None:
        self._config = config
        # White acceleration, which in one second changes a speed by the config's figure, rms.
        motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(config.acceleration_mps2**2)] * 3)
        self._updater = KalmanUpdater(None)
        self._associator = GNNWith2DAssignment(
            DistanceHypothesiser(KalmanPredictor(motion), self._updater, Mahalanobis(), missed_distance=GATE)
        )
        self._tracks: list[_Followed] = []
        self._numbers = itertools.count(1)
        self._first_s: float | None = None
        self._now = _EPOCH

    def __call__(self, result: Result) -> Result:
        """The result, with each target's `track` filled in."""
        self._advance(result)
        detections = [self._detection(target) for target in result.targets]
        places = {
            detection: self._detection(replace(target, velocity_mps=None))
            for detection, target in zip(detections, result.targets, strict=True)
        }
        owners: dict[Any, _Followed] = {}
        established = [track for track in self._tracks if track.hits >= ESTABLISHED]
        for tracks in (established, [track for track in self._tracks if track.hits < ESTABLISHED]):
            owners |= self._update(tracks, [detection for detection in detections if detection not in owners])
        owners |= self._by_place({places[each]: each for each in detections if each not in owners})
        self._tracks = [track for track in self._tracks if not self._is_lost(track)]
        for detection in detections:
            if detection not in owners:
                owners[detection] = _Followed(next(self._numbers), self._first_state(detection), None)
                self._tracks.append(owners[detection])
            owners[detection].place = places[detection]
        numbers = (owners[detection].number for detection in detections)
        return replace(
            result, targets=tuple(replace(target, track=next(numbers)) for target in result.targets)
        )

    def _advance(self, result: Result) -> None:
        time_s = UNTIMED_STEP_S * result.cpi if result.time_s is None else result.time_s
        if self._first_s is None:
            self._first_s = time_s
        now = _EPOCH + timedelta(seconds=time_s - self._first_s)
        if now < self._now:  # A recording that is played backwards, or again.
            self._tracks = []
        self._now = now

    def _update(self, tracks: list[_Followed], detections: list[Any]) -> dict[Any, _Followed]:
        """Update these tracks, and return the one that took each detection."""
        by_track = {Track([track.state]): track for track in tracks}
        chosen = self._associator.associate(set(by_track), set(detections), self._now) if tracks else {}
        owners = {}
        for key, track in by_track.items():
            if hypothesis := chosen[key]:
                update = self._updater.update(hypothesis)
                # A bare state, since an update keeps all that led to it alive.
                track.state = GaussianState(update.state_vector, update.covar, self._now)
                track.hits, track.misses, track.misled = track.hits + 1, 0, False
                owners[hypothesis.measurement] = track
            else:
                track.misses += 1
        return owners

    def _by_place(self, detections: dict[Any, Any]) -> dict[Any, _Followed]:
        """Give the detections that are left, keyed by their places, to the tracks that Doppler has misled."""
        misled = (track for track in self._tracks if track.misled and track.misses == 1)
        by_track = {Track([self._first_state(track.place)]): track for track in misled}
        chosen = self._associator.associate(set(by_track), set(detections), self._now) if by_track else {}
        owners = {}
        for key, track in by_track.items():
            if hypothesis := chosen[key]:
                detection = detections[hypothesis.measurement]
                track.state, track.hits, track.misses = self._first_state(detection), track.hits + 1, 0
                owners[detection] = track
        return owners

    def _is_lost(self, track: _Followed) -> bool:
        if track.hits < ESTABLISHED or not track.misses:
            return track.misses > 1
        return bool((self._now - track.state.timestamp).total_seconds() > self._config.coast_s)

    def _detection(self, target: Target) -> Any:
        """A position, and the speed along the line of sight if that is known."""
        range_m = UNRANGED_M if target.range_m is None else target.range_m
        ray = unit_vectors(target.theta_deg, target.phi_deg)
        # The error bars are the echo's. The centre of a body's echo wanders over the body as well.
        covariance = (target.range_std_m or 0.0) ** 2 * np.outer(
            ray, ray
        ) + self._config.size_m**2 / 12 * np.eye(3)
        for step_deg, std_deg in (((0.01, 0), target.theta_std_deg), ((0, 0.01), target.phi_std_deg)):
            phi_deg = None if target.phi_deg is None else target.phi_deg + step_deg[1]
            per_deg = range_m * (unit_vectors(target.theta_deg + step_deg[0], phi_deg) - ray) / 0.01
            covariance += min(std_deg or UNSTATED_STD_DEG, 90.0) ** 2 * np.outer(per_deg, per_deg)
        rows, values = np.eye(6)[::2], list(range_m * ray)
        if target.velocity_mps is not None and target.range_m is not None:
            rows, values = np.vstack([rows, np.kron(-ray, [0, 1])]), [*values, target.velocity_mps]
            variance = (target.velocity_std_mps or 0.0) ** 2 + self._config.sway_mps**2
            covariance = block_diag(covariance, variance)
        model = _Projection(ndim_state=6, mapping=range(len(rows)), noise_covar=covariance, rows=rows)
        return Detection(np.array(values), timestamp=self._now, measurement_model=model)

    def _first_state(self, detection: Any) -> Any:
        """What the detection says, with no prior on the position and a wide one on the velocity."""
        rows, weights = (
            detection.measurement_model.rows,
            np.linalg.inv(detection.measurement_model.noise_covar),
        )
        speed_mps = _START_S * self._config.acceleration_mps2 + np.abs(detection.state_vector[3:]).sum()
        covariance = np.linalg.inv(rows.T @ weights @ rows + np.diag([0, speed_mps**-2] * 3))
        return GaussianState(
            covariance @ rows.T @ weights @ detection.state_vector, covariance, detection.timestamp
        )
