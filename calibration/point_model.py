"""A probed response as one point's echo through imperfect ports, on a background that has moved."""

import numpy as np
from scipy import fft

from tbmimo.dsp.array.least_squares import levenberg_marquardt
from tbmimo.dsp.chain.matched_filter import advance
from tbmimo.dsp.chain.waveforms import range_response
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray

#: Neighbouring lags share their noise, so there are half as many independent ones.
LAGS_PER_LOOK = 2.0
#: What noise leaves in a fit varies by its mean over the root of its looks. So many such deviations pass.
NOISE_STDS = 3.0


class PointModel:
    """The parameters are every port's log gain, then phase, then delay, and then the background's changes.

    Those are its log gain, phase and delay, and with a longer `slack`, a phase for each port. `slack` holds
    their plausible sizes.
    """

    def __init__(
        self,
        response: ComplexArray,
        background: ComplexArray,
        lags: IntArray,
        path: tuple[ComplexArray, RealArray],
        noise: float,
        bandwidth: float,
        slack: RealArray,
    ) -> None:
        self.data = response.take(lags, axis=-1, mode="wrap")
        self._spectra, self._lags, self.path = fft.fft(background), lags, path
        self._bandwidth, self._slack = bandwidth, slack
        self.noise = max(noise, 1e-12 * float(np.max(np.abs(self.data) ** 2)), 1e-30)
        #: The power of all that the model lacks, in any one direction. It weighs the slack against the data.
        self.disturbance = self.noise * LAGS_PER_LOOK
        elements, receivers = path[0].shape
        self.ports = elements + receivers
        #: (M N, M + N): the two ports of each path.
        self._ends = np.hstack(
            [np.repeat(np.eye(elements), receivers, axis=0), np.tile(np.eye(receivers), (elements, 1))]
        )
        #: Which paths each group of parameters acts on.
        self._groups = (
            [self._ends] * 3 + [np.ones((len(self._ends), 1))] * 3 + [self._ends] * (len(slack) > 3)
        )

    def start(self, phase: float, delay: float) -> RealArray:
        """Parameters near the best for a background that has moved so."""
        values = np.zeros(3 * self.ports + len(self._slack))
        values[3 * self.ports + 1 : 3 * self.ports + 3] = phase, delay
        data, (gains, lags) = self.data - self._background(values)[0], self.path
        power = np.abs(data) ** 4
        centres = np.sum(power * self._lags, axis=-1) / np.maximum(power.sum(axis=-1), 1e-300) - lags
        delays = np.linalg.lstsq(self._ends, centres.ravel())[0]
        shape = self._shape(delays, lags)
        left, size, right = np.linalg.svd(np.sum(data * shape, axis=-1) / np.sum(shape**2, axis=-1) / gains)
        logs = np.log(np.concatenate([left[:, 0] * size[0], right[0]]) + 1e-30)
        values[: 3 * self.ports] = np.concatenate([logs.real, logs.imag, delays])
        return values

    def descend(self, values: RealArray) -> RealArray:
        def evaluate(trials: RealArray) -> _Linearised:
            return _Linearised(self, trials[0])

        tolerance = 1e-3 * self.disturbance
        return levenberg_marquardt(evaluate, np.add, values[None], lambda _: tolerance, iterations=40).values

    def cost(self, values: RealArray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sum(np.abs(self.residual(values)) ** 2) + self.prior @ values**2)

    def residual(self, values: RealArray) -> ComplexArray:
        return np.asarray(self.data - self.echo(values) - self._background(values)[0])

    def unexplained(self, residual: ComplexArray, looks: float, stds: float = NOISE_STDS) -> float:
        """The energy of a residual beyond what noise may leave in so many independent looks."""
        noise = self.noise * LAGS_PER_LOOK * (looks + stds * np.sqrt(looks))
        return max(float(np.sum(np.abs(residual) ** 2)) - noise, 0.0)

    def echo(self, values: RealArray, path: tuple[ComplexArray, RealArray] | None = None) -> ComplexArray:
        """The point's echo (M, N, lags) through these ports, or that of another path."""
        log_gain, phase, delay = values[: 3 * self.ports].reshape(3, -1)
        gains, lags = path or self.path
        ports = np.exp(self._ends @ (log_gain + 1j * phase)).reshape(gains.shape)
        return np.asarray((ports * gains)[..., None] * self._shape(delay, lags))

    def columns(self, values: RealArray) -> ComplexArray:
        """The Jacobian (groups, M N, lags). A path depends on one or two parameters of each group."""
        (gains, lags), echo, (background, later) = self.path, self.echo(values), self._background(values)
        slope = (self.echo(values, (gains, lags + 1e-4)) - self.echo(values, (gains, lags - 1e-4))) / 2e-4
        columns = [echo, 1j * echo, slope, background, 1j * background, later, 1j * background]
        return np.stack(columns[: len(self._groups)]).reshape(len(self._groups), len(self._ends), -1)

    def gradient(self, columns: ComplexArray, residual: ComplexArray) -> RealArray:
        products = np.vecdot(columns, residual.reshape(columns.shape[1:])).real
        return np.concatenate([row @ group for row, group in zip(products, self._groups, strict=True)])

    def change(self, columns: ComplexArray, step: RealArray) -> ComplexArray:
        """What a small step in the parameters adds to the model."""
        parts = np.split(step, np.cumsum([group.shape[1] for group in self._groups])[:-1])
        by_path = [group @ part for group, part in zip(self._groups, parts, strict=True)]
        return np.asarray(np.einsum("gp,gpl->pl", by_path, columns)).reshape(self.data.shape)

    def normal(self, columns: ComplexArray) -> RealArray:
        products, groups = (
            np.einsum("apl,bpl->abp", columns.conj(), columns).real,
            list(enumerate(self._groups)),
        )
        normal = np.block([[(a.T * products[i, j]) @ b for j, b in groups] for i, a in groups])
        return np.asarray(normal + np.diag(self.prior))

    def inverse_normal(self, columns: ComplexArray) -> RealArray:
        """What one side gains the other may lose, so three directions are free; they are left alone."""
        normal = self.normal(columns)
        scale = 1 / np.sqrt(np.maximum(np.diag(normal), 1e-300))
        inverse = np.linalg.pinv(scale[:, None] * normal * scale, rtol=1e-12, hermitian=True)
        return np.asarray(scale[:, None] * inverse * scale)

    @property
    def prior(self) -> RealArray:
        return np.concatenate([np.zeros(3 * self.ports), self.disturbance / (2 * self._slack**2)])

    def _shape(self, delays: RealArray, lags: RealArray) -> RealArray:
        total = lags + (self._ends @ delays).reshape(lags.shape)
        return range_response(self._lags - total[..., None], self._bandwidth)

    def _background(self, values: RealArray) -> ComplexArray:
        """The background as it has moved, and its derivative by delay: (2, M, N, lags)."""
        gain, phase, delay, *drift = values[3 * self.ports :]
        if drift:
            phase = phase + (self._ends @ drift).reshape(*self.data.shape[:2], 1)
        body = self._spectra.shape[-1]
        picks = advance(body, self._lags - delay).T / body
        moved = [self._spectra @ part for part in (picks, -2j * np.pi * fft.fftfreq(body)[:, None] * picks)]
        return np.asarray(np.exp(gain + 1j * phase) * np.array(moved))


class _Linearised:
    """The model at one value of its parameters, as a batch of one problem."""

    def __init__(self, model: PointModel, values: RealArray) -> None:
        self.values = values
        with np.errstate(over="ignore", invalid="ignore"):
            columns = model.columns(values)
            gradient = model.gradient(columns, model.residual(values)) - model.prior * values
            self.normal_equations = model.normal(columns)[None], gradient[None]
        self.cost = np.array([model.cost(values)])
