"""Imported gates get their ranges from the config."""

import numpy as np
import pytest

import tbmimo as api
from support.recordings import noise
from support.tools import make_bench
from tbmimo.pipeline.importing import import_data

ARRAY = {"rx": {"count": 8, "spacing": 0.5}}
WINDOW = {"min_m": 2, "gate_m": 0.25}


def imported(folder, **sections):
    """Twenty gates, with a target at 20 degrees in the twelfth."""
    gates = noise((20, 8, 16))
    gates[11] += 10 * np.exp(1j * np.pi * np.arange(8) * np.sin(np.radians(20)))[:, None]
    np.save(folder / "cube.npy", gates)
    import_data(folder / "cube.npy", make_bench(array=ARRAY, **sections), folder / "cube.h5", "G,N,Q")
    return folder / "cube.h5"


def place(path, **options):
    with api.open(path, **options) as source:
        (target,) = api.estimate(next(iter(source))).targets
    return target.gate, target.range_m


def test_without_a_spacing_a_target_has_only_its_gate(tmp_path):
    assert place(imported(tmp_path)) == (11, None)


@pytest.mark.parametrize(("gates", "gate"), [(None, 11), (slice(8, 15), 3), (slice(11, 12), 0)])
def test_the_range_holds_whichever_gates_are_selected(tmp_path, gates, gate):
    path, expected = imported(tmp_path, range=WINDOW), (gate, pytest.approx(4.75, abs=0.1))
    assert place(path, gates=gates) == expected
    assert place(path, gates=gates, config=make_bench(array=ARRAY)) == expected


def test_a_spacing_can_be_given_on_replay(tmp_path):
    bench = make_bench(array=ARRAY, range=WINDOW)
    assert place(imported(tmp_path), config=bench, gates=slice(8, 15)) == (3, pytest.approx(4.75, abs=0.1))


def test_a_radio_refuses_a_spacing():
    with pytest.raises(api.InputError, match=r"range\.gate_m is for imported"):
        api.open("sim:", make_bench(carrier_hz=2.4e9, array=ARRAY, range=WINDOW))
