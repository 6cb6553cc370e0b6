"""Unit signatures of directions, and moving about among directions."""

from functools import lru_cache
from typing import Literal, TypeAlias, cast

import numpy as np

from tbmimo.dsp.array.steering import phasors
from tbmimo.dsp.doa.subspace.matrices import unit_rows
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench

#: Which of the factors G (origins), X (beams) and B (receivers) a signature is made of.
Parts: TypeAlias = Literal["G", "X", "B", "GX", "GXB"]


def singly(parts: Parts) -> list[Parts]:
    """Each of the factors by itself."""
    return cast(list[Parts], list(parts))


def dimensions(bench: Bench) -> int:
    """How many angles make a direction."""
    return 1 if bench.geometry.is_linear else 2


def positions(bench: Bench, part: str) -> RealArray:
    """The places whose phases one factor holds."""
    geometry = bench.geometry
    return {"G": geometry.origins, "X": geometry.subarray, "B": geometry.rx}[part]


def factor(bench: Bench, part: str, directions: RealArray) -> ComplexArray:
    """Rows of one factor for directions (D, 3), not normalised."""
    radians, weights = _steering(bench, part)
    rows = phasors(directions.dot(radians))
    return rows if weights is None else rows.dot(weights)


@lru_cache(maxsize=48)
def _steering(bench: Bench, part: str) -> tuple[RealArray, ComplexArray | None]:
    """The phase (3, P) of each place for a unit of direction, and the weights that make beams of them."""
    radians = 2 * np.pi * bench.geometry.steering_sign * positions(bench, part).T
    return radians, bench.weights.conj() if part == "X" else None


def signatures(bench: Bench, parts: Parts, directions: RealArray) -> ComplexArray:
    """Unit rows of the Khatri-Rao product of those factors."""
    rows = factor(bench, parts[0], directions)
    for part in parts[1:]:
        rows = (rows[:, :, None] * factor(bench, part, directions)[:, None]).reshape(len(rows), -1)
    return unit_rows(rows)


@lru_cache(maxsize=16)
def middle(bench: Bench) -> RealArray:
    """The mean of the sector's directions."""
    return np.asarray(bench.sector.grid(5.0).mean(axis=0))


def settle(bench: Bench, vectors: RealArray) -> RealArray:
    """The unit directions that vectors (D, 3) stand for. A flat array sees x and y alone, so those stay."""
    if not bench.geometry.is_flat:
        return np.asarray(vectors / np.sqrt(np.vecdot(vectors, vectors))[:, None])
    across = np.hypot(vectors[:, 0], vectors[:, 1])
    directions = vectors / np.maximum(across, 1.0)[:, None]
    directions[:, 2] = np.copysign(np.sqrt(np.maximum(1 - across**2, 0.0)), middle(bench)[2] + 1e-9)
    return np.asarray(directions)


_TURN_ABOUT_Y = np.array([[0.0, 0.0, -1.0], [0.0, 0.0, 0.0], [1.0, 0.0, 0.0]])


def tangents(bench: Bench, directions: RealArray) -> RealArray:
    """Unit vectors (D, angles, 3) along which theta, and then phi, grow."""
    if bench.geometry.is_linear:
        return np.asarray(directions.dot(_TURN_ABOUT_Y))[:, None]
    theta = np.arctan2(directions[:, 1], directions[:, 0])
    along_theta = np.stack([-np.sin(theta), np.cos(theta), np.zeros_like(theta)], axis=1)
    return np.stack([along_theta, np.cross(along_theta, directions)], axis=1)


@lru_cache(maxsize=64)
def sees_every_angle(bench: Bench, parts: Parts) -> bool:
    """Whether these factors change, by more than a scale, whichever way a direction moves."""
    step = 1e-6
    probes = settle(
        bench, np.array([[0.23, 0.11, 0.97], [-0.41, 0.29, 0.86]]) * [1, dimensions(bench) - 1, 1]
    )
    for probe, ways in zip(probes, tangents(bench, probes), strict=True):
        here, *near = signatures(bench, parts, np.vstack([probe, probe + step * ways, probe - step * ways]))
        slopes = np.subtract(near[: len(ways)], near[len(ways) :]) / (2 * step)
        slopes -= np.outer(slopes @ here.conj(), here)
        if np.linalg.eigvalsh((slopes @ slopes.conj().T).real)[0] > 1e-6:
            return True
    return False
