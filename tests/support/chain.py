"""Simulated benches taken through the signal chain and through calibration, in one process."""

import json
import time

import numpy as np

import tbmimo
from support.boards import merged, room_starter, starter
from support.tools import make_bench
from tbmimo.calibration.background import measure_background
from tbmimo.calibration.outcome import Outcome
from tbmimo.calibration.reflector import measure_reflector
from tbmimo.calibration.run import Run
from tbmimo.model.config.scene import SceneConfig
from tbmimo.model.geometry import unit_vectors
from tbmimo.pipeline.live import open_radio
from tbmimo.pipeline.processing import Processor, with_calibration

IDEAL = {"noise_dbfs": False, "quantise": False}


def sim_bench(*targets, **changes):
    """The simulator's starter bench with these targets, and these sections merged in."""
    return make_bench(**merged(starter("sim", scene={"targets": list(targets)}), changes))


def first_frame(bench, **options):
    with tbmimo.open("sim:", bench, cpis=1, **options) as source:
        return next(iter(source))


def thetas(result):
    return [target.theta_deg for target in result.targets]


def json_lines(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


class Lab:
    """A board's starter bench on the simulated radio, with the board's faults, and a calibration so far."""

    def __init__(self, board, scene=(), **changes):
        self.scene, self.changes = dict(scene), changes
        self.radio, self.header = open_radio(
            "sim:", make_bench(**starter(board, **changes) | {"scene": self.scene})
        )
        self.calibration = None

    @classmethod
    def in_room(cls, board, scene=(), **changes):
        """The board's room starter, with one capture to a CPI and these changes."""
        still = {
            "timing": {"captures": 1, "capture_interval_s": None, "pri_s": None},
            "detection": {"moving_only": False},
        }
        config = room_starter(board, scene=dict(scene), **merged(still, changes))
        return cls(board, config.pop("scene"), **config)

    def place(self, *targets, **changes):
        self.radio.world.scene = SceneConfig.model_validate(
            merged(self.scene, changes) | {"targets": targets}
        )

    def run(self, procedure, *arguments, cpis=None):
        outcome = Outcome()
        procedure(Run(self.radio, self.header, self.calibration, cpis, outcome), *arguments)
        self.calibration = outcome.calibration
        return outcome

    def background(self):
        self.place()
        return self.run(measure_background)

    def reflector(self, theta_deg, range_m, phi_deg=None, rcs_db=0):
        self.place({"theta_deg": theta_deg, "phi_deg": phi_deg, "range_m": range_m, "rcs_db": rcs_db})
        return self.run(measure_reflector, unit_vectors(theta_deg, phi_deg), range_m)

    def frames(self, count=1):
        processor = Processor(with_calibration(self.header, self.calibration, time.time()))
        self.radio.transmit(processor.drive)
        return [processor.frame(self.radio.capture(processor.capture_samples), cpi) for cpi in range(count)]

    def look(self, *targets, **changes):
        self.place(*targets, **changes)
        return tbmimo.estimate(self.frames()[0])

    def residuals(self):
        """The rms error of the calibration's gains against the simulator's own: degrees, dB and samples."""
        paths, config = self.radio.world.paths, self.header.bench.config.radio
        gains, delays = [], []
        for side, truth, ports in (
            (self.calibration.tx, paths.tx, config.tx_ports),
            (self.calibration.rx, paths.rx, config.rx_ports),
        ):
            ports = list(ports or range(len(side.gain)))
            ratio, late = side.gain / truth.gain[ports], side.delay_samples - truth.delay_samples[ports]
            gains += list(ratio / ratio.mean())
            delays += list(late - late.mean())
        return np.angle(gains, deg=True).std(), (20 * np.log10(np.abs(gains))).std(), np.std(delays)
