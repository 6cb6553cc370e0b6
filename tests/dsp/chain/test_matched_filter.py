import numpy as np
import pytest

from tbmimo.dsp.chain.bodies import Bodies
from tbmimo.dsp.chain.matched_filter import MatchedFilter, advance
from tbmimo.dsp.chain.spurs import Spurs
from tbmimo.dsp.chain.waveforms import WAVEFORMS


def noise(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("kind", WAVEFORMS)
@pytest.mark.parametrize("pulses", [1, 60, 150])
def test_it_equals_plain_correlation(kind, pulses):
    waveforms, lags, bodies = WAVEFORMS[kind](3, 120, 0.8), np.arange(-3, 20), noise(3, pulses, 4, 120)
    shifted = np.array([[np.roll(row, lag) for row in waveforms] for lag in lags])
    plain = np.einsum("nqsp,gjp->gsjnq", bodies, shifted.conj()) / 120
    assert np.allclose(MatchedFilter(waveforms, lags)(bodies.astype(np.complex64)), plain, atol=1e-5)


@pytest.mark.parametrize("pulses", [3, 400])
def test_corrections_images_offsets_and_spurs_act_on_their_own_row(pulses):
    waveforms, clean = WAVEFORMS["zadoff-chu"](2, 128, 0.8), noise(2, pulses, 2, 128)
    matched, gains = MatchedFilter(waveforms, np.arange(8)), np.array([2j, 0.5])
    spurs = Spurs(np.array([0.1234]), np.array([[2.0], [-1j]]), np.array([1, -3j]))
    starts, image = 7 + 150 * np.arange(2 * pulses).reshape(-1, 2), np.array([0.1, -0.05j])
    tone = np.exp(2j * np.pi * 0.1234 * (starts[..., None] + np.arange(128)))
    moved = np.stack([np.roll(clean[n], n + 1, axis=-1) * gains[n] for n in range(2)])
    rows = [moved[n] + spurs.dc[n] + spurs.amplitudes[n] * tone for n in range(2)]
    spoilt = np.stack(
        [(row + e * row.conj()) / (1 - abs(e) ** 2) for row, e in zip(rows, image, strict=True)]
    )
    bodies, used = Bodies(spoilt, spurs, starts, image), np.arange(pulses) != 1
    corrections = advance(128, np.array([1.0, 2.0])) / gains[:, None]
    assert np.allclose(matched(bodies, corrections), matched(clean), atol=1e-5)
    assert np.allclose(bodies.mean(used), moved[:, used].mean(axis=1), atol=1e-5)
    assert np.allclose(matched(bodies.first(1), corrections[:1]), matched(clean[:1]), atol=1e-5)
