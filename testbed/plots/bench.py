"""Pictures of a bench as configured: its layout, its transmit beams and its waveforms."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from tbmimo.dsp.chain.maps import transmit_pattern, waveform_correlation
from tbmimo.marks import ESTIMATE
from tbmimo.model.arrays import RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.plan import PulsePlan
from tbmimo.model.wiring import wiring_of
from tbmimo.plots.maps import draw_map
from tbmimo.plots.style import BLUE, FAINT, INK, RED, SKY

#: Port numbers in a row, or on a plane, beyond which only every so many are written.
_MAX_IN_ROW, _MAX_ON_PLANE = 32, 100
#: Where x, y and z point on the page when an array has depth.
_OBLIQUE = np.array([[1.0, 0.0], [0.0, 1.0], [-0.45, -0.3]])


def draw_layout(axes: Axes, bench: Bench, cabled: bool) -> None:
    """Each element with its port; disabled ones are hollow. `cabled` says that a radio is used."""
    geometry, wiring = bench.geometry, wiring_of(bench.config)
    axes.set(title="Array and ports", xlabel="x (wavelengths)")
    used = np.isin(np.arange(len(geometry.elements)), geometry.element_of[:, bench.weights.any(axis=1)])
    if geometry.is_linear:
        tx, rx = (
            np.column_stack([group[:, 0], np.full(len(group), row)])
            for group, row in ((geometry.elements, 1), (geometry.rx, 0))
        )
        _draw_subarray_spans(axes, geometry.tx[..., 0])
    else:
        page = np.eye(3, 2) if geometry.is_flat else _OBLIQUE
        tx, rx = geometry.elements @ page, geometry.rx @ page
        axes.plot(
            *(geometry.tx[0] @ page).T, "o", color=SKY, alpha=0.35, ms=12, mew=0, label="first subarray"
        )
        axes.set(ylabel="y (wavelengths)")
        axes.set_aspect("equal", "datalim")
        axes.margins(0.15)
        if not geometry.is_flat:
            _draw_depth(axes, np.concatenate([geometry.elements, geometry.rx]))
    axes.plot(*tx[used].T, "^", color=BLUE, ms=5, label="transmit")
    if not used.all():
        axes.plot(*tx[~used].T, "^", color=BLUE, ms=5, mfc="white", label="disabled")
    axes.plot(*rx.T, "v", color=RED, ms=5, label="receive")
    most = _MAX_IN_ROW if geometry.is_linear else _MAX_ON_PLANE
    crowded = np.ptp(np.concatenate([tx, rx])[:, 0]) / _MAX_IN_ROW
    _write_ports(axes, tx, wiring.tx_ports, most, crowded, BLUE, 8)
    _write_ports(axes, rx, wiring.rx_ports, most, crowded, RED, -9)
    reference = ""
    if cabled and wiring.reference_row is not None:
        reference = f"reference cable: tx {wiring.tx_ports[wiring.reference_row]} to rx {wiring.rx_ports[-1]}"
    axes.set_title(reference, loc="right", size=8.5, weight="normal")
    axes.legend(loc="lower center", ncols=4, columnspacing=1, handletextpad=0.2)


def _write_ports(
    axes: Axes, places: RealArray, ports: tuple[int, ...], most: int, crowded: float, colour: str, rise: int
) -> None:
    """A number that would run into the one before it stands further off."""
    taken = np.full(2, np.inf)
    for index in np.lexsort(places.T)[:: -(-len(places) // most)]:
        if further := np.linalg.norm(places[index] - taken) < crowded:
            taken = np.full(2, np.inf)
        else:
            taken = places[index]
        text, place, offset = str(ports[index]), tuple(places[index]), (0, rise * (1 + further))
        axes.annotate(
            text, place, offset, textcoords="offset points", ha="center", va="center", size=6.5, c=colour
        )


def _draw_subarray_spans(axes: Axes, places: RealArray) -> None:
    """A bar over each subarray (S, M0), in tiers so that overlaps show."""
    ends: list[float] = []
    for row in places[np.argsort(places.min(axis=1))]:
        tier = next((index for index, end in enumerate(ends) if end < row.min()), len(ends))
        ends[tier : tier + 1] = [row.max()]
        axes.plot([row.min(), row.max()], [1.4 + 0.12 * tier] * 2, "|-", color=SKY, lw=2)
    axes.set_yticks([0, 1, 1.4], ["receive", "transmit", "subarrays"])
    axes.set_ylim(-0.7, 1.6 + 0.12 * len(ends))


def _draw_depth(axes: Axes, places: RealArray) -> None:
    """A stalk from each element's foot in the plane z = 0."""
    stalks = np.stack([places[:, :2], places @ _OBLIQUE])
    axes.plot(stalks[..., 0], stalks[..., 1], color=FAINT, lw=0.6)
    axes.set_xlabel("x (wavelengths); stalks run along z from the plane z = 0")


def draw_beampattern(axes: Axes, bench: Bench) -> None:
    """One subarray's pattern, with the sector where targets may be."""
    (total, beams_db), sector = transmit_pattern(bench), bench.sector
    low, high = sector.theta_deg
    if sector.phi_deg is not None:
        draw_map(axes, total)
        for turn in (-360, 0, 360):
            corner, size = (low + turn, sector.phi_deg[0]), (high - low, np.ptp(sector.phi_deg))
            outline = Rectangle(corner, *size, fill=False, edgecolor=ESTIMATE, lw=1.4, label="sector")
            axes.add_artist(outline)
        axes.legend(handles=[outline], loc="upper right")
        return
    axes.axvspan(low, high, color=SKY, alpha=0.16, lw=0, label="sector")
    if len(beams_db) > 1:
        axes.plot(total.x.values, beams_db.T, lw=0.9)[0].set_label("each beam")
    axes.plot(total.x.values, total.power_db, color=INK, lw=1.8, label="all beams")
    axes.set(title=total.title, xlabel=total.x.label, ylabel="power (dB)", xlim=(-90, 90), ylim=(-40, 11))
    axes.set(xticks=range(-90, 91, 30), yticks=range(-40, 1, 10))
    axes.legend(loc="upper center", ncols=3, columnspacing=1, handlelength=1.4, borderaxespad=0.1)


def draw_correlation(axes: Axes, plan: PulsePlan) -> None:
    """The first waveform against itself and the others, out to twice the range window's longest delay."""
    lags, power_db = waveform_correlation(plan.waveforms)
    axes.axvspan(-plan.max_delay, plan.max_delay, color=SKY, alpha=0.16, lw=0, label="range window")
    axes.plot(lags, power_db[0], color=BLUE, label="with itself")
    if len(power_db) > 1:
        axes.plot(lags, power_db[1:].max(axis=0), color=RED, lw=1.1, label="with any other")
    reach = min(2 * plan.max_delay, lags[-1])
    axes.set(title="Waveform correlation", xlabel="lag (samples)", ylabel="power (dB)")
    axes.set(xlim=(-reach, reach), ylim=(-100, 20), yticks=range(-100, 1, 20))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="upper center", ncols=3, columnspacing=1, handlelength=1.4, borderaxespad=0.1)
