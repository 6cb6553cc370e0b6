"""Frames whose content follows from their number, and ways to hurt the files that hold them."""

import dataclasses

import h5py
import numpy as np

from tbmimo.model.bench import Bench
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.recordings.writer import RecordingWriter

#: S = 2, K = 3 and N = 4.
CONFIG = {"array": {"subarray": [0, 0.5, 1], "origins": [0, 2], "rx": [0, 0.5, 1, 1.5]}}
BENCH = Bench.from_config(BenchConfig.model_validate(CONFIG))
HEADER = Header(BENCH, "import")


def noise(shape, seed=0, dtype=np.complex64):
    return (np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]).astype(dtype)


def numbered_frame(cpi, pulses=16):
    gates = noise((3, *BENCH.shape, pulses), cpi)
    return Frame(BENCH, gates, np.array([0, 7.5, 15]), np.array([False, True, False]), cpi, 100 + cpi / 4)


def record(path, count, pulses=16):
    with RecordingWriter(path, HEADER) as writer:
        for cpi in range(count):
            writer.append(numbered_frame(cpi, pulses))
    return path


def assert_same(found, expected):
    """Equal bit for bit, through dataclasses and arrays."""
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            if field.name == "header" and expected.header is None:
                continue  # A frame that is made by hand has no source.
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, np.ndarray):
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        assert found.tobytes() == expected.tobytes()
    else:
        assert found == expected or (np.isnan(found) and np.isnan(expected))


def tensor_offset(path, cpi):
    with h5py.File(path) as file:
        return file["tensor"].id.get_chunk_info(cpi).byte_offset


def flip_bit(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 4
    path.write_bytes(data)
