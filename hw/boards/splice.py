"""Joining captures that were taken one after another, each starting anywhere in the transmit period."""

from collections.abc import Sequence

import numpy as np

from tbmimo.model.arrays import ComplexArray

#: The turn that all echoes may share between the first and the last capture and still count as drift.
_MAX_TURN_DEG = 4.0
#: The change that may remain in any one delay, over the noise and relative to the strongest echo.
_MAX_CHANGE_OVER_NOISE = 25.0
_MAX_CHANGE_DB = -50.0


def _responses(block: ComplexArray, sent: ComplexArray) -> ComplexArray:
    """The spectrum of each row's correlation with what was sent, averaged over the periods."""
    period = len(sent)
    folded = block[:, : block.shape[1] // period * period].reshape(len(block), -1, period).mean(axis=1)
    spectra = np.fft.fft(folded) * np.fft.fft(sent).conj()
    spectra[:, 0] = 0  # The receivers' DC offset is no echo.
    return np.asarray(spectra)


def align(blocks: Sequence[ComplexArray], sent: ComplexArray, samples: int) -> list[ComplexArray]:
    """Cut this many samples from each block, so that all start at the same point of the period.

    Block b heard `sent[b]`, and is a period longer than needed. Whole responses are compared, not their
    peaks: an echo half-way between two samples has its peak on either.
    """
    responses = [_responses(block, row) for block, row in zip(blocks, sent, strict=True)]
    matches = (np.abs(np.fft.ifft(response * responses[0].conj())) ** 2 for response in responses)
    starts = (int(np.argmax(match.sum(axis=0))) for match in matches)
    return [block[:, start : start + samples] for block, start in zip(blocks, starts, strict=True)]


def change_between(before: ComplexArray, after: ComplexArray, sent: ComplexArray) -> tuple[float, bool]:
    """How far all echoes turned, in radians, between two aligned captures of the same transmission;
    and whether those differ by more than noise and such a slow drift."""
    if before.shape[1] < len(sent):
        return 0.0, False
    old, new = (np.fft.ifft(_responses(block, sent)) for block in (before, after))
    # Echoes fill few of the delays, so the median is that of the noise.
    noise = np.median(np.abs(new - old) ** 2) / np.log(2)
    strong = np.abs(old) ** 2 > _MAX_CHANGE_OVER_NOISE * noise
    turn = np.angle(np.vdot(old[strong], new[strong]))
    limit = max(_MAX_CHANGE_OVER_NOISE * noise, np.max(np.abs(old) ** 2) * 10 ** (_MAX_CHANGE_DB / 10))
    allowed = np.radians(_MAX_TURN_DEG)
    drift = float(np.clip(turn, -allowed, allowed))
    return drift, bool(np.max(np.abs(new - np.exp(1j * drift) * old) ** 2) > limit)
