"""The Phaser's room starter, through the emulator."""

from contextlib import contextmanager

import numpy as np

import tbmimo
from support.boards import merged, room_starter
from support.tools import make_bench
from tbmimo.calibration.background import measure_background
from tbmimo.calibration.outcome import Outcome
from tbmimo.calibration.reflector import measure_reflector
from tbmimo.calibration.run import Run
from tbmimo.model.config.scene import Scatterer
from tbmimo.model.geometry import unit_vectors
from tbmimo.pipeline.live import LiveSource, open_radio

#: Free space, and a board that needs no calibration.
IDEAL = {"impairments": {"channel_errors": False, "leakage_db": False}, "echo_dbfs": -45}
#: Short bursts of few samples, for what does not depend on their length.
QUICK = {"timing": {"pulses": 8}, "radio": {"sample_rate_hz": 2.4e6}}
REFLECTOR = {"theta_deg": 0, "range_m": 2, "rcs_db": 10}


def swept_config(scene=None, quick=True, **changes):
    """The room starter with these changes. A `scene` replaces its room."""
    config = merged(room_starter("phaser", **(QUICK if quick else {})), changes)
    return config if scene is None else config | {"scene": scene}


def swept_bench(scene=None, quick=True, **changes):
    return make_bench(**swept_config(scene, quick, **changes))


@contextmanager
def swept_radio(scene=None, **changes):
    """An emulated board, the driver opened on it, and the header of its captures."""
    bench = swept_bench(scene, **changes)
    with tbmimo.emulate(bench) as board:
        radio, header = open_radio(board.uri, bench)
        with radio:
            yield board, radio, header


def place(board, *targets):
    board.scene = board.scene.model_copy(update={"targets": tuple(Scatterer(**item) for item in targets)})


def calibrate(board, radio, header, reflector=REFLECTOR, cpis=4):
    """The empty scene, and then a reflector."""
    first, second = Outcome(), Outcome()
    place(board)
    measure_background(Run(radio, header, None, cpis, first))
    place(board, reflector)
    direction = unit_vectors(reflector["theta_deg"])
    measure_reflector(Run(radio, header, first.calibration, cpis, second), direction, reflector["range_m"])
    return second.calibration


def frames_from(uri, bench, calibration=None, count=1):
    with LiveSource(uri, bench, calibration, slice(count)) as source:
        return list(source)


def peak_of(frame):
    """The range, the speed and the S x N response of a frame's strongest cell, by a plain FFT."""
    cells = np.fft.fft(frame.gates[:, :, 0]) / frame.gates.shape[-1]
    gate, cell = np.unravel_index(np.argmax(np.sum(np.abs(cells) ** 2, axis=(1, 2))), cells[:, 0, 0].shape)
    doppler = np.fft.fftfreq(cells.shape[-1])[cell]
    return frame.range_m[gate], doppler / frame.bench.doppler_per_mps, cells[gate, ..., cell]
