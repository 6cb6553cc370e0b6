"""The gain, phase and delay of every element and receiver, from the response of one point."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag, orth

from tbmimo.calibration.point_model import LAGS_PER_LOOK, PointModel
from tbmimo.model.arrays import ComplexArray, RealArray

#: A way from each element to each receiver: its gains (M, N), and its delays (M, N) in samples.
Path: TypeAlias = tuple[ComplexArray, RealArray]

#: Lags on each side of the echo that are fitted. Few, so that echoes at other ranges stay out.
HALF_WINDOW = 5
#: How far the background may plausibly have moved: in gain, in phase (radians) and in delay (samples).
#: An echo that pulls the marker adds its own relative size to the last two.
BACKGROUND_SLACK = np.array([2e-3, 0.1, 0.1])
#: And how far each port may have turned, in radians. It counts if it cuts the misfit to this share.
PORT_SLACK, DRIFT_LEAVES = np.radians(2.0), 0.5
#: With no more paths than this, a wrong share of the background can fit nearly as well as the right one.
FEW_PATHS = 16
#: Copies of the echo at these delays, in samples, span what a filter can make of it within the window.
RESHAPING_LAGS = np.arange(-HALF_WINDOW + 1.0, HALF_WINDOW)
#: Such a misfit turns no port. It counts for this much, since where there is a floor there are walls.
ALIKE_COUNTS = 0.25
#: Stray paths together are weaker than the straight one, or nothing could be calibrated.
MAX_STRAY_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class PointFit:
    """Each side's gains have a geometric mean of 1, and its delays a mean of 0."""

    tx_gain: ComplexArray
    rx_gain: ComplexArray
    tx_delay: RealArray
    rx_delay: RealArray
    #: The delay that is common to all paths, beyond the geometry's, from the background's origin of time.
    extra_lag: float
    #: The share of the echo's energy that neither the fit nor the noise explains; and the part of that which
    #: has the echo's own range response, and so spreads it over the channels of its gate.
    misfit: float
    spill: float
    #: The covariance of the ports' phases, elements first, each about the mean of its side: from noise, and
    #: from stray paths of the size that the misfit implies.
    noise_covariance: RealArray
    stray_covariance: RealArray

    @property
    def phase_std_deg(self) -> float:
        """The standard error that noise gives to the least certain port's phase."""
        return float(np.degrees(np.sqrt(max(self.noise_covariance.diagonal().max(), 0.0))))


def echo_lag(response: ComplexArray, background: ComplexArray) -> int:
    """The signed lag of the strongest echo in (M, N, P) that is not the background, moved or drifted."""
    rest, (elements, receivers, body) = response - background, response.shape
    later = np.fft.ifft(np.fft.fft(background) * np.fft.fftfreq(body))
    modes: list[tuple[ComplexArray, tuple[int, int] | None]] = [(background, None), (later, None)]
    if elements * receivers > FEW_PATHS:
        modes += [(background, (1, 2)), (background, (0, 2))]
    for mode, axes in modes * 3:
        power = np.sum(np.abs(mode) ** 2, axis=axes, keepdims=True)
        rest = rest - mode * np.sum(mode.conj() * rest, axis=axes, keepdims=True) / (power + 1e-300)
    return (int(np.argmax(np.sum(np.abs(rest) ** 2, axis=(0, 1)))) + HALF_WINDOW) % int(body) - HALF_WINDOW


def fit_point(
    response: ComplexArray,
    path: Path,
    noise: float,
    bandwidth: float,
    background: ComplexArray | None = None,
    strays: Sequence[Path] = (),
) -> PointFit:
    """Fit `tx[m] rx[n] gains[m, n]` at a lag of `lags[m, n] + tx_delay[m] + rx_delay[n]`.

    `response` (M, N, P) still holds the `background`, whose own changes are fitted too: a reflector beside
    the leakage moves the origin of time and phase. `strays` are a sample of the other ways that the echo
    may have taken.
    """
    background = np.zeros_like(response) if background is None else background
    lags = echo_lag(response, background) + np.arange(-HALF_WINDOW, HALF_WINDOW + 1)
    (elements, receivers, _), known = response.shape, np.linalg.norm(background)
    size = min(float(np.linalg.norm(response - background) / known), np.pi) if known else 0.0
    slack = BACKGROUND_SLACK + size * np.array([0, 1, 1])
    turns = size * np.array(
        [0, -1, -0.5, 0.5, 1, -2, 2] if known and elements * receivers <= FEW_PATHS else [0]
    )
    model = PointModel(response, background, lags, path, noise, bandwidth, slack)
    solutions = _solve(model, [model.start(turn, 0.0) for turn in turns])
    misfit = _unexplained(model, solutions[0])
    if misfit and known and elements * receivers >= 2 * (model.ports - 1):
        slack = np.append(slack, np.full(model.ports, PORT_SLACK))
        drifted = PointModel(response, background, lags, path, noise, bandwidth, slack)
        others = _solve(drifted, [np.append(values, np.zeros(model.ports)) for values in solutions])
        if _unexplained(drifted, others[0]) < DRIFT_LEAVES * misfit:
            model, solutions = drifted, others
    return _summary(model, solutions, elements, strays)


