"""What `check` says of an FMCW bench beyond what it says of any."""

from collections.abc import Iterator

import numpy as np

from tbmimo.model.bench import Bench
from tbmimo.model.patches import PER_RECEIVER, patch_places
from tbmimo.model.ramps import Ramps

#: The band of the Phaser's antenna.
PHASER_BAND_HZ = (10e9, 10.5e9)
#: Another direction is an alias where the virtual array responds to it with this share of the peak.
ALIAS_LEVEL = 0.95


def sweep_figures(bench: Bench, ramps: Ramps) -> Iterator[tuple[str, str]]:
    low_hz, high_hz = _band_hz(bench, ramps)
    yield (
        "Sweep",
        f"{low_hz / 1e9:.5g} to {high_hz / 1e9:.5g} GHz in {1e6 * ramps.ramp_s:g} us, one every "
        f"{1e6 * ramps.frame / ramps.sample_rate_hz:.4g} us",
    )
    yield (
        "Furthest range",
        (
            f"{ramps.max_delay * ramps.gate_m:.3g} m; the beat of a further echo lies outside the receiver's "
            "band"
        ),
    )
    if bench.config.radio.steer_deg is not None:
        low, high = np.degrees(np.arcsin(_main_lobe(bench)))
        yield "Receive beam", f"{low:z.0f} to {high:z.0f} deg between its nulls, from {PER_RECEIVER} patches"


def sweep_warnings(bench: Bench, ramps: Ramps) -> Iterator[str]:
    config, (low_hz, high_hz) = bench.config, _band_hz(bench, ramps)
    if config.radio.board == "phaser" and (low_hz < PHASER_BAND_HZ[0] or high_hz > PHASER_BAND_HZ[1]):
        yield "The sweep leaves the antenna's band, 10 to 10.5 GHz. Make sure that you may send there."
    if ramps.software_switch:
        yield "With radio.tx_switch: software, the scene must stand still. Any motion is flagged unaligned."
    if config.timing.captures > 1:
        yield (
            "With FMCW one capture is already long enough to show a walker's Doppler, and captures lie too "
            "far apart to be combined. Remove timing.captures."
        )
    if config.radio.steer_deg is None:
        return
    lobe, sines = _main_lobe(bench), bench.sector.grid(1.0)[:, 0]
    if sines.min() <= lobe[0] or sines.max() >= lobe[1]:
        yield (
            "beamspace.sector_deg reaches past the nulls of the receive beam, where echoes are weak and "
            "have aliases inside it. Narrow it, or change radio.steer_deg."
        )
    virtual = np.add.outer(bench.geometry.elements[:, 0], bench.geometry.rx[:, 0]).ravel()
    apart = np.linspace(0.5 / np.ptp(virtual), 0.9 * np.ptp(lobe), 200)
    if np.abs(np.exp(2j * np.pi * np.outer(apart, virtual)).mean(axis=1)).max() > ALIAS_LEVEL:
        yield (
            "The array has grating lobes within the receive beam, so an echo from near its edge gets a "
            "wrong angle. Stand two transmit antennas 28 or 84 mm apart."
        )


def _band_hz(bench: Bench, ramps: Ramps) -> tuple[float, float]:
    carrier_hz = bench.config.carrier_hz or 0.0
    return carrier_hz - ramps.sweep_hz / 2, carrier_hz + ramps.sweep_hz / 2


def _main_lobe(bench: Bench) -> tuple[float, float]:
    """The sines at which a receiver's patches cancel."""
    along, middle = patch_places(bench.config)[:, 0], np.sin(np.radians(bench.config.radio.steer_deg or 0.0))
    reach = 1 / max(abs(along[PER_RECEIVER] - along[0]), 1e-9)
    return max(middle - reach, -1.0), min(middle + reach, 1.0)
