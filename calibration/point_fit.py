"""The gain, phase and delay of every element and receiver, from the response of one point."""

from dataclasses import dataclass

import numpy as np

from tbmimo.dsp.chain.waveforms import range_response
from tbmimo.model.arrays import ComplexArray, RealArray

#: Lags on each side of the echo that are fitted. Few, so that echoes at other ranges stay out.
HALF_WINDOW = 5
#: How far the background may plausibly be off: in gain, in phase (radians) and in delay (samples).
BACKGROUND_SLACK = np.array([2e-3, 0.1, 0.1])
#: Neighbouring lags share their noise, so there are half as many independent ones.
LAGS_PER_LOOK = 2.0


@dataclass(frozen=True, eq=False)
class PointFit:
    """Each side's gains have a geometric mean of 1, and its delays a mean of 0."""

    tx_gain: ComplexArray
    rx_gain: ComplexArray
    tx_delay: RealArray
    rx_delay: RealArray
    #: The delay that is common to all paths, beyond the geometry's.
    extra_lag: float
    #: The share of the echo's energy that neither the fit nor the noise explains.
    misfit: float
    #: The standard error of the least certain port's phase.
    phase_std_deg: float


def background_modes(background: ComplexArray) -> ComplexArray:
    """How a background (..., P) changes with its gain, its phase and its delay, shape (3, ..., P)."""
    cycles = np.fft.fftfreq(background.shape[-1])
    later = np.fft.ifft(np.fft.fft(background) * -2j * np.pi * cycles)
    return np.stack([background, 1j * background, later])


def echo_lag(response: ComplexArray, modes: ComplexArray) -> int:
    """The signed lag of the strongest echo in (M, N, P) that is not a remainder of the background."""
    rest = response - np.tensordot(_mode_weights(response, modes), modes, 1)
    lag, body = int(np.argmax(np.sum(np.abs(rest) ** 2, axis=(0, 1)))), response.shape[-1]
    return (lag + HALF_WINDOW) % int(body) - HALF_WINDOW


def fit_point(
    response: ComplexArray,
    modes: ComplexArray,
    paths: ComplexArray,
    path_lags: RealArray,
    noise: float,
    bandwidth: float,
) -> PointFit:
    """Fit `tx[m] rx[n] paths[m, n]` at a lag of `path_lags[m, n] + tx_delay[m] + rx_delay[n]`.

    `response` (M, N, P) has had the background subtracted. A reflector beside the leakage also moves the
    origin of time and phase a little, so how much of `modes` remains is fitted too.
    """
    lags = echo_lag(response, modes) + np.arange(-HALF_WINDOW, HALF_WINDOW + 1)
    data, modes = (part.take(lags, axis=-1, mode="wrap") for part in (response, modes))
    noise = max(noise, 1e-12 * float(np.max(np.abs(data) ** 2)), 1e-30)
    model = _Model(data, modes, paths, lags - path_lags[..., None], noise, bandwidth)
    starts = [np.zeros(3), _mode_weights(data, modes)]
    if modes.any() and paths.size <= 16:
        # With so few paths, a wrong share of the background can fit nearly as well as the right one.
        size = np.linalg.norm(data) / np.linalg.norm(modes[0])
        starts += [np.array([0, turn * size, 0]) for turn in (-1, -0.5, 0.5, 1)]
    values = min((model.descend(model.start(weights)) for weights in starts), key=model.cost)
    return model.summary(values)


def _mode_weights(data: ComplexArray, modes: ComplexArray) -> RealArray:
    columns = np.ascontiguousarray(modes).reshape(3, -1).view(float)
    return np.asarray(np.linalg.lstsq(columns.T, np.ascontiguousarray(data).ravel().view(float))[0])


