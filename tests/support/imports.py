"""Inputs as other programs write them, and what becomes of them."""

import numpy as np

import tbmimo as api
from support.recordings import noise
from support.tools import make_bench
from tbmimo.pipeline.importing import import_data

LINE = {"rx": {"count": 4, "spacing": 0.5}}
RECEIVERS = make_bench(array=LINE)


def tone(theta_deg=20, samples=256, cycles=0.11, seed=0, spacing=0.5, noise_rms=0.02):
    """An emitter on a line of four receivers, (4, samples)."""
    phases = spacing * np.arange(4)[:, None] * np.sin(np.radians(theta_deg)) + cycles * np.arange(samples)
    return (0.5 * np.exp(2j * np.pi * phases) + noise_rms * noise((4, samples), seed)).astype(np.complex64)


def imported(data, bench=RECEIVERS, axes=None, **options):
    """The frames of one file or several. Their recording is out.h5 beside them."""
    output = (data[0] if isinstance(data, list) else data).with_name("out.h5")
    import_data(data, bench, output, axes, force=True, **options)
    with api.open(output) as source:
        return list(source)


def snapshots(frames):
    """Receive-only frames, end to end."""
    return np.hstack([frame.gates[0, 0, 0] for frame in frames])


def thetas(frame):
    return [target.theta_deg for target in api.estimate(frame).targets]
