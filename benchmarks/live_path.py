"""One full buffer through a calibrated bench, beside the time that pyadi-iio takes to fetch it."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

import tbmimo
from benchmarks.measure import bench_of, side_by_side, starter
from tbmimo.calibration.background import measure_background
from tbmimo.calibration.outcome import Outcome
from tbmimo.calibration.reflector import measure_reflector
from tbmimo.calibration.run import Run
from tbmimo.hw.boards import board_limits
from tbmimo.hw.boards.library import load_adi
from tbmimo.hw.sim.emulator.board import EmulatedBoard
from tbmimo.model.adc_codes import AdcCodes
from tbmimo.model.capture import Capture
from tbmimo.model.config.scene import Scatterer
from tbmimo.model.geometry import unit_vectors
from tbmimo.pipeline.live import open_radio
from tbmimo.pipeline.planning import plan_header
from tbmimo.pipeline.processing import Processor, with_calibration
from tbmimo.recordings.writer import RecordingWriter

#: Each board's pyadi-iio class, and the full scale of its ADCs.
DEVICES = {"fmcomms5": ("FMComms5", 2**11), "quad-mxfe": ("QuadMxFE", 2**15)}


def full_buffer(board: str, one_gate: bool = False) -> tuple[dict[str, Any], Processor, bytes]:
    """The starter bench with as many pulses as fit, calibrated; and one buffer of its scene as int16."""
    most = board_limits(board).max_rx_samples
    config = starter(board, timing={"pulses": most // plan_header(bench_of(starter(board))).plan.period - 1})
    if one_gate:
        targets = config["scene"]["targets"]
        config["scene"]["targets"] = [target | {"range_m": targets[0]["range_m"]} for target in targets]
    radio, header = open_radio("sim:", bench_of(config))
    scene, outcome = radio.world.scene, Outcome()
    radio.world.scene = scene.model_copy(update={"targets": ()})
    measure_background(Run(radio, header, None, None, outcome))
    radio.world.scene = scene.model_copy(update={"targets": (Scatterer(theta_deg=0, range_m=15),)})
    measure_reflector(Run(radio, header, outcome.calibration, None, outcome), unit_vectors(0), 15)
    radio.world.scene = scene
    processor = Processor(with_calibration(header, outcome.calibration, time.time()))
    radio.transmit(processor.drive)
    codes = np.rint(radio.capture(most).samples.T.copy().view(np.float32) * DEVICES[board][1])
    return config, processor, codes.astype("<i2").tobytes()


def _serve(config: dict[str, Any], block: bytes, pipe: Connection) -> None:
    """An emulator that spends no time on physics, which would count against pyadi-iio."""
    EmulatedBoard.refill = lambda *_, **__: block
    with tbmimo.emulate(bench_of(config)) as board:
        pipe.send(board.uri)
        pipe.recv()


@contextmanager
def pyadi_rx(board: str, config: dict[str, Any], block: bytes, streams: int) -> Iterator[Callable[[], Any]]:
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.get_context("spawn").Process(
        target=_serve, args=(config, block, theirs), daemon=True
    )
    server.start()
    theirs.close()  # Or a server that fails to start would be waited for without end.
    device = getattr(load_adi(), DEVICES[board][0])(ours.recv())
    device.rx_enabled_channels, device.rx_buffer_size = list(range(streams)), len(block) // (4 * streams)
    try:
        yield device.rx
    finally:
        device.rx_destroy_buffer()
        ours.send("stop")
        server.join()


def live_path_pair(board: str, one_gate: bool = False) -> tuple[int, float, float]:
    """The buffer's size; the time to convert, process, record and estimate it in one thread; and rx()'s."""
    config, processor, block = full_buffer(board, one_gate)
    streams, full_scale = board_limits(board).rx_ports, DEVICES[board][1]
    with (
        tempfile.TemporaryDirectory() as folder,
        RecordingWriter(Path(folder, "run.h5"), processor.header) as writer,
        pyadi_rx(board, config, block, streams) as rx,
    ):

        def ours() -> tbmimo.Result:
            frame = processor.frame(
                Capture(AdcCodes.of(block, streams, range(streams), full_scale), time.time()), 0
            )
            writer.append(frame)
            return tbmimo.estimate(frame)

        assert np.array_equal(rx(), AdcCodes.of(block, streams, range(streams), 1)), "the samples differ"
        truth = [target["theta_deg"] for target in config["scene"]["targets"]]
        assert np.allclose([target.theta_deg for target in ours().targets], truth, atol=0.1), (
            "the angles are off"
        )
        return len(block), *side_by_side(ours, rx)


def uncalibrated_pair(board: str) -> list[float]:
    """The time from samples to angles on the starter bench without its calibration, and with it."""
    config, calibrated, block = full_buffer(board)
    radio, header = open_radio("sim:", bench_of(config))
    plain = Processor(with_calibration(header, None, time.time()))
    radio.transmit(plain.drive)
    streams, full_scale = board_limits(board).rx_ports, DEVICES[board][1]
    before = radio.capture(board_limits(board).max_rx_samples)
    after = Capture(AdcCodes.of(block, streams, range(streams), full_scale), time.time())
    assert tbmimo.Flag.UNCALIBRATED in tbmimo.estimate(plain.frame(before, 0)).flags
    return side_by_side(
        lambda: tbmimo.estimate(plain.frame(before, 0)), lambda: tbmimo.estimate(calibrated.frame(after, 0))
    )
