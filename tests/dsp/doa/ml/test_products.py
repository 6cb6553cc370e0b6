"""Products formed factor by factor, against those of the whole signatures."""

import numpy as np
import pytest

from support.echoes import bench_of, gaussian, line
from tbmimo.dsp.doa.ml import products
from tbmimo.dsp.doa.ml.manifold import Manifold, points_at
from tbmimo.model.geometry import unit_vectors

SQUARE = [[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]]
BENCHES = {
    "line": bench_of(line(4), line(5, 2), line(6), beams=3, sector=[-30, 30], timing="coded"),
    "plane": bench_of(SQUARE, [[0, 0], [2, 0], [0, 2]], SQUARE, timing="tdm", steering_sign=-1),
}


@pytest.mark.parametrize("name", BENCHES)
@pytest.mark.parametrize("receivers", [(), (0, 2, 3)])
@pytest.mark.parametrize("most_whole", [0, 10**9])
def test_they_are_those_of_the_whole_signatures(monkeypatch, name, receivers, most_whole):
    monkeypatch.setattr(products, "MOST_WHOLE", most_whole)
    manifold, rng = Manifold(BENCHES[name], receivers), np.random.default_rng(0)
    directions = unit_vectors([-20, 3, 11, 25], None if name == "line" else [10, 30, 50, 70])
    points, rows = points_at(directions, 0.3, 1e-3), gaussian(rng, 5, manifold.size)
    whole = manifold.signatures(points, slopes=True)
    gram, matched = products.products(manifold, points, rows)
    assert np.allclose(gram, np.einsum("alp,blp->lab", whole.conj(), whole))
    assert np.allclose(matched, np.einsum("alp,cp->lac", whole.conj(), rows))
