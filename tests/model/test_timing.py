import numpy as np
import pytest

from tbmimo.model.timing import Timing


@pytest.mark.parametrize("multiplexing", ["tdm", "coded", "simultaneous"])
def test_the_quick_transforms_are_products_with_the_code(multiplexing):
    timing = Timing(multiplexing, 5)
    values = np.random.default_rng(0).standard_normal((3, 5, 4, 2)) @ [1, 1j]
    assert np.allclose(timing.by_slot(values, axis=1), timing.code @ values)
    assert np.allclose(timing.by_slot(values.copy(), axis=1, overwrite=True), timing.code @ values)
    assert np.allclose(timing.by_subarray(values[0]), timing.code.conj().T @ values[0])
