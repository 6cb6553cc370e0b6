"""How far each port's gain has moved since calibration, read from the strongest gate of the background.

A target in that gate changes it too. So the change is taken as the sum of three Gaussian parts: drift, which
scales the background port by port; echoes, which lie on the array's manifold; and white noise and ageing.
Their sizes are those of greatest likelihood, and the drift is its posterior mean. Where an echo explains the
change about as well, as it mostly does on two channels, there is no drift.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from tbmimo.model.arrays import ComplexArray, RealArray

#: Drift is believed where it raises the log-likelihood by this much, as chance does once in a thousand.
MIN_EVIDENCE = float(chi2.isf(2e-3, 1)) / 2
#: Heat turns a port's phase more than it changes its gain: the ratio of their rms, in nepers to radians.
GAIN_TO_PHASE = 0.3
#: The powers that are tried, of echoes and of drift, over that of the white part.
ECHO_POWERS = np.append(0.0, 10.0 ** np.arange(0, 8))
DRIFT_POWERS = 10.0 ** np.arange(0, 10, 0.5)


@dataclass(frozen=True, eq=False)
class _Hypothesis:
    """One set of drifting gains, at each power of the echoes."""

    #: (echo powers, modes, 2 C): the whitened change along each principal mode; and the modes' powers.
    analysis: RealArray
    powers: RealArray
    #: (echo powers, gains, modes): each mode as the logarithms of the gains.
    synthesis: ComplexArray


class DriftEstimator:
    """`by_element` (M, S K, N) is each element's share of the gate, and `echoes` (D, S K N) samples the
    manifold, each row scaled by the root of its probability.
    """

    def __init__(self, by_element: ComplexArray, echoes: ComplexArray) -> None:
        whole = by_element.sum(axis=0)
        self._elements, receivers = len(by_element), whole.shape[1]
        by_receiver = np.eye(receivers)[:, None] * whole
        ports = np.concatenate([by_element, by_receiver]).reshape(-1, whole.size).astype(complex)
        _, sizes, axes = np.linalg.svd(echoes / np.linalg.norm(echoes) * whole.size**0.5, full_matrices=False)
        kept = sizes**2 * ECHO_POWERS[-1] > 1
        #: The echoes' principal axes, and by how much whitening shrinks each at each of their powers.
        self._axes, self._shrink = axes[kept], (1 + np.outer(ECHO_POWERS, sizes[kept] ** 2)) ** -0.5
        self._log_volume = -2 * np.log(self._shrink).sum(axis=1)
        common = (np.arange(len(ports)) >= self._elements)[:, None] * 1.0
        # The reference's own drift, and any pull on the marker, are common to all ports.
        self._hypotheses = [
            self._hypothesis(ports, gains) for gains in (common, np.hstack([common, np.eye(len(ports))]))
        ]

    def __call__(self, change: ComplexArray) -> tuple[ComplexArray, ComplexArray] | None:
        """The logarithms of the elements' and the receivers' gains, for a small change (S K N); or None."""
        change = change.astype(complex)
        along = np.abs(self._axes.conj() @ change) ** 2
        energy = float(np.vdot(change, change).real)
        if not energy > 0:
            return None
        energies = np.maximum(energy - (1 - self._shrink**2) @ along, 1e-12 * energy)
        least, logs = np.min(change.size * np.log(energies) + self._log_volume), None
        for hypothesis in self._hypotheses:
            amounts = hypothesis.analysis @ change.view(float)
            ratios = DRIFT_POWERS[:, None, None] * hypothesis.powers
            shares = ratios / (1 + ratios)
            rest = np.maximum(energies - np.sum(shares * amounts**2, axis=-1), 1e-12 * energy)
            costs = change.size * np.log(rest) + self._log_volume + np.log1p(ratios).sum(axis=-1) / 2
            drift, echo = np.unravel_index(np.argmin(costs), costs.shape)
            if costs[drift, echo] < least - MIN_EVIDENCE:
                least = costs[drift, echo]
                logs = hypothesis.synthesis[echo] @ (shares[drift, echo] * amounts[echo])
        return None if logs is None else (logs[: self._elements], logs[self._elements :])

    def _hypothesis(self, ports: ComplexArray, gains: RealArray) -> _Hypothesis:
        """`gains` (ports, count) says which ports each independent gain acts on."""
        logs = np.hstack([1j * gains, GAIN_TO_PHASE * gains])
        changes = logs.T @ ports
        scale = np.sqrt(np.mean(np.abs(changes) ** 2) * len(changes)) + 1e-300
        analysis, powers, synthesis = [], [], []
        for shrink in self._shrink:
            whitened = np.ascontiguousarray(self._whitened(changes / scale, shrink))
            left, sizes, modes = np.linalg.svd(whitened.view(float), full_matrices=False)
            analysis.append(np.ascontiguousarray(self._whitened(modes.view(complex), shrink)).view(float))
            powers.append(sizes**2)
            synthesis.append(logs @ left / (scale * np.maximum(sizes, 1e-12)))
        return _Hypothesis(np.array(analysis), np.array(powers), np.array(synthesis))

    def _whitened(self, rows: ComplexArray, shrink: RealArray) -> ComplexArray:
        return np.asarray(rows - (rows @ self._axes.conj().T * (1 - shrink)) @ self._axes)
