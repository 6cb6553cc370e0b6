"""From someone's data and a bench to a recording."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from tbmimo.model.bench import Bench
from tbmimo.model.calibration import Calibration
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.soundness import tensor_flags
from tbmimo.model.wiring import wiring_of
from tbmimo.recordings.calibration_file import load_calibration
from tbmimo.recordings.export import save_frames
from tbmimo.recordings.sigmf_file import SigmfFile, is_sigmf
from tbmimo.recordings.tensors import tensor_frames

log = logging.getLogger("tbmimo")

#: Samples in each CPI of receive-only data, where the config gives no `timing.pulses`.
SNAPSHOTS = 4096
#: A synthesiser reads back this close to what it was asked for.
_SAME_FREQUENCY = 1e-5
_MEANINGS = {
    Flag.BAD_DATA: "they hold NaN or infinity, or are all zero, and will give no angles",
    Flag.REAL_ONLY: "I or Q is missing or a copy of the other, so theta looks like -theta",
    Flag.DEAD_CHANNEL: "a receiver, subarray or beam holds no signal; check its cable, or leave it out",
    Flag.UNALIGNED: "the pulses were not found in them; check that this config sent them",
}


def import_data(
    data: Path,
    bench: Bench,
    output: Path,
    axes: str | None = None,
    variable: str | None = None,
    force: bool = False,
    calibration: Path | None = None,
) -> int:
    """Write a recording of tensors or of SigMF samples, and return its number of CPIs."""
    if not is_sigmf(data):
        header, frames = Header(bench, "import"), tensor_frames(data, bench, axes or "S,K,N,Q", variable)
    elif axes or variable:
        raise InputError("A SigMF file names its own axes and holds one array. Remove --axes and --variable.")
    elif bench.shape[:2] == (1, 1) and not {"radio", "waveform"} & bench.config.model_fields_set:
        header, frames = _snapshots(SigmfFile(data), bench)
    else:
        header, frames = _echoes(SigmfFile(data), bench)
    frames = _judged(frames, data)
    if calibration is not None:
        header, frames = _calibrated(header, frames, load_calibration(calibration))
    return save_frames(output, header, frames, force, data)


def _calibrated(
    header: Header, frames: Iterator[Frame], calibration: Calibration
) -> tuple[Header, Iterator[Frame]]:
    from tbmimo.processing import with_calibration
    from tbmimo.replay import with_gains

    if (gain := calibration.channel_gain) is None:
        raise InputError(
            "import takes a calibration made from a recording. "
            "Import without this one, and give it to tbmimo estimate, which processes raw IQ again."
        )
    return with_calibration(header, calibration, math.nan), (with_gains(frame, gain) for frame in frames)


def _judged(frames: Iterable[Frame], data: Path) -> Iterator[Frame]:
    counts: Counter[Flag] = Counter()
    total = 0
    for frame in frames:
        flags = tuple(dict.fromkeys((*frame.flags, *tensor_flags(frame.gates, frame.bench))))
        counts.update(flags)
        total += 1
        yield replace(frame, flags=flags)
    if counts[Flag.BAD_DATA] == total:
        raise InputError(
            f"Every CPI of {data} holds NaN or infinity, or is all zero. Check how it was saved."
        )
    for flag, meaning in _MEANINGS.items():
        if counts[flag]:
            log.warning("%d of %d CPIs are flagged %s: %s.", counts[flag], total, flag, meaning)


def _snapshots(file: SigmfFile, bench: Bench) -> tuple[Header, Iterator[Frame]]:
    """With nothing transmitted there is no matched filter: each sample is one snapshot of the receivers."""
    config = bench.config
    if file.channels != bench.shape[2]:
        raise InputError(
            f"{file.path} has {file.channels} channels and array.rx {bench.shape[2]}. List one for each."
        )
    _check_carrier(file, bench)
    pulses = config.timing.pulses if "pulses" in config.timing.model_fields_set else SNAPSHOTS
    pulses = min(pulses, file.longest)
    # A snapshot's Doppler is a frequency offset, and no velocity follows from it.
    bench = replace(bench, timing=replace(bench.timing, pri_s=None))
    frames = (
        replace(Frame.of_tensor(bench, raw.samples[None, None], cpi), time_s=raw.time_s, flags=raw.flags)
        for cpi, raw in enumerate(file.captures(pulses))
    )
    return Header(bench, "import"), frames


def _echoes(file: SigmfFile, bench: Bench) -> tuple[Header, Iterator[Frame]]:
    """Raw captures of the config's own waveforms, processed as live ones are and kept beside the tensors."""
    from tbmimo.planning import plan_header
    from tbmimo.processing import Processor

    config = bench.config
    if file.channels != (rows := len(wiring_of(config).rx_ports)):
        reference = " and a reference (radio.reference: false drops it)" * (rows > bench.shape[2])
        raise InputError(
            f"{file.path} has {file.channels} channels, but the config has {bench.shape[2]} receivers"
            f"{reference}. Use the config that it was captured with; "
            "for receive-only data, give only array.rx."
        )
    if abs(file.sample_rate_hz / config.radio.sample_rate_hz - 1) > _SAME_FREQUENCY:
        raise InputError(
            f"{file.path} was sampled at {file.sample_rate_hz:g} Hz, but radio.sample_rate_hz is "
            f"{config.radio.sample_rate_hz:g}. Use the config that it was captured with."
        )
    _check_carrier(file, bench)
    header = replace(plan_header(bench), origin="import")
    processor = Processor(header)
    if file.longest < processor.capture_samples:
        raise InputError(
            f"A CPI of {config.timing.pulses} pulses takes {processor.capture_samples} unbroken samples, but "
            f"{file.path} has at most {file.longest}. Lower timing.pulses."
        )
    captures = enumerate(file.captures(processor.capture_samples))
    return header, (replace(processor.frame(raw, cpi), raw=raw) for cpi, raw in captures)


def _check_carrier(file: SigmfFile, bench: Bench) -> None:
    """Behind a mixer the file's frequency is not the carrier, so a difference is worth only a warning."""
    carrier_hz = bench.config.carrier_hz
    for found in sorted(file.carriers_hz):
        if carrier_hz is not None and not math.isclose(found, carrier_hz, rel_tol=_SAME_FREQUENCY):
            log.warning("%s was recorded at %g Hz; carrier_hz, %g, is used.", file.path, found, carrier_hz)
            return
