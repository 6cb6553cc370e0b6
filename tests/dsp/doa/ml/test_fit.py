"""The fit's short inner products, against plain least squares on the whole model matrix."""

import numpy as np
import pytest

from support.echoes import bench_of, direction_of, gaussian, line, scene
from support.ml import BEAMS, BENCHES
from tbmimo.dsp.array.manifold import CURVATURE, DOPPLER, points_at
from tbmimo.dsp.doa.ml import appraise
from tbmimo.dsp.doa.ml.disturbance import Disturbance
from tbmimo.dsp.doa.ml.fit import Fit, refine
from tbmimo.dsp.doa.ml.model import Echoes
from tbmimo.dsp.doa.ml.prepare import clusters_of
from tbmimo.dsp.doa.ml.selection import prune
from tbmimo.model.flags import Flag
from tbmimo.model.result import Request

PULSES = 9


def model_matrix(clusters, points, bands):
    """A column for each free amplitude."""
    columns, identity = [], np.eye(clusters.columns)
    for point, band in zip(points, bands, strict=True):
        signals = np.eye(PULSES)[band] if band.any() else clusters.slow.tones(point[DOPPLER])[:1]
        columns += [np.kron(clusters.manifold.steering(point), row) for row in np.kron(identity, signals)]
    if clusters.background is not None:
        columns.append(np.kron(clusters.background.ravel(), clusters.slow.static))
    return np.array(columns).T


@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.parametrize("extended", [True, False])
@pytest.mark.parametrize("background", [True, False])
def test_cost_and_normal_equations_are_the_plain_ones(calibrated, extended, background):
    rng, bench = np.random.default_rng(0), bench_of(**BEAMS, rx=line(3), timing="coded")
    nuisance = gaussian(rng, *bench.shape)
    tensor = (
        scene(rng, bench, [-10, -4, 20], [0.05, 0.1, 0], 10, pulses=PULSES, range_m=3)
        + 3 * nuisance[..., None]
    )
    request = Request(range_m=3, nuisance=nuisance if background else None)
    clusters, _ = clusters_of(tensor[None], np.ones(1), bench, [request], calibrated)
    points = points_at(np.array([direction_of(a) for a in (-11, -4, 21)]), [0.04, 0.1, 0.01], 0.03)
    bands = np.zeros((3, PULSES), bool)
    bands[1, 1:4] = bands[2, 3:7] = extended
    fit = Fit(
        clusters,
        Echoes(points[None], np.ones((1, 3), bool), bands[None], np.zeros((1, 3), bool)),
        np.zeros(1),
    )

    matrix, data, step = model_matrix(clusters, points, bands), clusters.data.ravel(), 1e-7
    amplitudes = np.linalg.lstsq(matrix, data)[0]
    residual = data - matrix @ amplitudes
    assert fit.residual.ravel() == pytest.approx(residual, abs=1e-9)
    assert fit.cost == pytest.approx([np.vdot(residual, residual).real])
    slopes = []
    for index in range(3):
        moves = [clusters.manifold.moved(points[index], np.array([step]))]
        for moved in moves + [points[index] + step * np.eye(5)[axis] for axis in (CURVATURE, DOPPLER)]:
            near = np.where(np.arange(3)[:, None] == index, moved, points)
            slopes.append((model_matrix(clusters, near, bands) - matrix) @ amplitudes / step)
    jacobian = np.array(slopes).T
    jacobian -= matrix @ np.linalg.lstsq(matrix, jacobian)[0]
    hessian, gradient = fit.information
    assert hessian[0] == pytest.approx((jacobian.conj().T @ jacobian).real, rel=1e-3, abs=1e-3)
    assert gradient[0] == pytest.approx((jacobian.conj().T @ residual).real, rel=1e-3, abs=1e-5)


def test_pruning_leaves_no_empty_places_to_count_as_echoes():
    rng, bench = np.random.default_rng(0), bench_of(rx=line(10))
    tensor = scene(rng, bench, [-20, 25], [0.1, -0.2], 20, pulses=PULSES)
    clusters, _ = clusters_of(tensor[None], np.ones(1), bench, [Request()], True)
    directions = np.array([direction_of(angle) for angle in (60, -20, -55, 25, 0)])
    points = points_at(directions, [0.4, 0.1, -0.4, -0.2, 0.3])
    start = refine(clusters, Echoes.tones(points[None], np.ones((1, 5), bool), PULSES), np.full(1, 1e-6))
    echoes = prune(Disturbance(start)).fit.echoes
    assert echoes.active.tolist() == [[True, True]]
    assert echoes.points[0, :, :3] == pytest.approx(directions[[1, 3]], abs=0.01)


def test_another_methods_angles_keep_their_order_and_answer_for_their_distance_from_the_fit():
    bench = BENCHES["beamspace"]
    tensor = scene(np.random.default_rng(0), bench, [-12, 5, 20], snr_db=20)
    result = appraise(tensor, bench, Request(), np.array([direction_of(20.5), direction_of(-12)]), None)
    assert [target.theta_deg for target in result.targets] == pytest.approx([20.5, -12])
    assert [target.theta_std_deg for target in result.targets] == pytest.approx([0.5, 0], abs=0.03)
    assert result.flags == (Flag.TARGET_LIMIT,)
