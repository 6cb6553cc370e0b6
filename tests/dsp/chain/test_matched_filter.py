import numpy as np
import pytest

from tbmimo.dsp.chain.matched_filter import MatchedFilter, advance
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


def test_corrections_and_dc_act_on_their_own_row():
    waveforms, bodies = WAVEFORMS["zadoff-chu"](2, 128, 0.8), noise(2, 3, 2, 128)
    matched, gains, dc = MatchedFilter(waveforms, np.arange(8)), np.array([2j, 0.5]), np.array([1, -3j])
    spoilt = np.stack([np.roll(bodies[n], n + 1, axis=-1) * gains[n] + dc[n] for n in range(2)])
    corrections = advance(128, np.array([1.0, 2.0])) / gains[:, None]
    assert np.allclose(matched(spoilt, corrections, dc), matched(bodies), atol=1e-5)
