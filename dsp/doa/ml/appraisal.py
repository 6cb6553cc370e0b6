"""Error bars and flags for directions that another method found."""

from dataclasses import replace

import numpy as np

from tbmimo.dsp.array.manifold import DIRECTION, points_at
from tbmimo.dsp.doa.ml.ambiguities import compare_lobes
from tbmimo.dsp.doa.ml.errors import error_levels
from tbmimo.dsp.doa.ml.fit import refine
from tbmimo.dsp.doa.ml.model import DYNAMIC_RANGE, Echoes
from tbmimo.dsp.doa.ml.prepare import clusters_of
from tbmimo.dsp.doa.ml.report import targets_of, unexplained
from tbmimo.dsp.doa.ml.selection import grow
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import angles_deg
from tbmimo.model.result import Request, Result


def appraise(
    tensor: ComplexArray, bench: Bench, request: Request, directions: RealArray, dopplers: RealArray | None
) -> Result:
    """Targets at these unit directions (L, 3), in their order.

    The model is fitted from there. A target's error bar is that of the fit, together with its distance from
    it.
    """
    count, peak = len(directions), np.abs(tensor).max(keepdims=True).ravel()
    if not count:
        return Result("ml", ())
    clusters, _ = clusters_of(tensor[None], peak, bench, [request], bench.rx_calibrated)
    points = points_at(directions, 0.0 if dopplers is None else dopplers, float(clusters.curvature[0]))
    start = Echoes.tones(points[None], np.ones((1, count), bool), clusters.slow.pulses)
    disturbance, _ = grow(refine(clusters, start, np.full(1, DYNAMIC_RANGE)), count)
    fitted, levels = disturbance.fit.echoes.points[0], error_levels(disturbance)
    moved, ambiguous = compare_lobes(disturbance, levels)
    if moved is not None:
        ambiguous |= (moved.points[0] != fitted).any(axis=1)
    weak = disturbance.statistics < disturbance.thresholds
    judged = targets_of(disturbance, levels, ambiguous, np.zeros_like(weak), weak)

    linear = bench.geometry.is_linear
    (theta, phi), (best_theta, best_phi) = (angles_deg(d, linear) for d in (directions, fitted[:, DIRECTION]))
    astray = clusters.manifold.beamwidths(directions, fitted[:count]) > 0.5
    targets = []
    for index, target in enumerate(judged[:count]):
        miss = float((theta[index] - best_theta[index] + 180) % 360 - 180)
        flags = tuple(dict.fromkeys([*target.flags, Flag.POOR_FIT] if astray[index] else target.flags))
        target = replace(target, theta_deg=target.theta_deg + miss, flags=flags)
        target = replace(target, theta_std_deg=float(np.hypot(target.theta_std_deg or 0.0, miss)))
        if phi is not None and best_phi is not None:
            std_deg = float(np.hypot(target.phi_std_deg or 0.0, phi[index] - best_phi[index]))
            target = replace(target, phi_deg=float(phi[index]), phi_std_deg=std_deg)
        targets.append(target)
    raised = {Flag.POOR_FIT: unexplained(disturbance)[0], Flag.TARGET_LIMIT: not weak[0, count:].all()}
    flags = (
        *(flag for target in targets for flag in target.flags),
        *(flag for flag in raised if raised[flag]),
    )
    return Result("ml", tuple(targets), flags=tuple(dict.fromkeys(flags)))
