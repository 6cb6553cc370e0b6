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


#: What each flag means and what to do about it, for wherever a user meets it.
EXPLANATIONS = {
    Flag.CLIPPED: "An ADC reached full scale. Lower radio.rx_gain_db or radio.tx_gain_db.",
    Flag.LOST_SAMPLES: "Samples were lost within a CPI. Lower the sample rate or timing.pulses.",
    Flag.GAP: "The stream was interrupted before this CPI. The CPI itself is intact.",
    Flag.UNALIGNED: (
        "The start of the pulses was not found in the samples, so there are no angles. Check the reference "
        "cable and the gains."
    ),
    Flag.RANGE_RELATIVE: (
        "Nothing fixes where zero range is, so targets have no range. "
        "Add a reference cable, or calibrate the background."
    ),
    Flag.DEAD_CHANNEL: "A receiver, subarray or beam holds no signal. Check its cable.",
    Flag.REAL_ONLY: (
        "The real or the imaginary part is missing, so theta looks like -theta. Import complex samples."
    ),
    Flag.BAD_DATA: "The tensor is not finite, or is all zero, so there are no angles. Check the source.",
    Flag.UNCALIBRATED: "Channel errors are not corrected, and angles may be far off. Run tbmimo calibrate.",
    Flag.STALE_CALIBRATION: (
        "The bench has changed since it was calibrated, or the calibration is too old. Calibrate again."
    ),
    Flag.INTERFERENCE: (
        "Another transmitter's signal could not be removed. tbmimo qualify shows it. Switch it off, or "
        "change carrier_hz."
    ),
    Flag.POOR_FIT: (
        "The reported targets do not explain the data, so their angles may be wrong. Check the antenna "
        "positions, the calibration and any number of targets that you gave."
    ),
    Flag.AMBIGUOUS: "Another direction fits about as well. Narrow beamspace.sector_deg, or add elements.",
    Flag.OUTSIDE_SECTOR: (
        "A target lies outside the sector. If it is real, and not an echo off a wall, widen "
        "beamspace.sector_deg."
    ),
    Flag.WEAK: (
        "A target is too weak to tell from noise, and may be false. If you gave a number, ask for fewer."
    ),
    Flag.TARGET_LIMIT: (
        "There are more echoes than were reported. Ask for more targets, or calibrate the background."
    ),
}
