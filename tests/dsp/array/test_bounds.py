"""The bounds against a Fisher matrix from finite differences, and against a closed form."""

import numpy as np
import pytest

from support.tools import make_bench
from tbmimo.dsp.array.bounds import crb_deg
from tbmimo.dsp.array.steering import slow_time, spatial_factors, with_doppler
from tbmimo.model.geometry import unit_vectors

ARRAYS = {
    "linear": {"subarray": [0, 0.5, 1], "origins": [4, 0, 1.5], "rx": [0, 0.7, 2]},
    "planar": {"subarray": [0, 0.5, [0, 0.5]], "origins": [0, [1, 0], [0.5, 2]], "rx": [0, [0.6, 0.9]]},
    "solid": {"subarray": [0, [0, 0, 0.5]], "origins": [0, [1, 0], [0, 1], [0, 1, 1]], "rx": [0, [1, 1, 1]]},
}


def numerical_bound_deg(bench, angles, dopplers, amplitudes, pulses, noise_power, receive_known):
    free = amplitudes * (1 if receive_known else spatial_factors(bench, unit_vectors(*angles))[2])
    start = np.concatenate([angles.ravel(), dopplers, free.real.ravel(), free.imag.ravel()])

    def echo(values):
        where, doppler, parts = np.split(values, [angles.size, angles.size + len(dopplers)])
        gains = np.array([1, 1j]) @ parts.reshape(2, -1)
        subarray, beam, receive = spatial_factors(bench, unit_vectors(*where.reshape(angles.shape)))
        receive = receive * gains if receive_known else gains.reshape(free.shape)
        factors = with_doppler(bench, subarray, doppler), beam, receive, slow_time(doppler, pulses)
        return np.einsum("sl,kl,nl,ql->sknq", *factors).ravel()

    slopes = np.array(
        [(echo(start + step) - echo(start - step)) / 2e-6 for step in 1e-6 * np.eye(len(start))]
    )
    fisher = 2 / noise_power * (slopes.conj() @ slopes.T).real
    return np.sqrt(np.diag(np.linalg.inv(fisher))[: angles.size]).reshape(angles.shape).T


@pytest.mark.parametrize("receive_known", [True, False])
@pytest.mark.parametrize("multiplexing", ["simultaneous", "tdm", "coded"])
@pytest.mark.parametrize(("kind", "sign"), [("linear", 1), ("planar", -1), ("solid", 1)])
def test_matches_numerical_fisher_matrix(kind, sign, multiplexing, receive_known):
    bench = make_bench(
        array={**ARRAYS[kind], "steering_sign": sign},
        beamspace={"weights": {"design": "spheroidal", "beams": 2}},
        timing={"multiplexing": multiplexing},
    )
    angles = np.array([[-20.0, 10, 35], [25, 40, 60]])[: 1 if kind == "linear" else 2]
    scene = np.array([0.2, 0.2, -0.3]), np.array([1, 0.5j, -2 + 1j]), 6, 0.3, receive_known
    expected = numerical_bound_deg(bench, angles, *scene)
    assert crb_deg(bench, unit_vectors(*angles), *scene) == pytest.approx(expected, rel=1e-5)


def test_one_snapshot_of_a_uniform_line_has_the_textbook_bound():
    size, theta = 8, np.radians(30)
    bench = make_bench(array={"rx": {"count": size, "spacing": 0.5}})
    expected = np.sqrt(6 * 0.1 / (size * (size**2 - 1))) / (np.pi * np.cos(theta))
    assert crb_deg(bench, unit_vectors([30]), [0], [1], 1, 0.1)[0, 0] == pytest.approx(np.degrees(expected))


def test_what_cannot_be_identified_is_infinite():
    receive_only = make_bench(array={"rx": [0, 0.5, 1]})
    assert np.isinf(crb_deg(receive_only, unit_vectors([10]), [0], [1], 4, 1, receive_known=False)).all()
    theta, phi = crb_deg(make_bench(array=ARRAYS["planar"]), unit_vectors([0], [0]), [0], [1], 4, 1)[0]
    assert np.isinf(theta)
    assert np.isfinite(phi)
