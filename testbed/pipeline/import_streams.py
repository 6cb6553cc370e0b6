"""Frames from streams of samples: a receive-only array's, or echoes of the config's own waveforms."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

from tbmimo.model.bench import Bench
from tbmimo.model.capture import Capture, joined
from tbmimo.model.errors import InputError
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.wiring import wiring_of
from tbmimo.recordings.streams import Stream

log = logging.getLogger("tbmimo")

#: Samples in each CPI of receive-only data, where the config gives no `timing.pulses`.
SNAPSHOTS = 4096
#: A synthesiser reads back this close to what it was asked for.
_SAME_FREQUENCY = 1e-5


def _is_receive_only(bench: Bench) -> bool:
    return bench.shape[:2] == (1, 1) and not {"radio", "waveform"} & bench.config.model_fields_set


def stream_channels(bench: Bench) -> int:
    """How many channels a stream of this bench has."""
    if bench.config.waveform.kind == "fmcw":
        raise InputError(
            "A stream of dechirped samples does not say where its chirps start. Give their type and order, "
            "such as `dtype` ci16 `axes` Q,S,T,N, and their length as waveform.samples."
        )
    return bench.shape[2] if _is_receive_only(bench) else len(wiring_of(bench.config).rx_ports)


def stream_frames(stream: Stream, bench: Bench) -> tuple[Header, Iterator[Frame]]:
    return _snapshots(stream, bench) if _is_receive_only(bench) else _echoes(stream, bench)


def _snapshots(stream: Stream, bench: Bench) -> tuple[Header, Iterator[Frame]]:
    """With nothing transmitted there is no matched filter: each sample is one snapshot of the receivers."""
    config = bench.config
    if stream.channels != bench.shape[2]:
        raise InputError(
            f"{stream.name} has {stream.channels} channels and array.rx {bench.shape[2]}. List one for each."
        )
    pulses = config.timing.pulses if "pulses" in config.timing.model_fields_set else SNAPSHOTS
    pulses = min(pulses, stream.longest)
    centres, rate_hz = _centres(stream), stream.sample_rate_hz
    if config.carrier_hz and len(centres) == 1 and abs(centres[0] - config.carrier_hz) <= rate_hz / 2:
        band = config.snapshots.model_copy(update={"rate_hz": rate_hz, "centre_hz": centres[0]})
        config = config.model_copy(update={"snapshots": band})
    elif config.snapshots.rate_hz is None:
        _check_carrier(stream, bench)
    # A snapshot's Doppler is a frequency offset, and no velocity follows from it.
    bench = replace(bench, config=config, timing=replace(bench.timing, pri_s=None))
    frames = (
        replace(Frame.of_tensor(bench, raw.samples[None, None], cpi), time_s=raw.time_s, flags=raw.flags)
        for cpi, raw in enumerate(stream.captures(pulses))
    )
    return Header(bench, "import"), frames


def _echoes(stream: Stream, bench: Bench) -> tuple[Header, Iterator[Frame]]:
    """Raw captures of the config's own waveforms, processed as live ones are and kept beside the tensors."""
    from tbmimo.pipeline.planning import plan_header
    from tbmimo.pipeline.processing import Processor

    config = bench.config
    if stream.channels != (rows := stream_channels(bench)):
        reference = " and a reference (radio.reference: false drops it)" if rows > bench.shape[2] else ""
        raise InputError(
            f"{stream.name} has {stream.channels} channels, but the config has {bench.shape[2]} receivers"
            f"{reference}. Use the config that it was captured with; "
            "for receive-only data, give only array.rx."
        )
    if abs(stream.sample_rate_hz / config.radio.sample_rate_hz - 1) > _SAME_FREQUENCY:
        raise InputError(
            f"{stream.name} was sampled at {stream.sample_rate_hz:g} Hz, but radio.sample_rate_hz is "
            f"{config.radio.sample_rate_hz:g}. Use the config that it was captured with."
        )
    _check_carrier(stream, bench)
    header = replace(plan_header(bench), origin="import")
    processor = Processor(header)
    if stream.longest < processor.capture_samples:
        raise InputError(
            f"A CPI of {config.timing.pulses} pulses takes {processor.capture_samples} unbroken samples, but "
            f"{stream.name} has at most {stream.longest}. Lower timing.pulses."
        )
    cpis = _in_cpis(stream.captures(processor.capture_samples), header.bench)
    return header, (replace(processor.frame(taken, cpi), raw=joined(taken)) for cpi, taken in enumerate(cpis))


def _in_cpis(captures: Iterator[Capture], bench: Bench) -> Iterator[list[Capture]]:
    """Each CPI's captures. Where it has several, the file must say when each was taken."""
    count = bench.config.timing.captures
    while len(taken := list(islice(captures, count))) == count:
        if not all(earlier.time_s < later.time_s for earlier, later in pairwise(taken)):
            raise InputError(
                "timing.captures needs the time of each capture, and the file gives none that rise. Set it "
                "to 1."
            )
        yield taken


def _centres(stream: Stream) -> list[float]:
    return sorted({segment.centre_hz for segment in stream.segments if segment.centre_hz})


def _check_carrier(stream: Stream, bench: Bench) -> None:
    """Behind a mixer the file's frequency is not the carrier, so a difference is worth only a warning."""
    carrier_hz, centres = bench.config.carrier_hz, _centres(stream)
    if centres and not math.isclose(centres[0], centres[-1], rel_tol=_SAME_FREQUENCY):
        log.warning(
            "%s was retuned, from %g to %g Hz. One wavelength is used throughout, so angles are wrong at any "
            "other.",
            *(stream.name, centres[0], centres[-1]),
        )
    elif centres and carrier_hz and not math.isclose(centres[0], carrier_hz, rel_tol=_SAME_FREQUENCY):
        log.warning("%s was recorded at %g Hz; carrier_hz, %g, is used.", stream.name, centres[0], carrier_hz)
