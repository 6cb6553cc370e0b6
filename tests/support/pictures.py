"""Small benches and recordings to draw, and waiting on other threads."""

import time

import yaml

import tbmimo
from tbmimo.recordings.writer import RecordingWriter

#: Generous, since tests share the machine; only a failing test waits this long.
PATIENCE_S = 60

LINEAR = {
    "carrier_hz": 10e9,
    "array": {"subarray": [0, 0.5], "origins": [0, 1, 2], "rx": [0, 0.5, 1.5, 3.5]},
    "beamspace": {"sector_deg": [-30, 30]},
    "timing": {"multiplexing": "tdm", "pulses": 8},
    "scene": {
        "targets": [
            {"theta_deg": -12, "range_m": 45, "velocity_mps": 30},
            {"theta_deg": 18, "range_m": 105, "velocity_mps": -40},
        ]
    },
}
BOARD = {
    "carrier_hz": 2.45e9,
    "array": {"subarray": [0, 0.5], "origins": [0, 1], "rx": [0, 0.5, 1]},
    "beamspace": {"sector_deg": [-25, 25]},
    "timing": {"multiplexing": "tdm", "pulses": 8},
    "radio": {"board": "fmcomms5", "reference": {"tx_port": 0, "rx_port": 3}},
    "scene": {
        "targets": [{"theta_deg": 8, "range_m": 60}],
        "impairments": {"channel_errors": False, "leakage_db": False},
    },
}


def write_config(path, sections):
    path.write_text(yaml.safe_dump(sections))
    return path


def simulated(bench, cpis):
    """The header and frames of the simulator."""
    with tbmimo.open("sim:", bench, cpis=cpis) as source:
        return source.header, list(source)


def write_recording(path, header, frames):
    with RecordingWriter(path, header) as writer:
        for frame in frames:
            writer.append(frame)
    return path


def damage(path, frame):
    """Change one byte of the frame's tensor in the file."""
    content = bytearray(path.read_bytes())
    content[content.index(frame.gates.tobytes()[:64])] ^= 0xFF
    path.write_bytes(content)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "It did not happen."
        time.sleep(0.01)
