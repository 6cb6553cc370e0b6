import numpy as np
import pytest

from support.recordings import BENCH, noise
from support.tools import make_bench
from tbmimo.dsp.array.steering import model_tensor
from tbmimo.model.data_quality import tensor_flags
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import unit_vectors

NOISE = noise((*BENCH.shape, 32), dtype=complex) / np.sqrt(2)
ECHO = model_tensor(BENCH, unit_vectors([7.0]), np.array([0.1]), np.array([4.0]), 32)


def changed(index, values):
    tensor = ECHO + NOISE
    tensor[index] = np.broadcast_to(values, tensor.shape)[index]
    return tensor


@pytest.mark.parametrize(
    ("tensor", "flags"),
    [
        (ECHO + NOISE, ()),
        (NOISE, ()),
        ((1e25 * (ECHO + NOISE)).astype("c8"), ()),
        ((1e-30 * (ECHO + NOISE)).astype("c8"), ()),
        (changed(np.s_[:, :, 1], 0.1 * (ECHO + NOISE)), ()),
        (changed(np.s_[:, 1], NOISE), ()),
        (changed(np.s_[:, :, 1], 0), (Flag.DEAD_CHANNEL,)),
        (changed(np.s_[:, :, 1:3], NOISE), (Flag.DEAD_CHANNEL,)),
        (changed(np.s_[1], NOISE), (Flag.DEAD_CHANNEL,)),
        (changed(np.s_[:, 2], 0), (Flag.DEAD_CHANNEL,)),
        (ECHO.real + 0j, (Flag.REAL_ONLY,)),
        (ECHO.real * (1 + 1j), (Flag.REAL_ONLY,)),
        (changed(np.s_[0, 0, 0, 5], np.nan), (Flag.BAD_DATA,)),
        (changed(np.s_[0, 0, 0, 5], np.inf), (Flag.BAD_DATA,)),
        (0 * ECHO, (Flag.BAD_DATA,)),
    ],
)
def test_flags(tensor, flags):
    assert tensor_flags(np.stack([np.zeros_like(tensor), tensor]), BENCH) == flags


def test_a_disabled_elements_beam_is_not_dead():
    bench = make_bench(
        array={"subarray": [0, 0.5, 1], "origins": [0, 2], "rx": [0, 1, 2, 3], "disabled": [2]}
    )
    assert tensor_flags(changed(np.s_[:, 2], 0)[None], bench) == ()


@pytest.mark.parametrize("origins", [[0], [0, 2]])
@pytest.mark.parametrize("amplitude", [2, 14, 140])
def test_echoes_that_cancel_on_a_channel_are_seldom_taken_for_a_dead_one(origins, amplitude):
    """The hardest healthy case: two equal targets with one Doppler, and few channels to average over."""
    bench, rng = make_bench(array={"origins": origins, "rx": [0, 0.5, 1, 1.5]}), np.random.default_rng(0)
    flagged = 0
    for seed in range(200):
        directions, phases = unit_vectors(rng.uniform(-60, 60, 2)), np.exp(2j * np.pi * rng.random(2))
        tensor = model_tensor(bench, directions, np.zeros(2), amplitude * phases, 32)
        flagged += bool(tensor_flags((tensor + noise(tensor.shape, seed))[None], bench))
    assert flagged <= 0.03 * 200


@pytest.mark.parametrize("first", [0, 1, 1j, 1 + 1j])
def test_one_real_entry_does_not_make_a_tensor_real(first):
    assert tensor_flags(changed(np.s_[0, 0, 0, 0], first)[None], BENCH) == ()
