"""Moving-target indication: taking what stands still out of a frame."""

from dataclasses import replace

from tbmimo.model.frame import Frame


def for_detection(frame: Frame) -> Frame:
    """The frame less its mean over slow time, if its config asks for moving targets only.

    Recordings keep the mean, so the choice can be made again on replay. The background stays known, since a
    target's shadow on it moves.
    """
    if frame.moving_only or not frame.bench.config.detection.moving_only:
        return frame
    gates = frame.gates - frame.gates.mean(axis=-1, keepdims=True)
    return replace(frame, gates=gates, moving_only=True)
