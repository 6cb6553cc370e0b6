"""Power over angle, range and Doppler, as numbers for any plotting library to draw."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from tbmimo.dsp.array import steering
from tbmimo.dsp.array.manifold import manifold_of, points_at
from tbmimo.dsp.array.search import far_field
from tbmimo.dsp.chain.mti import for_detection
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.geometry import Sector, unit_vectors
from tbmimo.model.result import Target

#: Each gate is steered at this many of its Doppler peaks, which costs far less than at every Doppler.
DOPPLER_PEAKS = 6
#: A linear array's lone gate is steered at every Doppler, unless there are more than this.
MAX_DOPPLERS = 1200
MAX_DIRECTIONS = 20_000
FLOOR_DB = -120.0
#: Products held at a time while steering.
_BLOCK = 2**19


@dataclass(frozen=True, eq=False)
class Axis:
    """Evenly spaced, rising values of one quantity."""

    label: str
    values: RealArray
    #: The field of `Target` that it shows; empty where no target can be placed on it.
    field: str = ""
    #: Units of the axis for each unit of the field.
    scale: float = 1.0
    #: Values this far apart are the same place.
    period: float | None = None

    @property
    def edges(self) -> tuple[float, float]:
        """The outer edges of the first and last cell."""
        half = (self.values[-1] - self.values[0]) / (2 * len(self.values) - 2)
        return float(self.values[0] - half), float(self.values[-1] + half)

    def place(self, target: Target) -> float:
        """Where a target lies on the axis, or NaN."""
        value = getattr(target, self.field, None)
        if value is None:
            return np.nan
        place = float(value * self.scale)
        if self.period is not None:
            place -= self.period * float(np.round((place - sum(self.edges) / 2) / self.period))
        return place

    def deviation(self, target: Target) -> float:
        """One standard deviation of `place`; zero where none is stated."""
        return {"theta_deg": target.theta_std_deg, "phi_deg": target.phi_std_deg}.get(self.field) or 0.0


@dataclass(frozen=True, eq=False)
class Map:
    """Power in dB below its peak: an image (y, x), or with no y a curve (x,)."""

    title: str
    power_db: RealArray
    x: Axis
    y: Axis | None = None


def relative_db(power: RealArray, peak: float | None = None) -> RealArray:
    """Power in dB relative to a peak, by default its own, and never below `FLOOR_DB`."""
    share = power / ((power.max() if peak is None else peak) or 1.0)
    return np.asarray(10 * np.log10(np.maximum(share, 10 ** (FLOOR_DB / 10))))


def frame_maps(frame: Frame) -> dict[str, Map]:
    """The maps that this frame has axes for, of `range-angle`, `theta-phi` and `range-doppler`.

    Angle maps are the matched filter |a^H z|^2 / |a|^2 of the paper's far-field model, at its highest over
    the axes that are not shown. With one gate, `range-angle` is a curve and `range-doppler` has angle in
    place of range. With one pulse, `range-doppler` is a curve over range.
    """
    frame = for_detection(frame)
    order, ranges = _range_axis(frame)
    bench, gates = frame.bench, scaled(frame.gates[order])
    theta, phi = angle_axes(bench)
    dopplers = _dopplers(gates.shape[-1])
    speeds = _doppler_axis(frame, dopplers)
    every = ranges is None and phi is None and len(dopplers) <= MAX_DOPPLERS
    kept, times = len(dopplers) if every else DOPPLER_PEAKS, frame.slow_time_steps
    spectra, cells, bins = _doppler_cells(gates, times, len(dopplers), kept)
    # Where slow time runs across captures, the slots of one are as good as simultaneous.
    by_theta, by_direction = _steered(bench, cells, dopplers[bins] * (times is None), theta, phi)

    maps = {}
    if ranges is None:
        maps["range-angle"] = Map("Angle spectrum", relative_db(by_theta[0].max(axis=0)), theta)
    else:
        maps["range-angle"] = Map("Range and angle", relative_db(by_theta.max(axis=1)), theta, ranges)
    if phi is not None:
        maps["theta-phi"] = Map("Direction", relative_db(by_direction), theta, phi)
    if speeds is None:
        if ranges is not None:
            maps["range-doppler"] = Map("Range profile", relative_db(spectra[:, 0]), ranges)
    elif ranges is not None:
        maps["range-doppler"] = Map("Range and Doppler", relative_db(spectra), speeds, ranges)
    elif every:
        maps["range-doppler"] = Map("Angle and Doppler", relative_db(by_theta[0].T), speeds, theta)
    else:
        maps["range-doppler"] = Map("Doppler spectrum", relative_db(spectra[0]), speeds)
    return maps


def transmit_pattern(bench: Bench) -> tuple[Map, RealArray]:
    """One subarray's power |W0^H a0|^2 in every direction; and each of the K beams alone, on its scale."""
    theta, phi = angle_axes(bench, Sector.everywhere(bench.geometry))
    beams = steering.power(manifold_of(bench, "X").responses(points_at(_directions(theta, phi)))[0])[
        :, 0, 0
    ].T
    if phi is not None:
        beams = beams.reshape(len(beams), len(phi.values), -1)
    total = beams.sum(axis=0)
    return Map("Transmit beampattern", relative_db(total), theta, phi), relative_db(beams, total.max())


