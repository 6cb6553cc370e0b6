"""Taking the calibrated background out of each CPI, and using it there as a reference for phase and drift."""

from functools import cached_property
from typing import TypeAlias

import numpy as np

from tbmimo.calibration.corrections import STALE_CHANGE
from tbmimo.calibration.drift import DriftEstimator
from tbmimo.calibration.few_ports import LAGS, FewPortsDrift
from tbmimo.dsp.array.manifold import manifold_of, points_at
from tbmimo.dsp.chain.phase import pulse_phases
from tbmimo.dsp.detect.background import FEW_CHANNELS
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.geometry import Sector

#: The drift is solved by Gauss-Newton steps, until one is so small that its square is 90 dB down.
MAX_STEPS, SMALL_STEP = 8, 0.008
#: A port that gains or loses 3 dB has not drifted, but broken.
MAX_GAIN_CHANGE = 2**0.5
#: Elements are mixed on the air, so their drift within a beam cannot be undone. It may spill this share.
MAX_MIXED_SHARE = 10 ** (-15 / 10)
#: An echo is this much less likely to come from outside the sector.
OUTSIDE_SECTOR = 0.01
#: Bounce and the elements' patterns put up to this share of a real echo off the manifold.
ECHO_MISFIT = 0.1
#: So many echoes may share the gate, beside a background whose size they seem to change by less than this.
MAX_ECHOES, MAX_SWELL = 3, 0.2
#: What warming up may do to a port, in radians.
GENTLE_DRIFT = np.radians(15.0)
#: The background shows a change of `STALE_CHANGE` where it is this far above the noise.
OVER_NOISE = 100 / STALE_CHANGE
#: About so many directions stand for the sector, and as many for all space.
DIRECTIONS = 200
MAX_RANGES = 12
#: Of the transmit elements and of the receivers.
_Gains: TypeAlias = tuple[ComplexArray, ComplexArray]


