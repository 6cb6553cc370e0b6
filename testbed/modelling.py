"""The paper's signal model: its steering vectors, tensors drawn from it, and its bound."""

import numpy as np
from numpy.typing import ArrayLike

from tbmimo.benches import BenchLike, load_bench
from tbmimo.dsp.array.steering import spatial_factors
from tbmimo.model.arguments import as_numbers, checked
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.errors import InputError
from tbmimo.model.frame import Frame
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.threads import one_blas_thread
from tbmimo.studies.trials import draw_trial


@checked
def steering(
    bench: BenchLike, theta_deg: ArrayLike, phi_deg: ArrayLike | None = None
) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """The factors G (S, L), X (K, L) and B (N, L) of L directions, a column for each.

    A still target adds Z[s, k, n, q] = G[s] X[k] B[n] C[q] to the tensor. For the unit direction d and
    positions p in wavelengths, G and B are exp(+j 2 pi p.d) over the subarrays' origins and the receivers,
    and X = W0^H exp(+j 2 pi p.d) over one subarray's elements. `array.steering_sign: -1` conjugates the
    exponentials.

    This holds in the far field, for a narrow band and a calibrated array. Where subarrays take turns (`tdm`,
    `coded`), a moving target's phase also runs on from slot to slot, which G leaves out.

    Args:
        bench: The bench.
        theta_deg: One angle or (L,): from broadside for a linear array, and otherwise the azimuth from +x.
        phi_deg: The angle from +z, one or (L,). A linear array has none, and any other needs it.
    """
    bench = load_bench(bench)
    theta = np.atleast_1d(as_numbers("theta_deg", theta_deg, float))
    phi = np.zeros(1) if phi_deg is None else np.atleast_1d(as_numbers("phi_deg", phi_deg, float))
    if bench.geometry.is_linear != (phi_deg is None):
        raise InputError(
            "The array is not linear. Give `phi_deg` too, the angle from +z."
            if phi_deg is None
            else "A linear array has no phi. Leave `phi_deg` out."
        )
    if max(theta.ndim, phi.ndim) > 1 or (len(theta) != len(phi) and 1 not in (len(theta), len(phi))):
        raise InputError(
            f"The angles have shapes {theta.shape} and {phi.shape}. Give one angle or a flat list for each, "
            "of the same length; ravel a grid."
        )
    theta, phi = np.broadcast_arrays(theta, phi)
    if not np.isfinite(theta + phi).all():
        raise InputError("An angle is NaN or infinite. Give angles in degrees.")
    return spatial_factors(bench, unit_vectors(theta, None if phi_deg is None else phi))


@checked
def simulate(bench: BenchLike, snr_db: float = 10.0, seed: int | None = None, *, cpi: int = 0) -> Frame:
    """One frame of `scene.targets` in the paper's model, Z = [[G, X, B, C]] + noise, with its truth.

    Targets are far away and share one gate, the array is perfect, and the noise is white. For waveforms,
    ranges, a room and a radio's faults, open `sim:` instead.

    Args:
        bench: The bench.
        snr_db: Signal energy over noise energy, both summed over the whole tensor. `inf` gives no noise.
        seed: Fixes the targets' phases and the noise. By default it is `scene.seed`.
        cpi: Which of that seed's independent draws, from 0.
    """
    if min(cpi, seed or 0) < 0:
        raise InputError("`seed` and `cpi` count from 0. Give no negative number.")
    return draw_trial(load_bench(bench), cpi, seed=seed).frame(snr_db)


@checked
@one_blas_thread()
def crb(bench: BenchLike, snr_db: float = 10.0, rx_known: bool = True, *, trials: int = 200) -> RealArray:
    """The Cramér-Rao bound on each target's angles, as a standard deviation in degrees.

    It is the deterministic bound of `simulate`'s model, the root of the diagonal of the inverse Fisher
    matrix, with amplitudes and Dopplers unknown. It binds unbiased estimators, and is reached only above a
    threshold SNR. It depends on the targets' phases, so this is its root mean square over the draws that
    `study` makes.

    Args:
        bench: The bench, with `scene.targets`.
        snr_db: As in `simulate`. The bound falls as 10^(-snr_db / 20).
        rx_known: False leaves each target's receive vector B unknown, as the paper's method does.
        trials: The number of draws.

    Returns:
        In the order of `scene.targets`: theta's, shape (L,), for a linear array, and otherwise theta's and
        phi's, shape (L, 2). An angle that cannot be identified gets infinity.
    """
    bench = load_bench(bench)
    if not (count := len(bench.config.scene.targets)) or trials < 1:
        raise InputError("A bound needs `trials` of at least 1, and targets. List some under scene.targets.")
    # Alone, a target's bound is the same in every draw.
    draws = (draw_trial(bench, index) for index in range(trials if count > 1 else 1))
    bound = np.sqrt(np.mean([draw.bound_deg(snr_db, rx_known) ** 2 for draw in draws], axis=0))
    return np.asarray(bound[:, 0] if bench.geometry.is_linear else bound)