class _Model:
    """The parameters are every port's log gain, then phase, then delay, and last the background's three."""

    def __init__(
        self,
        data: ComplexArray,
        modes: ComplexArray,
        paths: ComplexArray,
        lags: RealArray,
        noise: float,
        bandwidth: float,
    ) -> None:
        self._data, self._modes, self._paths, self._lags = data, modes, paths, lags
        self._noise, self._bandwidth = noise, bandwidth
        elements, receivers = paths.shape
        #: (M N, M + N): the two ports of each path.
        self._ends = np.hstack(
            [np.repeat(np.eye(elements), receivers, axis=0), np.tile(np.eye(receivers), (elements, 1))]
        )
        self._prior = np.concatenate([np.zeros(3 * (elements + receivers)), noise / BACKGROUND_SLACK**2])

    def start(self, weights: RealArray) -> RealArray:
        data = self._data - np.tensordot(weights, self._modes, 1)
        power = np.abs(data) ** 4
        centres = np.sum(power * self._lags, axis=-1) / np.maximum(power.sum(axis=-1), 1e-300)
        delays = np.linalg.lstsq(self._ends, centres.ravel())[0]
        shape = self._shape(delays)
        amplitudes = np.sum(data * shape, axis=-1) / np.sum(shape**2, axis=-1) / self._paths
        left, size, right = np.linalg.svd(amplitudes)
        gains = np.log(np.concatenate([left[:, 0] * size[0], right[0]]) + 1e-30)
        return np.concatenate([gains.real, gains.imag, delays, weights])

    def descend(self, values: RealArray) -> RealArray:
        cost = self.cost(values)
        for _ in range(40):
            normal, gradient = self._normal_equations(values)
            step = _inverse(normal) @ gradient
            trials = (values + step * 0.5**halving for halving in range(8))
            better = next((trial for trial in trials if self.cost(trial) < cost), None)
            if better is None:
                break
            values, before, cost = better, cost, self.cost(better)
            if before - cost < 1e-3 * self._noise:
                break
        return values

    def cost(self, values: RealArray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sum(np.abs(self._residual(values)) ** 2) + self._prior @ values**2 / 2)

    def summary(self, values: RealArray) -> PointFit:
        log_gain, phase, delay = values[:-3].reshape(3, -1)
        elements, ports = len(self._paths), len(delay)
        unexplained = np.sum(np.abs(self._residual(values)) ** 2) - self._noise * self._data.size
        variance = _inverse(self._normal_equations(values)[0]) * self._noise * LAGS_PER_LOOK / 2
        sides = [np.arange(elements), np.arange(elements, ports)]
        spreads = []
        for side in sides:
            centring = np.eye(len(side)) - 1 / len(side)
            spreads.append(np.diag(centring @ variance[np.ix_(ports + side, ports + side)] @ centring).max())
        tx_gain, rx_gain = (
            np.exp(log_gain[side] - log_gain[side].mean() + 1j * (phase[side] - phase[side[0]]))
            for side in sides
        )
        tx_delay, rx_delay = (delay[side] - delay[side].mean() for side in sides)
        return PointFit(
            tx_gain,
            rx_gain,
            tx_delay,
            rx_delay,
            float(sum(delay[side].mean() for side in sides)),
            float(max(unexplained, 0) / np.sum(np.abs(self._echo(values)) ** 2)),
            float(np.degrees(np.sqrt(max(*spreads, 0.0)))),
        )

    def _shape(self, delays: RealArray, nudge: float = 0.0) -> RealArray:
        total = (self._ends @ delays).reshape(*self._paths.shape, 1)
        return range_response(self._lags - total - nudge, self._bandwidth)

    def _echo(self, values: RealArray, nudge: float = 0.0) -> ComplexArray:
        log_gain, phase, delay = values[:-3].reshape(3, -1)
        gains = np.exp(self._ends @ (log_gain + 1j * phase)).reshape(self._paths.shape) * self._paths
        return np.asarray(gains[..., None] * self._shape(delay, nudge))

    def _residual(self, values: RealArray) -> ComplexArray:
        return np.asarray(self._data - self._echo(values) - np.tensordot(values[-3:], self._modes, 1))

    def _normal_equations(self, values: RealArray) -> tuple[RealArray, RealArray]:
        """Gauss-Newton's, path by path: each path depends on two ports and the background alone."""
        echo = self._echo(values)
        slope = (self._echo(values, 1e-4) - self._echo(values, -1e-4)) / 2e-4
        columns = np.stack([echo, 1j * echo, slope, *self._modes, self._residual(values)])
        columns = columns.reshape(7, self._paths.size, -1)
        products = np.einsum("apl,bpl->abp", columns.conj(), columns).real
        spread = [self._ends] * 3 + [np.ones((self._paths.size, 1))] * 4
        blocks = np.block(
            [[(a.T * products[i, j]) @ b for j, b in enumerate(spread)] for i, a in enumerate(spread)]
        )
        return blocks[:-1, :-1] + np.diag(self._prior / 2), blocks[:-1, -1] - self._prior * values / 2


def _inverse(normal: RealArray) -> RealArray:
    """What one side gains the other may lose, so three directions are free; they are left alone."""
    scale = 1 / np.sqrt(np.maximum(np.diag(normal), 1e-300))
    return np.asarray(
        scale[:, None] * np.linalg.pinv(scale[:, None] * normal * scale, rtol=1e-12, hermitian=True) * scale
    )
