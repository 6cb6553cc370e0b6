"""What holds for every frame of a source."""

from dataclasses import dataclass, replace
from typing import Literal

from tbmimo.model.bench import Bench, stated_uncertainty
from tbmimo.model.calibration import Calibration
from tbmimo.model.capture import RadioInfo
from tbmimo.model.plan import PulsePlan
from tbmimo.model.uncertainty import EXACT, Uncertainty

#: The simulated faults that leave the array's response as the model has it. Any other spoils it.
_HARMLESS = {
    *("leakage_db", "drift_deg_per_cpi", "drift_samples_per_cpi", "dc_offset_db", "iq_image_db", "ageing_db"),
    *("drift_time_s", "lo_leakage_db", "noise_spread_db", "phase_noise_hz", "frequency_offset_hz"),
}


@dataclass(frozen=True, eq=False)
class Header:
    """With its frames, all that is needed to replay a recording or to process its raw IQ again."""

    bench: Bench
    origin: Literal["capture", "import", "simulation"]
    radio: RadioInfo | None = None
    plan: PulsePlan | None = None
    calibration: Calibration | None = None


def with_uncertainty(header: Header) -> Header:
    """The header, with its bench as uncertain as its origin, its calibration and its config leave it.

    A recording stores all three, so replay gets the same figures as the live run.
    """
    bench, calibration = header.bench, header.calibration
    known = EXACT if _is_exact(header) else Uncertainty()
    if calibration is not None and calibration.corrects_channels:
        known = calibration.uncertainty
    elif calibration is not None:
        known = replace(known, background_share=calibration.uncertainty.background_share)
    known = stated_uncertainty(bench.config, known)
    if header.plan is not None and header.plan.crosstalk_db is not None:
        # In an echo's own gate, waveforms that mix do what errors of the transmit elements do.
        share = 10 ** (header.plan.crosstalk_db / 10)
        known = replace(known, tx_share=known.tx_share + share, crosstalk_share=share)
        known = replace(known, noise_spread=header.plan.noise_spread)
    return replace(header, bench=replace(bench, uncertainty=known))


def _is_exact(header: Header) -> bool:
    """Whether the frames were simulated for an array with no errors."""
    if header.radio is None or header.radio.board != "sim":
        return header.origin == "simulation"
    config = header.bench.config
    faults = config.scene.impairments
    if config.scene.room is not None or (faults.channel_errors is None and config.radio.board != "sim"):
        return False  # A simulated room or board has a real one's errors.
    return not any(faults.model_dump(exclude=_HARMLESS, exclude_defaults=True).values())
