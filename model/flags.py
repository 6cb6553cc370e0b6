"""Quality flags. Their values appear in recordings and in JSON, so they never change."""

from enum import StrEnum


class Flag(StrEnum):
    """A reason to doubt a frame, a result or one target. docs/estimators.md explains each."""

    # Of the samples.
    CLIPPED = "clipped"
    LOST_SAMPLES = "lost_samples"
    GAP = "gap"
    UNALIGNED = "unaligned"
    RANGE_RELATIVE = "range_relative"
    DEAD_CHANNEL = "dead_channel"
    REAL_ONLY = "real_only"
    BAD_DATA = "bad_data"
    UNCALIBRATED = "uncalibrated"
    STALE_CALIBRATION = "stale_calibration"
    INTERFERENCE = "interference"
    # Of the estimate.
    POOR_FIT = "poor_fit"
    AMBIGUOUS = "ambiguous"
    OUTSIDE_SECTOR = "outside_sector"
    WEAK = "weak"
    TARGET_LIMIT = "target_limit"
