"""Doppler cells, against the sum that defines them."""

import numpy as np
import pytest

from support.echoes import gaussian
from tbmimo.dsp.array.slow_time import slow_time_of


@pytest.mark.parametrize("pulses", [1, 17, 64, 65, 128])
def test_a_cell_is_the_dft_at_the_times_of_its_own_slot(pulses):
    samples, offsets = gaussian(np.random.default_rng(0), 5, 3, 4, pulses), np.arange(3) / 3
    times = offsets[:, None] + np.arange(pulses)
    kernel = np.exp(-2j * np.pi * np.multiply.outer(np.fft.fftfreq(pulses), times)) / pulses**0.5
    expected = np.einsum("bsq,gscq->gbsc", kernel, samples).reshape(5, pulses, 12)
    cells = slow_time_of(pulses).to_cells(samples.astype(np.complex64), offsets)
    assert cells == pytest.approx(expected, abs=1e-5)