def waveform_correlation(waveforms: ComplexArray) -> tuple[IntArray, RealArray]:
    """Circular lags (P,), and at each the first waveform's correlation with each of the J, (J, P) in dB."""
    spectra, samples = fft.fft(waveforms), waveforms.shape[1]
    power = np.abs(fft.fftshift(fft.ifft(spectra[0] * spectra.conj()), axes=1)) ** 2
    return np.arange(samples) - samples // 2, relative_db(power)


def receiver_levels_db(frame: Frame) -> RealArray:
    """Each receiver's power in the tensors, relative to the strongest, shape (N,)."""
    return relative_db(np.sum(np.abs(scaled(frame.gates)) ** 2, axis=(0, 1, 2, 4)))


def scaled(gates: ComplexArray) -> ComplexArray:
    """In complex64 with a peak of 1, so that no unit overflows a square. NaN and infinity become zero."""
    finite = np.where(np.isfinite(gates), gates, 0)
    return np.asarray(finite / (np.abs(finite).max() or 1), np.complex64)


def angle_axes(bench: Bench, sector: Sector | None = None) -> tuple[Axis, Axis | None]:
    """Theta and phi over a sector, by default the bench's.

    Steps are a fifth of the virtual array's beamwidth, or as near to that as `MAX_DIRECTIONS` allows.
    """
    geometry, sector = bench.geometry, sector or _with_margin(bench)
    span = np.linalg.norm(np.ptp(geometry.elements, axis=0) + np.ptp(geometry.rx, axis=0))
    step_deg = float(np.degrees(0.2 / (span + 0.5)))

    def axis(name: str, limits: tuple[float, float], fewest: int) -> Axis:
        count = max(fewest, int((limits[1] - limits[0]) / step_deg) + 2)
        return Axis(f"{name} (deg)", np.linspace(*limits, min(count, MAX_DIRECTIONS)), f"{name}_deg")

    if sector.phi_deg is None:
        return axis("theta", sector.theta_deg, 361), None
    step_deg = max(step_deg, np.sqrt(np.ptp(sector.theta_deg) * np.ptp(sector.phi_deg) / MAX_DIRECTIONS))
    return replace(axis("theta", sector.theta_deg, 91), period=360.0), axis("phi", sector.phi_deg, 46)


def _with_margin(bench: Bench) -> Sector:
    """The sector and a little more, so that a target at its edge shows its whole peak."""
    sector, whole = bench.sector, Sector.everywhere(bench.geometry)

    def widened(span: tuple[float, float], low: float, high: float) -> tuple[float, float]:
        margin = (span[1] - span[0]) / 8 or 20.0  # A fixed phi has no width of its own.
        return max(span[0] - margin, min(low, span[0])), min(span[1] + margin, max(high, span[1]))

    if sector.phi_deg is None or whole.phi_deg is None:
        return Sector(widened(sector.theta_deg, *whole.theta_deg))
    middle = sum(sector.theta_deg) / 2
    return Sector(
        widened(sector.theta_deg, middle - 180, middle + 180), widened(sector.phi_deg, *whole.phi_deg)
    )


def _directions(theta: Axis, phi: Axis | None) -> RealArray:
    return unit_vectors(theta.values, None if phi is None else phi.values[:, None]).reshape(-1, 3)


