import numpy as np
import pytest

from support.echoes import gaussian
from tbmimo.dsp.doa.profiles import range_profiles
from tbmimo.dsp.leftovers import Leftovers
from tbmimo.model.result import Factors


@pytest.mark.parametrize("pulses", [1, 5, 40])
def test_profiles_are_a_least_squares_fit_for_each_look_with_the_leftover_where_it_is_refitted(pulses):
    rng, looks, refit = (
        np.random.default_rng(0),
        np.array([3.0, 7.5, 3.0, 1.0]),
        np.array([True, False, True]),
    )
    gates = gaussian(rng, 3, 2, 3, 4, pulses)
    factors = Factors(*(gaussian(rng, size, len(looks)) for size in gates.shape[1:]))
    signatures = gaussian(rng, 3, 24)
    signatures /= np.linalg.norm(signatures, axis=1, keepdims=True)
    amounts = np.vecdot(signatures, gates.mean(axis=-1).reshape(3, -1))
    profiles = range_profiles(gates, factors, looks, Leftovers(refit, ~refit, signatures, amounts))

    echoes = np.einsum("sl,kl,nl,ql->sknql", *factors).reshape(-1, len(looks))
    echoes /= np.linalg.norm(echoes, axis=0)
    for gate, look in np.ndindex(3, len(looks)):
        mates = np.flatnonzero(looks == looks[look]).tolist()
        columns = [*echoes.T[mates], *[np.repeat(signatures[gate], pulses)] * int(refit[gate])]
        amplitudes = np.linalg.lstsq(np.transpose(columns), gates[gate].ravel())[0]
        assert profiles[gate, look] == pytest.approx(abs(amplitudes[mates.index(look)]) ** 2, rel=1e-6)