def _unexplained(model: PointModel, values: RealArray) -> float:
    return model.unexplained(model.residual(values), model.data.size / LAGS_PER_LOOK)


def _solve(model: PointModel, starts: list[RealArray]) -> list[RealArray]:
    """Where each start leads, the best first. The slack is weighed against noise, then against the misfit."""
    solutions = sorted(map(model.descend, starts), key=model.cost)
    if misfit := _unexplained(model, solutions[0]):
        model.disturbance += misfit / model.data[..., 0].size
        solutions = sorted(map(model.descend, solutions), key=model.cost)
    return solutions


def _summary(
    model: PointModel, solutions: list[RealArray], elements: int, strays: Sequence[Path]
) -> PointFit:
    values, ports, sides = solutions[0], model.ports, (slice(elements), slice(elements, None))
    log_gain, phase, delay = values[: 3 * ports].reshape(3, -1)
    centring = block_diag(*(np.eye(count) - 1 / count for count in (elements, ports - elements)))
    echo, residual = model.echo(values), model.residual(values)
    inverse, phases = model.inverse_normal(model.columns(values)), slice(ports, 2 * ports)
    energy, misfit = float(np.sum(np.abs(echo) ** 2)), _unexplained(model, values)

    covariance = inverse[phases, phases] * model.noise * LAGS_PER_LOOK / 2
    costs = np.array([model.cost(solution) for solution in solutions])
    odds = np.exp((costs[0] - costs) / model.disturbance)
    turned = np.exp(1j * (np.array(solutions)[:, phases] - phase))
    apart = np.hstack([np.angle(turned[:, side] / turned[:, side][:, :1]) for side in sides])
    rivalry = (apart.T * odds / odds.sum()) @ apart

    along = np.vecdot(echo, residual) / np.linalg.norm(echo, axis=-1)
    gains = [
        np.exp(log_gain[side] - log_gain[side].mean() + 1j * (phase[side] - phase[side][0])) for side in sides
    ]
    delays = [delay[side] - delay[side].mean() for side in sides]
    return PointFit(
        gains[0],
        gains[1],
        delays[0],
        delays[1],
        float(sum(delay[side].mean() for side in sides) - values[3 * ports + 2]),
        misfit / energy,
        model.unexplained(along, along.size) / energy,
        centring @ covariance @ centring,
        centring @ (_pulled(model, values, inverse, strays)[phases, phases] + rivalry) @ centring,
    )


def _pulled(model: PointModel, values: RealArray, inverse: RealArray, strays: Sequence[Path]) -> RealArray:
    """The covariance that stray paths give the parameters.

    The fit takes up part of each and leaves the rest, so the misfit sizes what it took up. But a misfit that
    only reshapes the echo in range, on all paths alike, tells of filters or of floor and ceiling, and
    counts for less.
    """
    columns, (gains, lags) = model.columns(values), model.path
    delayed = np.array([model.echo(values, (gains, lags + late)).ravel() for late in RESHAPING_LAGS])
    alike = orth(delayed.T, rcond=1e-4)

    def unlike(part: ComplexArray) -> ComplexArray:
        return np.asarray(part.ravel() - alike @ (part.ravel() @ alike.conj()))

    if not strays:
        return np.zeros_like(inverse)
    residual, looks = model.residual(values), model.data.size / LAGS_PER_LOOK
    own = model.unexplained(unlike(residual), looks - alike.shape[1] / LAGS_PER_LOOK, stds=0)
    # A weak reflector cannot show that there are none: as much as the noise's own scatter may hide.
    hidden = model.noise * LAGS_PER_LOOK * np.sqrt(looks)
    misfit = own + hidden + ALIKE_COUNTS * max(model.unexplained(residual, looks) - own, 0.0)
    pulls, shown = [], 0.0
    for stray in (model.echo(values, path) * turn for path in strays for turn in (1, 1j)):
        pulls.append(inverse @ model.gradient(columns, stray))
        shown += float(np.sum(np.abs(unlike(stray - model.change(columns, pulls[-1]))) ** 2))
    sent = 2 * sum(np.mean(np.abs(gains) ** 2) for gains, _ in strays)
    return np.asarray(np.transpose(pulls) @ pulls * min(misfit / shown, MAX_STRAY_SHARE / sent))
