"""Inner products of signatures and their slopes, which a large array need not form whole."""

from functools import cache

import numpy as np

from tbmimo.dsp.doa.ml.manifold import Manifold
from tbmimo.model.arrays import ComplexArray, RealArray

#: Up to so many values in all the signatures, forming them takes less time than the calls that avoid it.
MOST_WHOLE = 1 << 13


def products(manifold: Manifold, points: RealArray, rows: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """V V^H and V rows^T, where V (1 + angles, P) is a point's conjugate signature and its slopes.

    For rows (C, P), the shapes are (L, 1 + angles, 1 + angles) and (L, 1 + angles, C).
    """
    if len(points) * manifold.size <= MOST_WHOLE:
        vectors = manifold.signatures(points, slopes=True).swapaxes(0, 1)
        adjoint = vectors.conj()
        return adjoint @ vectors.swapaxes(1, 2), adjoint @ rows.T
    count, order = len(points), 1 + manifold.angles
    transmit, receive = (
        np.ascontiguousarray(factor.reshape(order, count, -1).swapaxes(0, 1))
        for factor in manifold.factors(points, slopes=True)
    )
    sent, heard = transmit.conj(), receive.conj()
    by_receive = heard.reshape(count * order, -1) @ rows.reshape(-1, heard.shape[2]).T
    matched = sent @ by_receive.reshape(count, -1, sent.shape[2]).swapaxes(1, 2)
    grams = np.einsum("lac,lbd->labcd", sent @ transmit.swapaxes(1, 2), heard @ receive.swapaxes(1, 2))
    rule, pairs = _product_rule(order), order * order
    return rule @ grams.reshape(count, pairs, pairs) @ rule.T, rule @ matched.reshape(count, pairs, -1)


@cache
def _product_rule(order: int) -> RealArray:
    """Which pairs of a transmit row and a receive row add up to the signature, and to each slope."""
    rule, each = np.zeros((order, order, order)), np.arange(order)
    rule[each, each, 0] = rule[each, 0, each] = 1
    return rule.reshape(order, -1)
