"""The short cut for lone targets, with `ml` itself as its plain reference."""

import numpy as np
import pytest

import tbmimo
from support.boards import starter
from support.chain import first_frame
from support.echoes import bench_of, echo, element_gains, gaussian, line, noisy, scene
from support.ml import BENCHES, generators
from support.tools import make_bench
from tbmimo.dsp.doa.ml import estimator, ml, ml_in_turn
from tbmimo.dsp.doa.ml.fit import Fit
from tbmimo.dsp.doa.ml.lone_fit import LoneFits, Stack
from tbmimo.dsp.doa.ml.manifold import points_at
from tbmimo.dsp.doa.ml.problem import Model, Problem
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Request

SQUARE = [[x / 2, y / 2] for x in range(4) for y in range(4)]
ARRAYS = BENCHES | {
    "planar": bench_of(origins=[[0, 0], [2, 0], [0, 2], [2, 2]], rx=SQUARE, timing="tdm"),
    "solid": bench_of(origins=[[0, 0, 0], [1, 0, 0.3]], rx=[[x, y, x * y / 2] for x, y in SQUARE[:10]]),
    "grating lobes": bench_of(rx=line(8, 1.0)),
}
BEAMSPACE = ARRAYS["beamspace"]
PULSES = 17


@pytest.fixture
def searches(monkeypatch):
    """The problems that went to the full search."""
    seen, solved = [], estimator._solved
    monkeypatch.setattr(estimator, "_solved", lambda *given: seen.append(given[0]) or solved(*given))
    return seen


def any_angle(rng, bench):
    return (
        rng.uniform(-25, 25) if bench.geometry.is_linear else np.array([*rng.uniform([-180, 10], [180, 50])])
    )


def look(rng, bench, kind, snr_db):
    """One strong echo at this SNR over the whole tensor, and what `kind` adds to it near the threshold."""
    angle, doppler, range_m = any_angle(rng, bench), rng.uniform(-0.45, 0.45), [None, 12.0][rng.integers(2)]
    gains = {}
    if kind in ("errors", "crowd and errors"):
        sizes = {"tx_gains": len(bench.geometry.elements), "rx_gains": bench.shape[2]}
        gains = {name: element_gains(rng, size, 1.5, 0.15) for name, size in sizes.items()}
    tensor = echo(bench, angle, doppler + (kind == "alias"), PULSES, range_m, **gains)
    weak = 10 ** ((rng.uniform(12, 22) - snr_db) / 20) * np.exp(2j * np.pi * rng.random())
    others = {
        "same Doppler": (any_angle(rng, bench), doppler, 1),
        "other Doppler": (any_angle(rng, bench), rng.uniform(-1.5, 1.5), 1),
        "close": (angle + rng.normal(0, 3), doppler + rng.normal(0, 0.7 / PULSES), 4),
        "emitter": (any_angle(rng, bench), 0, 2 * gaussian(rng, PULSES)),
        "fluctuating": (angle, doppler, 2 * gaussian(rng, PULSES)),
    }
    if kind in others:
        *place, size = others[kind]
        tensor += weak * size * echo(bench, *place, PULSES, range_m)
    for _ in range(rng.integers(2, 6) if kind.startswith("crowd") else 0):
        size = 10 ** (rng.uniform(-35, -12) / 20) * np.exp(2j * np.pi * rng.random())
        tensor += size * echo(bench, any_angle(rng, bench), doppler, PULSES, range_m, **gains)
    if kind == "dead":
        tensor[:, :, 1] = 0
    tensor = noisy(rng, tensor, snr_db - 10 * np.log10(tensor.size))
    return tensor.astype(np.complex64), Request(range_m=range_m)


def assert_same(result, plain):
    assert (result.method, result.model, result.flags) == (plain.method, plain.model, plain.flags)
    for ours, theirs in zip(result.targets, plain.targets, strict=True):
        # Either stops within a tenth of a standard error of the minimum.
        assert ours.theta_deg == pytest.approx(theirs.theta_deg, abs=0.2 * theirs.theta_std_deg)
        if theirs.phi_deg is not None:
            assert ours.phi_deg == pytest.approx(theirs.phi_deg, abs=0.2 * theirs.phi_std_deg)
        stds = [(target.theta_std_deg, target.phi_std_deg or 0) for target in (ours, theirs)]
        assert stds[0] == pytest.approx(stds[1], rel=0.05)
        assert ours.doppler == pytest.approx(theirs.doppler, abs=2e-3)
        assert (ours.snr_db, ours.flags) == (pytest.approx(theirs.snr_db, abs=0.1), theirs.flags)


KINDS = [
    "lone",
    "errors",
    "alias",
    "same Doppler",
    "other Doppler",
    "close",
    "emitter",
    "fluctuating",
    "dead",
    "crowd",
    "crowd and errors",
]


@pytest.mark.parametrize("name", ARRAYS)
def test_whatever_the_scene_the_results_are_those_of_ml(name):
    bench = ARRAYS[name]
    looks = [look(rng, bench, kind, rng.uniform(20, 65)) for rng in generators(6) for kind in KINDS]
    for result, (tensor, request) in zip(ml_in_turn(looks, bench), looks, strict=True):
        assert_same(result, ml(tensor, bench, request))