class EmptyScene:
    """`by_element` (M, G, S, K, N) is what each element adds to the tensor; `residue` is their distortion."""

    def __init__(self, bench: Bench, by_element: ComplexArray, residue: ComplexArray | None) -> None:
        self._bench, self._by_element = bench, by_element.reshape(len(by_element), -1)
        #: (G, S, K, N)
        self.background: ComplexArray = by_element.sum(axis=0) + (0 if residue is None else residue)
        strengths = np.sum(np.abs(self.background) ** 2, axis=(1, 2, 3))
        self._gate, self._strength = int(np.argmax(strengths)), float(strengths.max())
        subarrays, beams, receivers = bench.shape
        #: (S K, M): each element's share of each beam's power.
        shares = np.zeros((subarrays, beams, len(by_element)))
        shares[np.arange(subarrays)[:, None], :, bench.geometry.element_of] = np.abs(bench.weights) ** 2
        self._shares = (shares / np.maximum(shares.sum(axis=-1, keepdims=True), 1e-300)).reshape(
            -1, len(by_element)
        )
        #: (M, G, S K, N)
        self._parts = by_element.reshape(*by_element.shape[:2], -1, receivers)
        self._drift: DriftEstimator | None = None
        self._few: FewPortsDrift | None = None
        if self._strength:
            echoes, around = _echoes(bench, np.array([np.inf])), self._gate + LAGS
            self._drift = DriftEstimator(self._parts[:, self._gate].astype(complex), echoes)
            if 1 < echoes.shape[1] <= FEW_CHANNELS and around[0] >= 0 and around[-1] < len(strengths):
                self._few = FewPortsDrift(
                    self._parts[:, around], echoes[::2], bench.config.waveform.bandwidth
                )

    @cached_property
    def _echoes(self) -> ComplexArray:
        """From the array's own size out to the far field, a quarter turn of curvature apart."""
        manifold = manifold_of(self._bench)
        nearest = max(2 * manifold.radius, 1.0)
        count = int(np.clip(np.ceil(manifold.bend / nearest / (np.pi / 2)), 1, MAX_RANGES))
        return _echoes(self._bench, np.append(nearest * count / np.arange(1, count + 1), np.inf))

    def steady_phase(self, gates: ComplexArray, blanked: BoolArray, times: RealArray) -> None:
        """Bring the clean slow-time samples of gates (G, S, K, N, Q) to one phase, in place."""
        if not self._strength:
            return
        timing, gate = self._bench.timing, gates[self._gate].compress(~blanked, axis=-1)
        together = timing.multiplexing == "simultaneous"
        by_slot = gate.reshape(1, -1, *gate.shape[2:]) if together else timing.by_slot(gate)
        if (phases := pulse_phases(by_slot, times[~blanked])) is None:
            return
        undo = np.ones((len(by_slot), 1, *gates.shape[-2:]), gates.dtype)
        undo[:, 0][..., ~blanked] = np.exp(-1j * phases)
        if timing.multiplexing == "coded":
            gates[:] = timing.by_subarray(timing.by_slot(gates, axis=1) * undo, axis=1)
        else:
            gates *= undo

    def remove(self, gates: ComplexArray) -> bool:
        """Undo the ports' drift and subtract the background, in place. False if that has failed."""
        if self._drift is None:
            return True
        drift, change = self._drift_of(gates, self._drift)
        background, is_drift, gentle = self.background, True, True
        if drift is not None:
            tx, rx = drift
            beams = self._beam_gains(tx).reshape(*gates.shape[1:3], 1)
            moved = ((tx - 1).astype(gates.dtype) @ self._by_element).reshape(background.shape)
            background = (background + moved) * (1 / beams).astype(gates.dtype)
            # Repeated for each pulse, the factors let numpy run along whole gates.
            gates *= (1 / (beams * rx)).astype(gates.dtype)[..., None].repeat(gates.shape[-1], axis=-1)
            # A large drift and a strong echo together could imitate any change on a few channels.
            gentle = max(np.abs(side * (len(side) / side.sum()) - 1).max() for side in drift) < GENTLE_DRIFT
            is_drift = self._is_drift(tx, rx)
        gates -= background[..., None].repeat(gates.shape[-1], axis=-1)
        return (is_drift and self._is_echo(change.ravel(), gentle)) or not self._is_clear(gates)

    def _drift_of(self, gates: ComplexArray, estimator: DriftEstimator) -> tuple[_Gains | None, ComplexArray]:
        """The ports' gains, if any has drifted; and what they leave in the background's strongest gate."""
        gains, still = None, _still(gates[self._gate])
        change = self._change(still, self._gate, gains)
        for _ in range(MAX_STEPS):
            if (logs := estimator(change.ravel())) is None:
                break
            # A step of a whole neper or radian is beyond the linear model, and is only begun.
            size = max(np.abs(part).max() for part in logs)
            gains = _times(gains, logs, 1 / max(size, 1))
            change = self._change(still, self._gate, gains)
            if size < SMALL_STEP:
                break
        if self._few is not None:
            around = self._gate + LAGS
            if logs := self._few(self._change(_still(gates[around]), around, gains)):
                gains = _times(gains, logs, 1.0)
                change = self._change(still, self._gate, gains)
        return gains, change

    def _beam_gains(self, tx: ComplexArray) -> ComplexArray:
        return np.asarray(1 + self._shares @ (tx - 1))

    def _change(self, still: ComplexArray, at: int | IntArray, gains: _Gains | None) -> ComplexArray:
        """What these gains leave of what stands still in some gates, (..., S K, N), with them undone."""
        background = self.background[at].reshape(still.shape)
        if gains is None:
            return still - background
        tx, rx = gains
        moved = ((tx - 1) @ self._parts[:, at].reshape(len(tx), -1)).reshape(still.shape)
        return np.asarray((still / rx - background - moved) / self._beam_gains(tx)[:, None])

    def _is_clear(self, gates: ComplexArray) -> bool:
        """Whether the background stands far enough above the noise to be judged."""
        changes = np.abs(gates[:, 0, 0, :, -1] - gates[:, 0, 0, :, 0]).ravel()
        typical = float(np.partition(changes, len(changes) // 2)[len(changes) // 2])
        return bool(self._strength > OVER_NOISE * typical**2 * self.background[0].size / gates.shape[-1])

    def _is_drift(self, tx: ComplexArray, rx: ComplexArray) -> bool:
        spilt = np.square(np.abs(tx / self._beam_gains(tx)[:, None] - 1))
        sizes = np.abs(tx).tolist(), np.abs(rx).tolist()
        return bool(
            np.vdot(self._shares, spilt) < MAX_MIXED_SHARE * len(spilt)
            and all(max(side) < MAX_GAIN_CHANGE * min(side) for side in sizes)
        )

    def _is_echo(self, change: ComplexArray, echoes: bool) -> bool:
        """Whether the change is small, or a few echoes explain it. They may pull the marker's phase."""
        allowed = STALE_CHANGE * self._strength
        if np.vdot(change, change).real <= allowed:
            return True
        found = self.background[self._gate].reshape(-1, 1).astype(complex)
        for count in range(1 + echoes * min(max(change.size // 4, 1), MAX_ECHOES)):
            amounts = np.linalg.lstsq(found, change)[0]
            rest = change - found @ amounts
            left = float(np.vdot(rest, rest).real)
            if left <= allowed and (count == 0 or abs(abs(1 + amounts[0]) - 1) < MAX_SWELL):
                return True
            allowed += ECHO_MISFIT * left * (count == 0)
            atoms = self._echoes - self._echoes @ (found @ np.linalg.pinv(found)).T
            best = np.argmax(np.abs(atoms @ rest.conj()) ** 2 / (np.vecdot(atoms, atoms).real + 1e-30))
            found = np.column_stack([found, self._echoes[best]])
        return False


def _still(gates: ComplexArray) -> ComplexArray:
    """The mean (..., S K, N) of gates (..., S, K, N, Q) over slow time."""
    *outer, _, _, receivers, pulses = gates.shape
    return np.asarray(gates.sum(axis=-1, dtype=complex) / pulses).reshape(*outer, -1, receivers)


def _times(gains: _Gains | None, logs: _Gains, share: float) -> _Gains:
    """The gains after a share of a step in their logarithms."""
    tx, rx = np.exp(share * logs[0]), np.exp(share * logs[1])
    return (tx, rx) if gains is None else (gains[0] * tx, gains[1] * rx)


def _echoes(bench: Bench, ranges: RealArray) -> ComplexArray:
    """Steering vectors (D, S K N) at ranges in wavelengths, each scaled by the root of its probability."""
    rows = []
    for sector, share in ((bench.sector, 1.0), (Sector.everywhere(bench.geometry), OUTSIDE_SECTOR)):
        crowding = len(sector.grid(1.0)) / DIRECTIONS
        directions = sector.grid(crowding if sector.phi_deg is None else crowding**0.5)
        for curvature in 1 / ranges:
            transmit, receive = manifold_of(bench).responses(points_at(directions, 0.0, curvature))
            vectors = (transmit[..., None] * receive[..., None, None, :]).reshape(len(directions), -1)
            rows.append(vectors * np.sqrt(share / len(directions)))
    return np.concatenate(rows)
