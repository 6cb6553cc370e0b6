"""In noise and on real recordings: accuracy, honest errors, and flags where it fails."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

from support.algebra import Scene, bench_of, example_1, gaussian, random_bench, random_directions
from support.tools import real_data
from tbmimo.benches import load_bench
from tbmimo.dsp.array.bounds import crb_deg
from tbmimo.dsp.doa.vandermonde import vandermonde, vandermonde_sub
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import angles_deg, unit_vectors
from tbmimo.model.result import Request
from tbmimo.model.uncertainty import EXACT, Uncertainty

EXAMPLE = Scene(example_1(), unit_vectors([-15, 5, 15]), [-0.1, 0.2, 0.2], 50, np.exp([0j, 1j, 2.5j]))


def trials(scene, snr_db, count, method=vandermonde, **request):
    rng = np.random.default_rng(0)
    request = Request(**{"targets": len(scene.directions)} | request)
    return [method(scene.tensor(rng, snr_db), scene.bench, request) for _ in range(count)]


@pytest.mark.parametrize("snr_db", [-5, 5, 30])
def test_example_1_is_near_the_bound(snr_db):
    clean = EXAMPLE.tensor(None)
    noise = np.mean(np.abs(clean) ** 2) / 10 ** (snr_db / 10)
    bound = crb_deg(EXAMPLE.bench, EXAMPLE.directions, EXAMPLE.dopplers, EXAMPLE.amplitudes, 50, noise, False)
    results = trials(EXAMPLE, snr_db, 100)
    assert np.mean([EXAMPLE.errors_deg(result) ** 2 for result in results]) < 1.6**2 * np.mean(bound**2)
    assert not any(result.flags for result in results)
    alone = Scene(EXAMPLE.bench, EXAMPLE.directions[:1], [0], 50, [1]).tensor(None)
    true_db = 10 * np.log10(np.sum(np.abs(alone) ** 2) / noise)
    assert np.mean([result.targets[0].snr_db for result in results]) == pytest.approx(true_db, abs=0.3)


def test_receive_phases_change_nothing():
    rng = np.random.default_rng(0)
    tensor = EXAMPLE.tensor(rng, 0)
    turned = tensor * np.exp(2j * np.pi * rng.random((12, 1)))
    first, second = (
        [t.theta_deg for t in vandermonde(z, EXAMPLE.bench, Request(3)).targets] for z in (tensor, turned)
    )
    assert first == pytest.approx(second, abs=1e-6)


def random_scene(kind, multiplexing):
    rng = np.random.default_rng(3)
    bench = replace(random_bench(kind, rng, multiplexing), uncertainty=EXACT)
    return Scene(bench, random_directions(bench, rng, 3, apart=0.15), [0.31, 0.31, -0.12])


@pytest.mark.parametrize(
    ("scene", "snr_db"),
    [
        (EXAMPLE, -5),
        (Scene(EXAMPLE.bench, unit_vectors([-6, -5]), [0.2, 0.2], 20), 5),
        (random_scene("gaps", "tdm"), 15),
        (random_scene("skewed", "coded"), 15),
        (random_scene("cubic", "simultaneous"), 15),
    ],
)
@pytest.mark.parametrize("method", [vandermonde, vandermonde_sub])
def test_standard_errors_match_the_scatter(scene, snr_db, method):
    thetas, phis = angles_deg(scene.directions, scene.bench.geometry.is_linear)
    scores = []
    for result in trials(scene, snr_db, 60, method):
        for index, target in enumerate(scene.matched(result)):
            scores.append((target.theta_deg - thetas[index]) / target.theta_std_deg)
            if phis is not None:
                scores.append((target.phi_deg - phis[index]) / target.phi_std_deg)
    assert (0.8 if method is vandermonde else 0.6) < np.sqrt(np.mean(np.square(scores))) < 1.25


@pytest.mark.parametrize(
    ("snr_db", "clean"), [(-25, (0, 0)), (-16, (0, 0.1)), (-12, (0.1, 0.6)), (-10, (0.8, 1))]
)
def test_never_confidently_wrong_below_threshold(snr_db, clean):
    """Each target is flagged or within five standard errors, and fewer are flagged as the SNR rises."""
    targets = [target for result in trials(EXAMPLE, snr_db, 30) for target in result.targets]
    trusted = [target for target in targets if not target.flags]
    assert clean[0] <= len(trusted) / len(targets) <= clean[1]
    assert all(
        np.abs(t.theta_deg - np.array([-15, 5, 15])).min() < 5 * t.theta_std_deg < 0.5 for t in trusted
    )


def test_a_component_of_noise_is_placed_in_the_sector():
    """No lobe beats another decisively there, so the sector's prior decides."""
    targets = [target for result in trials(EXAMPLE, -25, 30) for target in result.targets]
    assert np.mean([Flag.OUTSIDE_SECTOR in target.flags for target in targets]) < 0.05


def test_a_flag_sits_on_the_target_that_it_concerns():
    for result in trials(replace(EXAMPLE, amplitudes=[1, 0.01, 1j]), 0, 10):
        good = [target for target in result.targets if not target.flags]
        assert [target.theta_deg for target in good] == pytest.approx([-15, 15], abs=0.05)
        assert all(target.theta_std_deg < 0.02 for target in good)
        assert Flag.WEAK in result.flags