@pytest.mark.parametrize(
    ("name", "kind", "least"),
    [("beamspace", "lone", 0.85), ("planar", "lone", 0.85), ("beamspace", "errors", 0.3)],
)
def test_most_lone_targets_are_spared_the_full_search(searches, name, kind, least):
    looks = [look(rng, ARRAYS[name], kind, 50) for rng in generators(60)]
    assert all(result.targets for result in ml_in_turn(looks, ARRAYS[name]))
    assert len(searches) <= (1 - least) * len(looks)


@pytest.mark.parametrize("snr_db", [0, 10, 40])
def test_both_end_at_the_top_of_a_plain_beamformer(snr_db):
    bench, thetas_deg = ARRAYS["receive only"], np.linspace(-65, 65, 26001)
    beams = np.exp(-1j * np.pi * np.outer(np.sin(np.radians(thetas_deg)), np.arange(8)))
    for rng in generators(20):
        tensor = noisy(rng, echo(bench, rng.uniform(-60, 60), 0, 32), snr_db)
        for result in (ml(tensor, bench, Request()), *ml_in_turn([(tensor, Request())], bench)):
            target = max(result.targets, key=lambda target: target.snr_db)
            snapshot = tensor[0, 0] @ np.exp(-2j * np.pi * target.doppler * np.arange(32))
            top_deg = thetas_deg[np.abs(beams @ snapshot).argmax()]
            assert target.theta_deg == pytest.approx(top_deg, abs=0.1 * target.theta_std_deg + 0.003)


def test_several_weaker_targets_are_not_taken_for_the_strong_ones_residue():
    for rng in generators(30):
        angles = np.array([-13, -4, 10, 19]) + rng.uniform(-1, 1, 4)
        tensor = scene(rng, BEAMSPACE, angles, snr_db=25, levels_db=[0, -18, -17, -16], pulses=PULSES)
        (result,) = ml_in_turn([(tensor, Request())], BEAMSPACE)
        assert len(result.targets) == len(ml(tensor, BEAMSPACE, Request()).targets)


def test_each_tensor_keeps_its_own_unit_receivers_and_faults(searches):
    rng = np.random.default_rng(0)
    tensors = [
        noisy(rng, unit * echo(BEAMSPACE, 7, 0.2), 30 - 20 * np.log10(unit)) for unit in (1e-9, 1, 1e9)
    ]
    tensors[1][:, :, 4] = 0
    tensors.insert(1, np.full_like(tensors[0], np.nan))
    results = list(ml_in_turn(((tensor, Request()) for tensor in tensors), BEAMSPACE))
    assert [result.flags for result in results] == [(), (Flag.BAD_DATA,), (Flag.DEAD_CHANNEL,), ()]
    assert not searches
    for tensor, result in zip(tensors, results, strict=True):
        if result.factors is not None:
            rebuilt = np.einsum("sl,kl,nl,ql->sknq", *result.factors)
            assert np.linalg.norm(rebuilt - tensor) < 0.04 * np.linalg.norm(tensor)


def test_a_frame_of_several_gates_takes_the_short_cut_and_gives_the_same_targets(monkeypatch, searches):
    faults = {"channel_errors": False, "leakage_db": False}
    frame = first_frame(make_bench(**starter("quad-mxfe", scene={"impairments": faults})))
    result = tbmimo.estimate(frame)
    assert len(searches) < len(result.targets) == 3
    monkeypatch.setattr(estimator, "lone_results", lambda problems: [None] * len(problems))
    plain = tbmimo.estimate(frame)
    assert_same(result, plain)
    assert [t.range_m for t in result.targets] == pytest.approx([t.range_m for t in plain.targets], abs=1e-4)


def test_the_full_search_runs_only_as_far_as_results_are_read(searches):
    looks = [(gaussian(rng, *BEAMSPACE.shape, PULSES), Request()) for rng in generators(5)]
    next(ml_in_turn(looks, BEAMSPACE))
    assert len(searches) == 1


@pytest.mark.parametrize("name", ["coded", "planar", "solid"])
@pytest.mark.parametrize("range_m", [None, 5.0])
def test_side_by_side_fits_equal_single_ones(name, range_m):
    bench, rng = ARRAYS[name], np.random.default_rng(0)
    angles, dopplers = [any_angle(rng, bench) for _ in range(3)], np.array([0.0, 0.3, -0.2])
    model, request = Model(tuple(range(bench.shape[2]))), Request(range_m=range_m)
    tensors = [noisy(rng, echo(bench, a, f, 9, range_m), 5) for a, f in zip(angles, dopplers, strict=True)]
    problems = [Problem(tensor, bench, request, model) for tensor in tensors]
    directions = unit_vectors(*np.reshape(angles, (3, -1)).T + 0.5)
    points = points_at(directions, dopplers + 0.01, problems[0].curvature)
    fits = LoneFits(Stack(problems), points)
    for row, problem in enumerate(problems):
        plain = Fit(problem, points[row : row + 1])
        assert fits.gradient[row] == pytest.approx(plain.gradient, rel=1e-6)
        assert fits.information[row] == pytest.approx(plain.information, abs=1e-8 * plain.information.max())
        assert (fits.costs[row], fits.noises[row]) == pytest.approx((plain.cost, plain.noise))
        assert (fits.dof, fits.noise_dof) == pytest.approx((plain.dof, plain.noise_dof))
        assert fits.cell_excess[row] == pytest.approx(plain.cell_excess[0])