def _range_axis(frame: Frame) -> tuple[IntArray, Axis | None]:
    """The order in which to show the gates, and their axis if there are several."""
    order = np.argsort(frame.range_m, kind="stable")
    if len(order) == 1:
        return order, None
    steps_m = np.diff(frame.range_m[order])
    if not (steps_m[0] > 0 and np.allclose(steps_m, steps_m[0], rtol=1e-3)):
        return np.sort(order), Axis("gate", np.arange(len(order), dtype=float))
    if Flag.RANGE_RELATIVE in frame.flags:
        return order, Axis("range from an unknown origin (m)", frame.range_m[order])
    return order, Axis("range (m)", frame.range_m[order], "range_m")


def _dopplers(pulses: int) -> RealArray:
    """Rising, and odd in number: a bin at exactly one half would take TDM's phase from the wrong side."""
    count = 1 if pulses == 1 else max(2 * pulses, 64)
    while (count := fft.next_fast_len(count)) % 2 == 0:
        count += 1
    return (np.arange(count) - count // 2) / count


def _doppler_axis(frame: Frame, dopplers: RealArray) -> Axis | None:
    if len(dopplers) == 1:
        return None
    wavelength_m, step_s = frame.bench.wavelength_m, frame.slow_step_s
    scale, label = 1.0, "Doppler (cycles per pulse)"
    if wavelength_m and step_s:
        scale, label = wavelength_m / (2 * step_s), "approach speed (m/s)"
    return Axis(label, dopplers * scale, "doppler", scale, period=scale)


def _doppler_cells(
    gates: ComplexArray, times: RealArray | None, count: int, kept: int
) -> tuple[RealArray, ComplexArray, IntArray]:
    """Each gate's Hann-weighted spectrum (G, count); its highest peaks' cells (G, kept, S, K, N) and bins."""
    pulses, tones = gates.shape[-1], None
    window = np.sin(np.pi * (1 + (np.arange(pulses) if times is None else times)) / (pulses + 1)) ** 2
    if times is not None:
        tones = steering.phasors(-2 * np.pi * np.outer(times, fft.fftfreq(count))).astype(np.complex64)
    powers, cells, bins = [], [], []
    for gate in gates:
        weighted = gate * window.astype(np.float32)
        spectrum = fft.fft(weighted, count) if tones is None else weighted @ tones
        power = fft.fftshift((spectrum.real**2 + spectrum.imag**2).sum(axis=(0, 1, 2)))
        is_peak = (power >= np.roll(power, 1)) & (power >= np.roll(power, -1))
        best = np.sort(np.lexsort((power, is_peak))[-kept:])
        powers.append(power)
        cells.append(np.moveaxis(spectrum[..., best - count // 2], -1, 0))
        bins.append(best)
    return np.array(powers), np.array(cells), np.array(bins)


def _steered(
    bench: Bench, cells: ComplexArray, dopplers: RealArray, theta: Axis, phi: Axis | None
) -> tuple[RealArray, RealArray]:
    """The power of cells (G, C, S, K, N): highest over phi (G, C, theta), and over cells (phi, theta)."""
    timing, receivers = bench.timing, cells.shape[-1]
    # A moving target's phase runs on from slot to slot, which would otherwise pass for an angle.
    lag = steering.phasors(-2 * np.pi * dopplers[..., None] * timing.offsets).astype(np.complex64)
    still = timing.by_subarray(timing.by_slot(cells, axis=2) * lag[..., None, None], axis=2)
    rows = still.reshape(dopplers.size, -1, receivers)

    directions, columns = _directions(theta, phi), len(theta.values)
    by_theta = np.zeros((len(rows), columns))
    by_direction = np.zeros((len(directions) // columns, columns))
    step = max(1, _BLOCK // (receivers * max(rows.shape[:2])))
    for ring, line in enumerate(directions.reshape(-1, columns, 3)):
        power = np.hstack([_matched(bench, rows, line[at : at + step]) for at in range(0, columns, step)])
        by_theta, by_direction[ring] = np.maximum(by_theta, power), power.max(axis=0)
    return by_theta.reshape(*dopplers.shape, columns), by_direction


def _matched(bench: Bench, rows: ComplexArray, directions: RealArray) -> RealArray:
    """Power (C, D) of static cells (C, S K, N). Receivers whose phases are not trusted add in power."""
    manifold = manifold_of(bench, "GXB" if bench.rx_calibrated else "GX")
    weights = far_field(manifold, directions).conj().T.astype(np.complex64)
    snapshots = rows.reshape(len(rows), manifold.size, -1).swapaxes(1, 2)
    outputs = snapshots.reshape(-1, manifold.size) @ weights
    return np.asarray(steering.power(outputs).reshape(len(rows), -1, len(directions)).sum(axis=1))
