"""The ports' drift where the channels are too few to tell it from echoes by direction alone.

One echo is then fitted outright, in direction and in range, over the gates of the leakage: once with the
ports' own phases, and once without. They are believed if they leave hardly anything.
"""

import numpy as np

from tbmimo.dsp.chain.waveforms import range_response
from tbmimo.model.arrays import ComplexArray, RealArray

#: The gates about the leakage's that take part, and the echo's ranges that are tried, in gates.
LAGS, RANGES = np.arange(-2, 4), np.arange(0.0, 3.0, 0.05)
#: The phases must cut what is left to this share. Noise or a second echo lets them take about a half.
MAX_LEFT = 0.1


class _Fit:
    """Real amounts of some modes, and a complex amount of the best of many echoes."""

    def __init__(self, modes: ComplexArray, echoes: ComplexArray) -> None:
        self._modes = np.ascontiguousarray(modes).view(float).T
        self._solve = np.linalg.pinv(self._modes, rcond=1e-9)
        self._pairs = np.ascontiguousarray(np.stack([echoes, 1j * echoes], axis=1)).view(float)
        rest = self._pairs - self._pairs @ self._solve.T @ self._modes.T
        gram = rest @ rest.swapaxes(1, 2)
        ridge = 1e-6 * np.trace(gram, axis1=1, axis2=2).max() * np.eye(2)
        self._whiten = np.linalg.inv(np.linalg.cholesky(gram + ridge))
        self._units = (self._whiten @ rest).reshape(-1, rest.shape[2])

    def __call__(self, change: RealArray) -> tuple[float, RealArray]:
        """The energy that is left, and the modes' amounts."""
        matches = (self._units @ change).reshape(-1, 2)
        best = np.argmax(np.vecdot(matches, matches))
        rest = change - matches[best] @ self._whiten[best] @ self._pairs[best]
        amounts = self._solve @ rest
        return float(np.sum((rest - self._modes @ amounts) ** 2)), amounts


class FewPortsDrift:
    """`by_element` (M, LAGS, S K, N) is each element's share of the gates; `echoes` (D, S K N) are beams."""

    def __init__(self, by_element: ComplexArray, echoes: ComplexArray, bandwidth: float) -> None:
        whole, self._elements = by_element.sum(axis=0).astype(complex), len(by_element)
        ports = np.concatenate([by_element, np.eye(whole.shape[2])[:, None, None] * whole])
        slope = range_response(LAGS + 1e-3, bandwidth) - range_response(LAGS - 1e-3, bandwidth)
        # A pull on the marker changes the leakage's phase and delay, and the receivers' gain may change too.
        common = np.array([1j * whole, whole, 500 * np.multiply.outer(slope, whole[LAGS == 0][0])]).reshape(
            3, -1
        )
        shapes = range_response(LAGS - RANGES[:, None], bandwidth)
        atoms = np.einsum("rg,dc->rdgc", shapes, echoes / np.linalg.norm(echoes, axis=1, keepdims=True))
        atoms = atoms.reshape(-1, whole.size)
        self._without = _Fit(common, atoms)
        self._with = _Fit(np.concatenate([1j * ports.reshape(len(ports), -1), common[1:]]), atoms)

    def __call__(self, change: ComplexArray) -> tuple[ComplexArray, ComplexArray] | None:
        """The logarithms of the elements' and the receivers' gains, for a small change; or None."""
        values = np.ascontiguousarray(change, complex).ravel().view(float)
        left, amounts = self._with(values)
        if not left < MAX_LEFT * self._without(values)[0]:
            return None
        return 1j * amounts[: self._elements], 1j * amounts[self._elements : -2]
