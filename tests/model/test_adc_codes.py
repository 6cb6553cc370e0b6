"""A board's own codes stand for the same samples as their plain conversion."""

from dataclasses import replace

import numpy as np
import pytest

from support.boards import starter_bench
from tbmimo.dsp.chain.timebase import levels_dbfs
from tbmimo.model.adc_codes import AdcCodes
from tbmimo.model.capture import Capture
from tbmimo.pipeline.live import open_radio
from tbmimo.pipeline.processing import Processor


@pytest.mark.parametrize(
    ("streams", "rows", "samples"),
    [(2, [1, 0], 40_000), (16, [3, 15, 0], 5000), (4, [2], 1), (16, range(15), 9001), (4, range(4), 63)],
)
def test_conversion_and_levels_match_plain_numpy(streams, rows, samples):
    parts = np.random.default_rng(0).integers(-32768, 32768, (samples, streams, 2), dtype=np.int16)
    parts[-1, rows[0], 1] = -32768
    codes = AdcCodes.of(parts.tobytes(), streams, rows, 2048)
    plain = ((parts[..., 0] + 1j * parts[..., 1]) / 2048).T[rows].astype(np.complex64)
    assert np.asarray(codes).dtype == np.complex64
    for index in (np.s_[:], np.s_[-1], np.s_[:1, ::3], np.s_[:, [[0, 0], [-1, 0]]], np.s_[:, : samples - 1]):
        np.testing.assert_array_equal(codes[index], plain[index])
    np.testing.assert_array_equal(levels_dbfs(codes), levels_dbfs(plain))


@pytest.mark.parametrize("board", ["pluto", "fmcomms5", "quad-mxfe"])
def test_a_frame_is_the_same_from_codes_as_from_their_samples(board):
    radio, header = open_radio("sim:", starter_bench(board))
    processor = Processor(header)
    radio.transmit(processor.drive)
    rows = radio.capture(processor.capture_samples).samples
    rows = rows + 0.003 * np.exp(0.4j * np.arange(rows.shape[1], dtype=np.float32))
    data = np.rint(rows.T.copy().view(np.float32) * 2047).astype("<i2").tobytes()
    capture = Capture(AdcCodes.of(data, len(rows), range(len(rows)), 2048), 0.0)
    from_codes = processor.frame(capture, 0)
    assert isinstance(capture.held, AdcCodes)
    assert capture.samples.flags.c_contiguous
    plain = processor.frame(replace(capture, flags=()), 0)
    np.testing.assert_array_equal(from_codes.gates, plain.gates)
    np.testing.assert_array_equal(from_codes.levels_dbfs, plain.levels_dbfs)
