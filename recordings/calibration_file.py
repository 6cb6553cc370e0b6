"""The calibration format: a file of its own, or a group inside a recording."""

import h5py

from tbmimo.model.calibration import Calibration


def write_calibration(group: h5py.Group, calibration: Calibration) -> None:
    group.attrs["time_s"] = calibration.time_s


def read_calibration(group: h5py.Group) -> Calibration:
    return Calibration(float(group.attrs["time_s"]))
