"""The powers of a bench's echoes, leakage and noise, and whether its resolution can part them."""

from collections.abc import Iterator

import numpy as np

from tbmimo.dsp.chain.drive import element_weights, peak_amplitude, pulse_peak
from tbmimo.dsp.chain.schedule import gate_m, mismatched_filter_of
from tbmimo.hw.sim.motion import Body
from tbmimo.hw.sim.paths import amplitude, faults_of
from tbmimo.hw.sim.room import leakage_amplitude, scattering_m2, transmit_amplitude
from tbmimo.hw.sim.world import bodies_of
from tbmimo.model.bench import Bench
from tbmimo.model.config.scene import RoomConfig
from tbmimo.model.patches import PER_RECEIVER
from tbmimo.model.plan import PulsePlan

#: The range for which the budget of a square metre is given.
BUDGET_RANGE_M = 5.0
#: The Hann-weighted range response has its first null at this many reciprocal bandwidths.
MAIN_LOBE = 2.0
#: Leakage that drifts by a degree leaves -35 dB of itself. A still echo must be 10 dB above that.
CLEAR_OF_DRIFT_DB = -25.0
WALKING_MPS = 1.0


def _db(field: float) -> float:
    return float(20 * np.log10(max(field, 1e-20)))


class _Budget:
    """Amplitudes at an ADC for one element at full scale, by the radar equation."""

    def __init__(self, bench: Bench) -> None:
        config, self._wavelength_m = bench.config, bench.wavelength_m or 0.0
        self.room = config.scene.room or RoomConfig()
        self._sent = transmit_amplitude(config.scene, self.room, config.radio.tx_gain_db)
        spacing = np.linalg.norm(bench.geometry.rx[:, None] - bench.geometry.elements, axis=-1)
        self.leakage = self._sent * float(leakage_amplitude(self.room, spacing * self._wavelength_m).max())

    def echo(self, rcs_db: float, range_m: float) -> float:
        antennas = amplitude(2 * self.room.antenna_gain_db)
        return self._sent * antennas * scattering_m2(rcs_db, self._wavelength_m) / range_m**2


def link_figures(bench: Bench, plan: PulsePlan) -> Iterator[tuple[str, str]]:
    """Nothing for `sim` in free space, whose scene gives its levels outright."""
    config, scene, budget = bench.config, bench.config.scene, _Budget(bench)
    if config.radio.board == "sim" and scene.room is None:
        return
    room, echo = budget.room, budget.echo(0.0, BUDGET_RANGE_M)
    sent = f"{room.tx_power_dbm + config.radio.tx_gain_db:.0f} dBm from an element"
    chain = f"{room.antenna_gain_db:g} dBi antennas, ADCs full at {scene.full_scale_dbm:g} dBm"
    yield "Link budget", f"{sent}, {chain}" + ("" if scene.room else " (assumed)")
    figure = f"{_db(echo) + scene.full_scale_dbm:.0f} dBm from {BUDGET_RANGE_M:g} m"
    if noise := amplitude(scene.noise_dbfs):
        antennas = len(bench.geometry.rx) * (1 if config.radio.steer_deg is None else PER_RECEIVER)
        gain = np.sqrt(_energy(bench, plan) * antennas * config.timing.pulses)
        loss_db = 0.0 if (mismatched := mismatched_filter_of(plan)) is None else mismatched.loss_db
        figure += f"; {_db(echo * gain / noise) - loss_db:.0f} dB over the noise in a capture"
    yield "Echo of 1 square metre", figure
    above_db = _db(budget.leakage / echo)
    yield "Leakage", f"{_db(budget.leakage):.0f} dBFS on the nearest path, {above_db:.0f} dB above that echo"


def _energy(bench: Bench, plan: PulsePlan) -> float:
    """What the matched filter gathers in a period, in samples at full scale."""
    if plan.ramps is not None:
        # A Hann window keeps two thirds of it.
        return peak_amplitude(bench) ** 2 * plan.slots * plan.body * bench.config.waveform.bandwidth / 1.5
    weights = element_weights(bench)
    return float(
        np.sum(np.abs(weights) ** 2) * (peak_amplitude(bench) / pulse_peak(plan, weights)) ** 2 * plan.body
    )


def separation_warnings(bench: Bench, resolution_mps: float) -> Iterator[str]:
    """One for each target that is too near and too slow to be told from a leakage that outweighs it."""
    config, scene = bench.config, bench.config.scene
    faults, budget = faults_of(scene, config.radio.board), _Budget(bench)
    reach_m = (
        np.inf if config.waveform.kind == "tones" else MAIN_LOBE * gate_m(config) / config.waveform.bandwidth
    )
    if faults.leakage_db is False:
        return
    needs = f"that takes a range of {reach_m:.3g} m or a radial speed of {resolution_mps:.2g} m/s"
    remedy = "Raise radio.sample_rate_hz, or for what moves, timing.captures."
    if not scene.targets and (config.range.max_m or 0.0) < reach_m and resolution_mps > WALKING_MPS:
        yield f"Nothing in the range window can be separated from the leakage: {needs}. {remedy}"
    for index, body in enumerate(bodies_of(scene, bench)[0]):
        range_m, speed_mps = _range_and_speed(body)
        if scene.room is None:
            level_db = body.scatterer.rcs_db - (faults.leakage_db or 0.0)
        else:
            level_db = _db(budget.echo(body.scatterer.rcs_db, range_m) / budget.leakage)
        if range_m < reach_m and speed_mps < resolution_mps and level_db < CLEAR_OF_DRIFT_DB:
            yield (
                f"scene.targets[{index}] cannot be separated from the leakage, which is {-level_db:.0f} dB "
                f"stronger: {needs}, and it has {range_m:.3g} m and {speed_mps:.2g} m/s. "
                f"It will be only as clear as the leakage is steady. {remedy}"
            )


def _range_and_speed(body: Body) -> tuple[float, float]:
    """Its range and its radial speed, half way along its path."""
    half_way_s = float(np.linalg.norm(body.end_m - body.start_m)) / body.scatterer.speed_mps / 2
    truth = body.truth(half_way_s)
    return truth.range_m or 0.0, abs(truth.velocity_mps or 0.0)
