"""Receivers that hear only noise."""

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, power
from tbmimo.model.arrays import BoolArray, RealArray


def quiet_receivers(fit: Fit) -> tuple[int, ...]:
    """Receivers that hear nothing of echoes which the typical one hears well."""
    problem, receivers = fit.problem, fit.problem.model.receivers
    if len(receivers) < 2 or not len(fit):
        return ()
    data, dof = problem.data, problem.manifold.shape[0] * problem.manifold.shape[1]
    if problem.has_tones:
        data = Fit.at_tones(data, fit.tones[[fit.gains.argmax()]])[0]
    else:
        dof *= problem.pulses
    if not problem.model.free_receive:
        data = data.reshape(-1, len(receivers)).T
    elif problem.model.free_slow_time:
        data = problem.histories(data[..., 0].T).swapaxes(0, 1)
    quiet = are_quiet(power(data).reshape(len(receivers), -1).sum(axis=1), dof, fit.noise)
    return tuple(receivers[index] for index in np.flatnonzero(quiet))


def are_quiet(energies: RealArray, dof: int, noise: RealArray | float) -> BoolArray:
    """The same from each receiver's energy (..., N) in `dof` complex values."""
    heard, scatter = energies - dof * noise, (dof**0.5 + 1) * noise
    typical = np.sort(heard)[..., heard.shape[-1] // 2, None]
    return np.asarray((typical >= 10 * scatter) & (heard < 0.01 * typical + 3 * scatter))


def are_dead(quiet: tuple[int, ...], with_them: Fit, without: Fit) -> bool:
    """Whether quiet receivers miss what the others see. Echoes may also cancel at a working receiver."""
    problem = with_them.problem
    if without.problem.model.free_receive:
        return True
    whole = Fit(without.problem.under(receivers=problem.model.receivers), without.points)
    if problem.name == whole.problem.name and len(with_them) <= len(whole):
        whole = min(whole, with_them, key=lambda fit: fit.cost)
    heard = power(problem.tensor[:, problem.manifold.beams][:, :, quiet].astype(complex)).sum()
    each = (without.problem.energy - without.cost) / len(without.problem.model.receivers)
    return bool(whole.cost - without.cost - heard > max(0.15 * each, 6 * without.noise))
