"""Benches and short-hands for the tests of `ml`."""

import numpy as np

from support.echoes import bench_of, line
from support.tools import ROOT
from tbmimo.benches import load_bench
from tbmimo.dsp.doa.ml import ml
from tbmimo.model.result import Request

BEAMS = {"subarray": line(4), "origins": line(4, 2), "beams": 3, "sector": [-30, 30]}
BENCHES = {
    "two by two": bench_of(origins=[0, 1], rx=[0, 0.5], timing="tdm"),
    "two by four": bench_of(origins=[0, 2], rx=line(4), timing="tdm"),
    "receive only": bench_of(rx=line(8)),
    "beamspace": bench_of(**BEAMS, rx=line(15), timing="tdm"),
    "coded": bench_of(**BEAMS, rx=line(6), timing="coded", steering_sign=-1),
    "uncalibrated": bench_of(**BEAMS, rx=line(4), timing="tdm", rx_calibrated=False),
}


def paper_bench(example):
    return load_bench(ROOT / "testbed" / "studies" / f"bench{example}.yaml")


def solve(tensor, bench, **request):
    return ml(tensor, bench, Request(**request))


def thetas(result):
    return [target.theta_deg for target in result.targets]


def generators(count):
    return [np.random.default_rng(seed) for seed in range(count)]
