"""The fixed faults of a simulated bench's analogue paths, drawn once from the scene's seed."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.config.scene import Impairments, SceneConfig
from tbmimo.model.errors import InputError

#: These mix straight to baseband, with a synthesiser for each direction.
AD9361_BOARDS = ("pluto", "fmcomms2", "fmcomms5", "phaser")


def amplitude(level_db: Literal[False] | float | None) -> float:
    """The amplitude of a level in dB; nothing where it is switched off."""
    return 0.0 if level_db is None or level_db is False else float(10 ** (level_db / 20))


def faults_of(scene: SceneConfig, board: str) -> Impairments:
    """The impairments with every open choice made: none on `sim` in free space, else a real bench's."""
    given, in_room = scene.impairments, scene.room is not None
    on_board, zero_if = in_room or board != "sim", in_room and board in AD9361_BOARDS
    errors = on_board if given.channel_errors is None else given.channel_errors
    defaults = {
        "channel_errors": errors,
        "gain_db": 2.0 * errors,
        "phase_deg": 180.0 * errors,
        # A Phaser's ports are traces behind shared converters.
        "delay_samples": 1.0 * errors * (board != "phaser"),
        "leakage_db": 40.0 if on_board else False,
        "drift_deg_per_cpi": 0.05 * on_board,
        "drift_samples_per_cpi": 0.0,
        "dc_offset_db": -50.0 if on_board else False,
        "iq_image_db": -50.0 if on_board else False,
        "ageing_db": -40.0 if in_room else False,
        "chip_drift_deg": 2.0 * in_room,
        "ripple_db": -30.0 if in_room else False,
        "filter_db": 0.5 * in_room,
        "compression_db": 0.5 * in_room,
        "tx_image_db": -50.0 if zero_if else False,
        "lo_leakage_db": -50.0 if zero_if else False,
        "noise_spread_db": 3.0 * in_room,
        # The AD9361's data sheet gives this phase noise, and this step between its synthesisers' frequencies.
        "phase_noise_deg": 0.37 * in_room,
        "frequency_offset_hz": 2.4 * zero_if,
        "pattern_db": 1.0 * in_room,
        "pattern_deg": 5.0 * in_room,
    }
    return given.model_copy(update={key: defaults[key] for key in defaults if getattr(given, key) is None})


@dataclass(frozen=True, eq=False)
class Ports:
    """One direction of a radio: each port's own response, and the cable that is plugged into it."""

    gain: ComplexArray
    delay_samples: RealArray
    #: The port that really has the cable meant for each port.
    cabled_to: IntArray


@dataclass(frozen=True, eq=False)
class Paths:
    tx: Ports
    rx: Ports
    #: Antenna to antenna, (receivers, elements).
    leakage: ComplexArray
    dc_offset: ComplexArray
    iq_image: ComplexArray
    #: Where the antennas really are, in wavelengths.
    elements: RealArray
    receivers: RealArray
    tx_coupling: ComplexArray
    rx_coupling: ComplexArray


def draw_paths(
    scene: SceneConfig, faults: Impairments, elements: RealArray, receivers: RealArray, ports: tuple[int, int]
) -> Paths:
    """Every number is drawn whether or not its fault is on, so switching one leaves the others alone."""
    rng = np.random.default_rng([scene.seed, 1])

    def phasors(*shape: int) -> ComplexArray:
        return np.asarray(np.exp(2j * np.pi * rng.random(shape)))

    def misplaced(positions: RealArray) -> RealArray:
        error = rng.standard_normal(positions.shape) * faults.position_error
        return np.asarray(positions + error * (np.ptp(positions, axis=0) > 0))

    tx = _draw_ports(rng, ports[0], faults, faults.dead_tx_ports, faults.swapped_tx_ports, {})
    rx = _draw_ports(
        rng, ports[1], faults, faults.dead_rx_ports, faults.swapped_rx_ports, faults.extra_rx_gain_db
    )
    leakage = amplitude(scene.echo_dbfs) * amplitude(faults.leakage_db)
    return Paths(
        tx,
        rx,
        leakage * phasors(len(receivers), len(elements)),
        amplitude(faults.dc_offset_db) * phasors(ports[1]),
        amplitude(faults.iq_image_db) * phasors(ports[1]),
        misplaced(elements),
        misplaced(receivers),
        _coupling(elements, amplitude(faults.coupling_db)),
        _coupling(receivers, amplitude(faults.coupling_db)),
    )


def _draw_ports(
    rng: np.random.Generator,
    count: int,
    faults: Impairments,
    dead: tuple[int, ...],
    swapped: tuple[tuple[int, int], ...],
    extra_db: dict[int, float],
) -> Ports:
    named = [*dead, *extra_db, *(port for pair in swapped for port in pair)]
    if named and max(named) >= count:
        raise InputError(f"scene.impairments names port {max(named)}, but they run from 0 to {count - 1}.")
    spans = np.array([faults.gain_db, faults.phase_deg, faults.delay_samples], float)
    gain_db, phase_deg, delay_samples = (rng.uniform(-1, 1, (count, 3)) * spans).T
    gain_db[list(extra_db)] += list(extra_db.values())
    gain = 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))
    gain[list(dead)] = 0
    cabled_to = np.arange(count)
    for first, second in swapped:
        cabled_to[[first, second]] = cabled_to[[second, first]]
    return Ports(gain, delay_samples, cabled_to)


def _coupling(positions: RealArray, at_half_wavelength: float) -> ComplexArray:
    """Each antenna re-radiates its neighbours' fields, which fall with the square of their distance."""
    distance = np.linalg.norm(positions[:, None] - positions, axis=-1)
    np.fill_diagonal(distance, 1.0)
    matrix = at_half_wavelength * (0.5 / distance) ** 2 * np.exp(-2j * np.pi * distance)
    np.fill_diagonal(matrix, 1.0)
    return np.asarray(matrix)
