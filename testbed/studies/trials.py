"""Tensor-level trials: the paper's model plus white noise, at the paper's SNR."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tbmimo.dsp.array.bounds import crb_deg
from tbmimo.dsp.array.steering import model_tensor, spatial_factors
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.frame import Frame
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.header import Header, with_uncertainty
from tbmimo.model.result import Target
from tbmimo.model.truth import true_target
from tbmimo.recordings.layout import check_cpi_size

#: Beyond this, signal or noise leaves the range of a recording's single precision.
SNR_LIMIT_DB = 300.0


@dataclass(frozen=True, eq=False)
class Trial:
    """One draw of amplitudes and noise, which can be mixed at any SNR.

    The paper's SNR is this trial's signal energy over the noise energy, both summed over the whole tensor.
    A Swerling I fade therefore weakens one target against the others, never the whole scene.
    """

    bench: Bench
    index: int
    #: The scene's targets, in the config's order; so are the three arrays below.
    targets: tuple[Target, ...]
    directions: RealArray  # (L, 3)
    dopplers: RealArray  # (L,)
    amplitudes: ComplexArray  # (L,)
    signal: ComplexArray  # (S, K, N, Q)
    noise: ComplexArray  # (S, K, N, Q), of unit power in each entry

    def noise_power(self, snr_db: float) -> float:
        """The noise power in one entry: 0 at an infinite SNR. An empty scene counts as unit power."""
        if not (abs(snr_db) <= SNR_LIMIT_DB or snr_db == np.inf):
            raise InputError(
                f"An SNR of {snr_db} dB cannot be simulated. "
                f"Give one within ±{SNR_LIMIT_DB:g} dB, or inf for no noise."
            )
        power = np.vdot(self.signal, self.signal).real / self.signal.size if self.targets else 1.0
        return float(power * 10 ** (-snr_db / 10))

    def tensor(self, snr_db: float) -> ComplexArray:
        """Signal plus noise, S x K x N x Q."""
        return np.asarray(self.signal + np.sqrt(self.noise_power(snr_db)) * self.noise)

    def bound_deg(self, snr_db: float, receive_known: bool) -> RealArray:
        """The Cramér-Rao bound of this draw, shape (L, 1 or 2)."""
        echoes = self.directions, self.dopplers, self.amplitudes
        return crb_deg(self.bench, *echoes, self.signal.shape[-1], self.noise_power(snr_db), receive_known)

    def frame(self, snr_db: float) -> Frame:
        """The tensor with its truth. Each true target has its own SNR, as estimators report it."""
        truth, noise_power = self.targets, self.noise_power(snr_db)
        if noise_power:
            beam = spatial_factors(self.bench, self.directions)[1]
            energy = np.mean(np.abs(beam * self.amplitudes) ** 2, axis=0) * self.signal.size
            levels_db = 10 * np.log10(np.maximum(energy / noise_power, np.finfo(float).tiny))
            truth = tuple(replace(t, snr_db=float(db)) for t, db in zip(truth, levels_db, strict=True))
        frame = Frame.of_tensor(self.bench, self.tensor(snr_db), self.index, truth)
        return replace(frame, header=Header(self.bench, "simulation"))


def draw_trial(bench: Bench, index: int, swerling: int | None = None, seed: int | None = None) -> Trial:
    """Trial number `index` of the bench's scene. It depends on `scene.seed` and the index alone.

    Targets are far away and share one range gate. Each has a uniform phase, and a constant (Swerling 0)
    or Rayleigh (Swerling 1) size; `swerling` and `seed` override what the scene says.
    """
    bench = _exact(bench)
    scene, pulses = bench.config.scene, bench.config.timing.slow_samples
    check_cpi_size(math.prod(bench.shape) * pulses * np.dtype(complex).itemsize, "this bench")
    targets = tuple(true_target(scatterer, bench) for scatterer in scene.targets)
    directions = np.reshape([unit_vectors(t.theta_deg, t.phi_deg) for t in targets], (-1, 3))
    dopplers = np.array([target.doppler for target in targets], float)
    random = np.random.default_rng([scene.seed if seed is None else seed, index])
    gaussian = _complex_noise(random, (len(targets),))
    fades = [t.swerling if swerling is None else swerling for t in scene.targets]
    sizes = 10 ** (np.array([scatterer.rcs_db for scatterer in scene.targets]) / 20)
    amplitudes = np.asarray(sizes * np.where(fades, gaussian, gaussian / np.abs(gaussian)), complex)
    signal = model_tensor(bench, directions, dopplers, amplitudes, pulses)
    noise = _complex_noise(random, signal.shape)
    return Trial(bench, index, targets, directions, dopplers, amplitudes, signal, noise)


@lru_cache(maxsize=8)
def _exact(bench: Bench) -> Bench:
    """The bench as a simulation knows it. All trials share the one object, and so the estimators' caches."""
    exact = with_uncertainty(Header(bench, "simulation")).bench
    return bench if bench.uncertainty == exact.uncertainty else exact


def _complex_noise(random: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    return np.asarray(random.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5))
