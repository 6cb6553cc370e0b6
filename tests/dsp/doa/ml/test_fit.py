"""The structured fit against a dense least-squares problem, and thresholds against scipy."""

import numpy as np
import pytest
from scipy import stats

from support.echoes import bench_of, echo, gaussian, line, scene
from tbmimo.dsp.doa.ml.fit import Fit
from tbmimo.dsp.doa.ml.manifold import points_at
from tbmimo.dsp.doa.ml.problem import Model, Problem
from tbmimo.dsp.doa.ml.spectrum import Spectrum
from tbmimo.dsp.doa.ml.threshold import ratio_quantile
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Request

PULSES = 5


def dense_columns(bench, values, free_receive):
    """Every column that has an amplitude of its own. `values` holds sines, curvatures and Dopplers."""
    columns = []
    for sine, curvature, doppler in values.reshape(3, -1).T:
        whole = echo(bench, np.degrees(np.arcsin(sine)), doppler, PULSES, bench.wavelength_m / curvature)
        masks = np.eye(whole.shape[2])[:, :, None] if free_receive else [1]
        columns += [(whole * mask).ravel() for mask in masks]
    return np.array(columns).T


@pytest.mark.parametrize("free_receive", [False, True])
@pytest.mark.parametrize("timing", ["tdm", "coded"])
def test_cost_gradient_and_information_match_a_dense_fit(timing, free_receive):
    rng = np.random.default_rng(0)
    bench = bench_of(line(3), [0, 4, 1.5], [5, 5.5, 7], beams=2, timing=timing, steering_sign=-1)
    nuisance = gaussian(rng, *bench.shape)
    data = scene(rng, bench, [-10, 20], [0.05, 0.1], 10, pulses=PULSES, range_m=3) + 30 * nuisance[..., None]
    problem = Problem(data, bench, Request(range_m=3, nuisance=nuisance), Model((0, 1, 2), free_receive))
    points = points_at(unit_vectors([-10.5, 20.3]), np.array([0.06, 0.09]), 1 / 28)
    fit, values = Fit(problem, points), points[:, [0, 4, 3]].T.ravel()

    static = np.repeat(nuisance.reshape(-1, 1), PULSES, axis=0)
    basis = np.hstack([dense_columns(bench, values, free_receive), static])
    amplitudes = np.linalg.lstsq(basis, data.ravel())[0]
    residual = data.ravel() - basis @ amplitudes
    steps = 1e-6 * np.eye(6)
    changes = [
        dense_columns(bench, values + s, free_receive) - dense_columns(bench, values - s, free_receive)
        for s in steps
    ]
    slopes = (np.array(changes) @ amplitudes[:-1]).T / 2e-6
    slopes -= basis @ np.linalg.lstsq(basis, slopes)[0]

    assert fit.cost == pytest.approx(np.vdot(residual, residual).real)
    assert fit.gradient == pytest.approx((slopes.conj().T @ residual).real, rel=1e-4)
    assert fit.information == pytest.approx((slopes.conj().T @ slopes).real, rel=1e-4, abs=1e-2)
    assert fit.gains == pytest.approx([fit.without(index).cost - fit.cost for index in range(2)])


@pytest.mark.parametrize(("columns", "dof"), [(1, 2.5), (1, 4000), (3, 6), (12, 900), (20_000, 140_000)])
def test_ratio_quantile_is_that_of_the_f_distribution(columns, dof):
    expected = columns * stats.f.isf(1e-5, 2 * columns, 2 * dof)
    assert ratio_quantile(columns, dof, 1e-5) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("pulses", [2, 17, 32, 33, 50])
def test_the_spectrum_is_the_plain_padded_one(pulses):
    data = gaussian(np.random.default_rng(0), 2, 5, pulses)
    spectrum = Spectrum(data)
    plain = np.fft.fft(data, spectrum.length)
    assert spectrum.length >= 2 * pulses
    assert np.allclose(spectrum.values, plain / spectrum.length**0.5, atol=1e-5)
    assert np.allclose(spectrum.energies, np.sum(np.abs(plain) ** 2, axis=(0, 1)) / pulses, rtol=1e-4)
