"""What `check` says of a bench, against figures worked out by hand."""

import numpy as np
import pytest

from support.algebra import bench_of, example_1, sums
from tbmimo.dsp.doa.vandermonde.limits import max_targets, unambiguous_sector


@pytest.mark.parametrize(
    ("bench", "pulses", "most"),
    [
        (example_1(), 3, 28),
        (example_1(), 50, 50),
        (bench_of(origins=[0, 2], rx=[0, 0.5, 1, 1.5]), 128, 4),
        (bench_of(origins=[0, 2], subarray=[0, 0.5, 1], disabled=[1]), 9, 2),
        # Two of three overlapped subarrays hold four distinct elements, not six.
        (bench_of(origins=[0, 0.5, 1], subarray=[0, 0.5, 1]), 9, 4),
        (bench_of(origins=np.arange(8) / 2), 1, 4),
    ],
)
def test_most_targets(bench, pulses, most):
    assert max_targets(bench, pulses) == most


@pytest.mark.parametrize(
    ("bench", "sine", "resolved_by"),
    [
        (example_1(), 0.1, "beams"),
        (bench_of(origins=[0, 0.5, 1]), 1, "origins"),
        (bench_of(origins=[0, 1, 2.5]), 1, "origins"),
        (bench_of(sector=(-14, 14), origins=[0, 2]), 0.25, "sector"),
        (bench_of(sector=(-15, 15), origins=[0, 2]), 0.25, "nothing"),
        (bench_of(sector={"phi": (0, 25)}, origins=sums((2, [1, 0]), (3, [0, 0.5]))), 0.5, "sector"),
        (bench_of(sector={"phi": (0, 40)}, origins=sums((2, [1, 0]), (3, [0, 0.5]))), 0.5, "nothing"),
        (bench_of(rx=[0, 0.5]), 0, "nothing"),
    ],
)
def test_unambiguous_sector(bench, sine, resolved_by):
    found = unambiguous_sector(bench)
    assert (np.sin(np.radians(found.half_width_deg)), found.resolved_by) == (pytest.approx(sine), resolved_by)
