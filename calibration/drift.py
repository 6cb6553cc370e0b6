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

    #: (changes, 2 C): what a unit of each gain's phase, then of its size, does to the gate.
    changes: RealArray
    #: (echo powers, modes, changes): those as orthonormal modes, once the echoes are whitened.
    modes: RealArray
    #: (echo powers, drift powers, modes): the share of each mode that is drift; and its log-determinant.
    shares: RealArray
    log_volume: RealArray
    #: (ports, changes): the logarithms of the ports' gains in each change.
    logs: ComplexArray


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
        ratios = np.outer(ECHO_POWERS, sizes[kept] ** 2)
        #: The echoes' principal axes, and the share of the power along each that is theirs at each power.
        self._axes, self._adjoint, self._absorbed = axes[kept], axes[kept].conj(), ratios / (1 + ratios)
        self._log_volume = np.log1p(ratios).sum(axis=1)
        common = (np.arange(len(ports)) >= self._elements)[:, None] * 1.0
        # The reference's own drift, and any pull on the marker, are common to all ports.
        self._hypotheses = [
            self._hypothesis(ports, gains) for gains in (common, np.hstack([common, np.eye(len(ports))]))
        ]

    def __call__(self, change: ComplexArray) -> tuple[ComplexArray, ComplexArray] | None:
        """The logarithms of the elements' and the receivers' gains, for a small change (S K N); or None."""
        change = change.astype(complex)
        along = self._adjoint @ change
        energy = float(np.vdot(change, change).real)
        if not energy > 0:
            return None
        # The change over the covariance of echoes and noise, and its energy under it, at each echo power.
        weighted = (change - (along * self._absorbed) @ self._axes).view(float)
        energies = np.maximum(weighted @ change.view(float), 1e-12 * energy)
        least, logs = (change.size * np.log(energies) + self._log_volume).min(), None
        for hypothesis in self._hypotheses:
            amounts = hypothesis.modes @ (weighted @ hypothesis.changes.T)[..., None]
            rest = np.maximum(energies[:, None] - (hypothesis.shares @ amounts**2)[..., 0], 1e-12 * energy)
            costs = change.size * np.log(rest) + hypothesis.log_volume
            echo, drift = divmod(int(costs.argmin()), len(DRIFT_POWERS))
            if costs[echo, drift] < least - MIN_EVIDENCE:
                least, drifted = costs[echo, drift], hypothesis.shares[echo, drift] * amounts[echo, :, 0]
                logs = hypothesis.logs @ (drifted @ hypothesis.modes[echo])
        return None if logs is None else (logs[: self._elements], logs[self._elements :])

    def _hypothesis(self, ports: ComplexArray, gains: RealArray) -> _Hypothesis:
        """`gains` (ports, count) says which ports each independent gain acts on."""
        logs = np.hstack([1j * gains, GAIN_TO_PHASE * gains])
        logs /= np.linalg.norm(logs.T @ ports) / ports.shape[1] ** 0.5 + 1e-300
        changes = logs.T @ ports
        shrunk = (changes @ self._adjoint.T * (1 - np.sqrt(1 - self._absorbed))[:, None]) @ self._axes
        left, sizes, _ = np.linalg.svd((changes - shrunk).view(float), full_matrices=False)
        # Gains that cancel, such as all elements' against all receivers', make no mode.
        real = sizes > 1e-7 * sizes[:, :1]
        modes = left.swapaxes(1, 2) * (real / np.where(real, sizes, 1))[..., None]
        ratios = DRIFT_POWERS[:, None] * sizes[:, None] ** 2
        log_volume = self._log_volume[:, None] + np.log1p(ratios).sum(axis=-1) / 2
        return _Hypothesis(changes.view(float), modes, ratios / (1 + ratios), log_volume, logs)