@pytest.mark.parametrize(
    ("subarrays", "known", "share", "slope_deg"),
    [
        (2, Uncertainty(), Uncertainty().tx_share, 0),  # No residual can show it, so the default must.
        (2, Uncertainty(1e-4, measured=True), 1e-4, 0),
        (12, Uncertainty(), 0.02, 0),  # The residual shows more than was assumed,
        (12, Uncertainty(), 1e-5, 0),  # or less.
        (12, replace(EXACT, pointing_std_deg=0.5), 0, 0.5),
    ],
)
def test_error_bars_hold_on_an_imperfect_array(subarrays, known, share, slope_deg):
    rng, origins = np.random.default_rng(0), np.arange(subarrays) / 2
    bench, scores = replace(bench_of(sector=(-60, 60), origins=origins, rx=[0, 1.3]), uncertainty=known), []
    for _ in range(150):
        slope = np.exp(2j * np.pi * origins * np.radians(slope_deg) * rng.normal())
        gains = slope * (1 + share**0.5 * gaussian(rng, subarrays))
        tensor = Scene(bench, unit_vectors([20]), [0.1]).tensor(rng, 50) * gains[:, None, None, None]
        (target,) = vandermonde(tensor, bench, Request(1)).targets
        assert target.flags == ()
        scores.append((target.theta_deg - 20) / target.theta_std_deg)
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.25


def test_a_whitener_takes_out_a_jammer_and_the_factors_still_rebuild_the_echoes():
    rng = np.random.default_rng(0)
    clean, jammer = EXAMPLE.tensor(None), 100 * gaussian(rng, 12, 1)
    tensor = clean + gaussian(rng, *clean.shape) + jammer * gaussian(rng, 8, 4, 1, 50)
    whitener = np.linalg.inv(np.linalg.cholesky(np.eye(12) + jammer @ jammer.conj().T))
    assert Flag.POOR_FIT in vandermonde(tensor, EXAMPLE.bench, Request(3)).flags
    result = vandermonde(tensor, EXAMPLE.bench, Request(whitener=whitener))
    assert (EXAMPLE.errors_deg(result).max() < 0.03, result.flags) == (True, ())
    left = whitener @ (np.einsum("sl,kl,nl,ql->sknq", *result.factors) - clean)
    assert np.mean(np.abs(left) ** 2) < 0.05


def test_the_frames_disturbance_widens_the_bars_of_targets_at_its_doppler():
    tensor, floor = EXAMPLE.tensor(np.random.default_rng(0), 10), np.zeros(50)
    plain = vandermonde(tensor, EXAMPLE.bench, Request(3)).targets
    floor[-5] = np.vdot(tensor, tensor).real
    covered, *others = vandermonde(tensor, EXAMPLE.bench, Request(3, floor=floor)).targets
    assert (covered.flags, tuple(others)) == ((Flag.WEAK,), plain[1:])
    assert covered.theta_std_deg > 100 * plain[0].theta_std_deg


def test_colliding_generators_in_noise():
    scene = Scene(EXAMPLE.bench, unit_vectors([-5.74, 5.74]), [0.2, 0.2], 50)
    assert max(scene.errors_deg(result).max() for result in trials(scene, 20, 40)) < 0.02


@pytest.mark.parametrize("targets", [2, 4])
def test_a_wrong_number_of_targets_is_flagged(targets):
    assert all(Flag.POOR_FIT in result.flags for result in trials(EXAMPLE, 10, 5, targets=targets))


def test_errors_that_all_subarrays_share_do_not_move_the_angles():
    rng = np.random.default_rng(0)
    tensor = EXAMPLE.tensor(rng) * (1 + 0.1 * gaussian(rng, 4, 1, 1))
    assert EXAMPLE.errors_deg(vandermonde(tensor, EXAMPLE.bench, Request(3))).max() < 1e-3


def test_a_doppler_at_the_wrap_is_ambiguous_under_tdm():
    (result,) = trials(Scene(example_1("tdm"), unit_vectors([5]), [0.5]), 10, 1)
    assert Flag.AMBIGUOUS in result.flags


@pytest.mark.parametrize(
    ("gate", "thetas_deg", "bins", "within_deg"), [(107, [2.4], [0], 0.3), (60, [-12, 6.7], [-10, 7], 1)]
)
def test_openradar(gate, thetas_deg, bins, within_deg):
    """Against a beamformer on single Doppler bins. Gate 60 holds weaker scatterers too, which pull."""
    bench = load_bench(real_data("openradar/bench.yaml"))
    found = vandermonde(
        np.load(real_data(f"openradar/range_bin_{gate}.npy")), bench, Request(len(bins))
    ).targets
    assert [target.theta_deg for target in found] == pytest.approx(thetas_deg, abs=within_deg)
    assert [target.doppler * 128 for target in found] == pytest.approx(bins, abs=0.5)


def test_one_snapshot_of_a_cascade_radar():
    """Its authors mark targets at 0 and 7 degrees."""
    snapshot = loadmat(real_data("cascade-two-targets/realData_demo.mat"))["bv_final"].reshape(-1, 1, 1, 1)
    found = vandermonde(snapshot, bench_of(origins=np.arange(86) / 2), Request(2)).targets
    assert [target.theta_deg for target in found] == pytest.approx([0, 7], abs=0.1)
