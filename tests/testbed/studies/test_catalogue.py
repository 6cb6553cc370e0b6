"""Study files become the benches that they describe, and the shipped ones are the paper's."""

from dataclasses import replace

import numpy as np
import pytest

from support.studies import SMALL, write_yaml
from tbmimo.model.errors import InputError
from tbmimo.studies.cases import Block
from tbmimo.studies.catalogue import load_studies
from tbmimo.studies.scoring import score_block


@pytest.fixture(scope="module")
def paper():
    return {study.name: study for study in load_studies("paper", {})}


def load(folder, overrides=None, **keys):
    write_yaml(folder / "bench.yaml", SMALL)
    (study,) = load_studies(
        str(write_yaml(folder / "mine.yaml", {"bench": "bench.yaml", **keys})), overrides or {}
    )
    return study


def test_the_paper_has_eight_figures_of_200_trials(paper):
    assert sum(len(study.plots) for study in paper.values()) == 8
    assert {(study.config.trials, study.config.swerling) for study in paper.values()} == {(200, (0, 1))}


@pytest.mark.parametrize(
    ("number", "subarrays", "elements"), [(1, 8, 80), (2, 6, 99), (4, 7, 18), (5, 16, 64)]
)
def test_receivers_are_the_first_draw_from_the_transmit_array(paper, number, subarrays, elements):
    bench = paper[f"example{number}"].cases[0].bench
    places = bench.geometry.elements
    if number != 5:
        places = places[np.lexsort(places.T)]
    assert (bench.shape, len(places)) == ((subarrays, 4, 12), elements)
    drawn = np.sort(np.random.default_rng(number).choice(elements, 12, replace=False))
    assert bench.geometry.rx == pytest.approx(places[drawn])


def test_every_method_of_the_paper_answers_a_clean_trial(paper):
    for study in paper.values():
        case = study.cases[0]
        case = replace(case, snrs_db=(80.0,))
        (score,) = score_block(Block(case, range(1)))
        for method, answer in zip(case.methods, score.answers[0], strict=True):
            assert answer.errors_deg, (study.name, method, answer.reason)
            if "resolution" not in study.plots:  # Whether the close pairs are resolved is what is studied.
                assert np.abs(answer.errors_deg).max() < 0.1, (study.name, method)


def test_changes_apply_in_the_order_set_compare_sweep(tmp_path):
    study = load(
        tmp_path,
        set={"timing.pulses": 5, "carrier_hz": "2.4 GHz", "scene.targets.0.rcs_db": -3},
        compare=[
            {"name": "longer", "set": {"timing.pulses": 9, "scene.targets.1.theta_deg": 0}, "methods": "ML"}
        ],
        sweep={"key": "scene.targets.1.theta_deg", "values": [1, 2.5]},
    )
    seen = [
        (
            case.variant,
            case.methods,
            case.bench.config.timing.pulses,
            case.bench.config.scene.targets[1].theta_deg,
        )
        for case in study.cases
    ]
    default = ("auto", "vandermonde")
    assert seen == [
        ("", default, 5, 1),
        ("", default, 5, 2.5),
        ("longer", ("ml",), 9, 1),
        ("longer", ("ml",), 9, 2.5),
    ]
    assert {(case.bench.config.carrier_hz, case.snrs_db) for case in study.cases} == {(2.4e9, (10,))}


def test_options_replace_keys_and_a_swept_sector_gets_its_own_w0(tmp_path):
    sweep = {"key": "beamspace.sector_deg.1", "values": ["20", "60"]}
    study = load(tmp_path, {"trials": 7, "sweep": sweep}, trials=50, set={"beamspace.weights": "spheroidal"})
    assert study.config.trials == 7
    assert study.cases[0].weights != study.cases[1].weights


def test_paths_are_relative_to_the_file_that_names_them(tmp_path):
    (tmp_path / "lab").mkdir()
    np.save(tmp_path / "lab" / "w0.npy", weights := np.array([[1, 0], [1j, 1], [0, -1j]]))
    write_yaml(tmp_path / "lab" / "own.yaml", SMALL | {"beamspace": {"weights": "w0.npy"}})
    assert np.array_equal(load(tmp_path, bench="lab/own.yaml").cases[0].bench.weights, weights)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"methods": ["ml", "magic"]}, "no method 'magic'"),
        ({"snr_db": [0, 0]}, "only once"),
        ({"trails": 3}, "trails"),
        ({"bench": "missing.yaml"}, "missing.yaml"),
        ({"set": {"timing.pulse": 3}}, "no 'pulse' there. Use one of"),
        ({"set": {"scene.targets.2.rcs_db": 3}}, "from 0 to 1"),
        ({"set": {"array.origins.spacing": 3}}, "That is a list"),
        ({"set": {"scene.targets": []}}, "no targets"),
        ({"set": {"scene.targets.0.phi_deg": 3}}, "no phi_deg"),
        ({"sweep": {"key": "timing.pulses", "values": [4, 0.5]}}, "timing.pulses = 0.5"),
        ({"plots": "phi"}, "no phi to plot"),
        ({"plots": "resolution", "set": {"scene.targets": [{"theta_deg": 0}]}}, "two targets"),
        ({"compare": [{"name": "a", "set": {}}] * 2}, "same name"),
    ],
    ids=str,
)
def test_a_mistake_is_named_before_any_trial(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, **keys)


def test_an_unknown_name_lists_the_shipped_ones(tmp_path):
    with pytest.raises(InputError, match="paper, example1, example1-resolution"):
        load_studies(str(tmp_path / "example9"), {})
