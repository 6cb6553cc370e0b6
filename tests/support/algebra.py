"""Random benches of every kind, and echoes made without the estimators' steering code."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from tbmimo.model.bench import Bench
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.geometry import unit_vectors

LINEAR = ("uniform", "gaps", "coprime", "scattered", "multiscale")
SPATIAL = ("planar", "skewed", "holed", "planar-multiscale", "cubic", "collinear")


def bench_of(weights=None, sector=None, multiplexing="simultaneous", **array):
    """A bench from positions in wavelengths, given as arrays."""
    array = {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in array.items()}
    sections = {"array": array, "beamspace": {"sector_deg": sector}, "timing": {"multiplexing": multiplexing}}
    return Bench.from_config(BenchConfig.model_validate(sections), weights)


def example_1(multiplexing="simultaneous", **changes):
    """The paper's first bench, with the four spheroidal beams of +-20 degrees."""
    steering = np.exp(1j * np.pi * np.outer(np.arange(10), np.sin(np.radians(np.linspace(-20, 20, 401)))))
    weights = np.linalg.eigh(steering @ steering.conj().T)[1][:, -4:]
    rx = np.sort(np.random.default_rng(1).choice(80, 12, replace=False)) / 2
    array = {"subarray": np.arange(10) / 2, "origins": np.arange(8) * 5.0, "rx": rx} | changes
    return bench_of(weights, (-20, 20), multiplexing, **array)


def sums(*levels):
    """The positions of a multiscale array, from (count, step) for each level."""
    lines = [np.arange(count)[:, None] * np.atleast_1d(step) for count, step in levels]
    return np.array([sum(parts) for parts in itertools.product(*lines)], float)


def random_origins(kind, rng):
    step, turn = rng.uniform(0.5, 3), rng.uniform(0, 2 * np.pi)
    x, y, z = np.eye(3)
    first = step * (np.cos(turn) * x + np.sin(turn) * y)
    skew = turn + rng.uniform(0.7, 2.4)
    second = rng.uniform(0.5, 2) * (np.cos(skew) * x + np.sin(skew) * y)
    rows, columns = rng.integers(2, 5, 2)
    return {
        "uniform": lambda: np.arange(rng.integers(3, 9)) * step,
        "gaps": lambda: np.sort(rng.choice(10, 7, replace=False)) * step,
        "coprime": lambda: np.array([0, 2, 3, 4, 6, 9]) * step,
        "scattered": lambda: rng.uniform(0, 12, 5),
        "multiscale": lambda: sums((3, step), (2, step * np.pi + 1), (2, 17.3))[:, 0],
        "planar": lambda: sums((rows, step * x), (columns, 1.5 * y)),
        "skewed": lambda: sums((rows, first), (columns, second)),
        "holed": lambda: rng.permutation(sums((4, first), (3, second)))[:9],
        "planar-multiscale": lambda: sums((2, x / 2), (2, y / 2), (2, first * 2.3), (2, second * 3.1)),
        "cubic": lambda: sums((rows, x * step / 2), (2, y), (2, z * 0.75)),
        "collinear": lambda: sums((rows + 2, first)),
    }[kind]()


def random_bench(kind, rng, multiplexing="simultaneous", beams=4, receivers=5):
    """Shuffled origins, an irregular subarray, random beams, and either steering sign."""
    origins = rng.permutation(random_origins(kind, rng))
    axes = 1 if kind in LINEAR else 2
    return bench_of(
        gaussian(rng, 6, beams),
        (-60, 60) if kind in LINEAR else {"phi": (0, 70)},
        multiplexing,
        origins=origins,
        subarray=rng.uniform(0, 2.5 / axes, (6, axes)),
        rx=rng.uniform(0, 6, (receivers, axes)),
        steering_sign=int(rng.choice([1, -1])),
    )


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_directions(bench, rng, count, apart=0.03):
    """Directions in the sector, no two closer than `apart` radians."""
    chosen = []
    while len(chosen) < count:
        phi = None if bench.sector.phi_deg is None else rng.uniform(*bench.sector.phi_deg)
        direction = unit_vectors(rng.uniform(*bench.sector.theta_deg), phi)
        if all(np.linalg.norm(direction - other) > apart for other in chosen):
            chosen.append(direction)
    return np.array(chosen)


@dataclass
class Scene:
    bench: Bench
    directions: np.ndarray
    dopplers: object
    pulses: int = 16
    amplitudes: object = None

    def tensor(self, rng, snr_db=None):
        """The echoes, with random phases unless amplitudes are given, and noise at the paper's SNR."""
        geometry, slots = self.bench.geometry, self.bench.shape[0]
        multiplexing = self.bench.timing.multiplexing
        times = np.arange(self.pulses) + (multiplexing != "simultaneous") * np.arange(slots)[:, None] / slots
        code = np.fft.ifft(np.eye(slots), norm="ortho") if multiplexing == "coded" else np.eye(slots)
        amplitudes = self.amplitudes
        if amplitudes is None:
            amplitudes = np.exp(2j * np.pi * rng.random(len(self.directions)))
        tensor = 0
        for direction, doppler, amplitude in zip(self.directions, self.dopplers, amplitudes, strict=True):
            wave = 2j * np.pi * geometry.steering_sign * direction
            sent = code @ np.exp(geometry.tx @ wave) @ self.bench.weights.conj()
            motion = amplitude * np.exp(2j * np.pi * doppler * times)
            tensor = tensor + np.einsum(
                "ps,pk,n,pq->sknq", code.conj(), sent, np.exp(geometry.rx @ wave), motion
            )
        if snr_db is None:
            return tensor
        return tensor + np.sqrt(np.mean(np.abs(tensor) ** 2) / 10 ** (snr_db / 10)) * gaussian(
            rng, *tensor.shape
        )

    def matched(self, result):
        """The result's targets in the order of the true ones."""
        assert len(result.targets) == len(self.directions), result
        gaps = np.linalg.norm(self.directions[:, None] - directions_of(result.targets), axis=2)
        return [result.targets[index] for index in linear_sum_assignment(gaps**2)[1]]

    def errors_deg(self, result):
        """The angle between each true direction and its estimate."""
        gaps = np.linalg.norm(directions_of(self.matched(result)) - self.directions, axis=1)
        return np.degrees(2 * np.arcsin(gaps / 2))


def directions_of(targets):
    return np.array([unit_vectors(target.theta_deg, target.phi_deg) for target in targets])
