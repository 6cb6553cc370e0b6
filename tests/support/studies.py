"""A small bench to study, and the tables that studies write."""

import csv

import yaml

SMALL = {
    "array": {"subarray": [0, 0.5, 1], "origins": [0, 1.5, 3, 4.5], "rx": [0, 0.5, 2]},
    "beamspace": {"sector_deg": [-40, 40]},
    "timing": {"pulses": 8},
    "scene": {"targets": [{"theta_deg": 14, "doppler": 0.2}, {"theta_deg": -9, "doppler": -0.1}]},
}


def write_yaml(path, data):
    path.write_text(yaml.safe_dump(data))
    return path


def read_csv(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))
