"""Another W0 on an open bench: whether it may be sent, and the processor for it."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from tbmimo.calibration.conditions import unmeasured
from tbmimo.dsp.chain.drive import marker_row
from tbmimo.model.arguments import as_numbers
from tbmimo.model.bench import Bench, with_weights
from tbmimo.model.errors import InputError
from tbmimo.model.header import Header
from tbmimo.pipeline.processing import Processor

#: A loop that goes back and forth between a few W0 prepares each of them once.
_KEPT = 8
#: The drive is worked out in single precision. Its scale is the headroom's, whatever W0's is.
_MAX_SCALE = 1e12


class Processors:
    """A source's processor for each W0. `sent_with` is as for `Processor`."""

    def __init__(self, header: Header, sent_with: Header | None = None) -> None:
        self._header, self._sent_with = header, sent_with
        self.sending = lru_cache(_KEPT)(self._sending)
        self.opening = self.sending(header.bench)

    def _sending(self, bench: Bench) -> Processor:
        """For the source's bench, as `with_weights` gives it."""
        sender = self._sent_with
        if sender is not None and bench is not self._header.bench:
            sender = replace(sender, bench=with_weights(sender.bench, bench.weights))
        # The marker is the origin of phase that the calibration refers to, so it stays on its element.
        return Processor(replace(self._header, bench=bench), sender, marker_row(self._header.bench))


def bench_sending(header: Header, weights: object) -> Bench:
    """The source's bench with this W0, which the pulse plan and the calibration must bear."""
    bench, calibration = header.bench, header.calibration
    elements, beams = bench.weights.shape
    given = as_numbers("weights", weights, complex)
    given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2 or len(given) != elements or not given.size:
        raise InputError(
            f"`weights` has shape {given.shape}, but W0 needs a row for each of the subarray's {elements} "
            f"elements and a column for each of up to {beams} beams. Transpose it, or design it for this "
            "bench."
        )
    if given.shape[1] > beams:
        raise InputError(
            f"`weights` has {given.shape[1]} beams, and the source sends waveforms for {beams}. "
            "Open it with as many beams as any W0 will have."
        )
    sending = with_weights(bench, np.pad(given, ((0, 0), (0, beams - given.shape[1]))))
    if not 1 / _MAX_SCALE < np.abs(sending.weights).max() < _MAX_SCALE:
        raise InputError("`weights` is too large or too small to work with. Scale it to about 1.")
    if calibration is not None and sending is not bench:
        if calibration.channel_gain is not None:
            raise InputError(
                "A calibration from a recording holds for one W0 only. Calibrate on the radio to change W0."
            )
        if dark := unmeasured(calibration.conditions, sending, bench):
            raise InputError(
                f"`weights` cannot be sent: {dark}. Calibrate with a W0 that uses every element."
            )
    return sending
