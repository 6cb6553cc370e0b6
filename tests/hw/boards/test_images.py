"""Each of ADI's stock images, freshly booted and as another program left it."""

import numpy as np
import pytest

import tbmimo
from support.boards import (
    CLEAN,
    NAMES,
    noise_drive,
    starter,
    starter_bench,
    starter_file,
)
from support.tools import tbmimo as run
from tbmimo.hw.boards import board_limits, mute_board, open_board
from tbmimo.hw.boards.doctor import examine
from tbmimo.hw.sim.emulator.board import FAMILIES

IMAGES = [(name, image, rate_hz) for name in NAMES for image, rate_hz in FAMILIES[name].images.items()]
STARTER_IMAGES = [
    (name, image)
    for name, image, rate_hz in IMAGES
    if rate_hz in (None, starter_bench(name).config.radio.sample_rate_hz)
]
#: A Quad-MxFE bench that fits every image: eight ports, a short window, and an array that the band can cross.
WIDEBAND = {
    "array": {"subarray": [0], "origins": [0, 0.5], "rx": [0, 0.5]},
    "beamspace": {"weights": "identity"},
    "timing": {"pulses": 8},
    "range": {"max_m": 4},
    "radio": {"tx_ports": [0, 7], "rx_ports": [1, 6], "reference": {"tx_port": 0, "rx_port": 3}},
    "scene": {**CLEAN, "targets": [{"theta_deg": 8, "range_m": 3, "rcs_db": 10}]},
}


def wideband(image, rate_hz, **radio):
    emulator = {"image": image, "used": radio.pop("used", False)}
    return WIDEBAND | {
        "radio": WIDEBAND["radio"] | {"sample_rate_hz": rate_hz, "emulator": emulator, **radio}
    }


def found(bench):
    with tbmimo.emulate(bench) as board:
        with tbmimo.open(board.uri, bench, cpis=1) as source:
            assert board.muted
            (frame,) = source
        assert board.muted
    return [target.theta_deg for target in tbmimo.estimate(frame).targets]


@pytest.mark.parametrize("used", [False, True])
@pytest.mark.parametrize(("name", "image"), STARTER_IMAGES)
def test_each_starter_finds_its_scene(name, image, used):
    bench = starter_bench(name, scene=CLEAN, radio={"emulator": {"image": image, "used": used}})
    truth = [target["theta_deg"] for target in starter(name)["scene"]["targets"]]
    assert found(bench) == pytest.approx(truth, abs=0.5)


@pytest.mark.parametrize("used", [False, True])
@pytest.mark.parametrize(("image", "rate_hz"), [entry[1:] for entry in IMAGES if (entry[2] or 0) >= 1e9])
def test_a_quads_fast_images_refuse_the_starter_and_serve_a_bench_at_their_rate(image, rate_hz, used):
    bench = starter_bench("quad-mxfe", **wideband(image, rate_hz, used=used))
    assert found(bench) == pytest.approx([8], abs=0.5)
    with (
        tbmimo.emulate(bench) as board,
        pytest.raises(tbmimo.HardwareError, match=f"reads {rate_hz:.0f} instead"),
    ):
        open_board(board.uri, starter_bench("quad-mxfe"))


@pytest.mark.parametrize("name", NAMES)
def test_mute_silences_a_used_board(name):
    with tbmimo.emulate(starter_bench(name, radio={"emulator": {"used": True}})) as board:
        assert (mute_board(board.uri), board.muted) == (name, True)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("fmcomms2", {}),
        ("adrv9009-zu11eg", {}),
        ("ad9081", {}),
        ("quad-mxfe", wideband("tx23-rx25", 2e9)),
    ],
)
def test_every_whole_db_gain_is_accepted_and_never_exceeded(name, changes):
    """Measured at the DACs, where no ADC rounds it."""
    bench = starter_bench(name, **changes)
    lowest_db, drive = (
        int(board_limits(name).tx_gain_db[0]),
        noise_drive(bench, 1024) * np.linspace(0.5, 1.4, 1024),
    )
    with tbmimo.emulate(bench) as board, open_board(board.uri, bench) as radio:
        for gain_db in range(lowest_db, 1):
            radio.adjust(bench.config.radio.model_copy(update={"tx_gain_db": gain_db, "max_tx_gain_db": 0}))
            radio.transmit(drive)
            moment = board._board._now()
            chain = moment.transmitters[0]
            sent = np.vdot(drive[0], moment.streams[chain.stream]) / np.vdot(drive[0], drive[0])
            level_db = chain.gain_db + 20 * np.log10(abs(sent))
            assert level_db == pytest.approx(radio.info.tx_gain_db, abs=0.1)
            assert gain_db - 0.5 < radio.info.tx_gain_db <= gain_db


@pytest.mark.parametrize(("name", "rate_hz"), [("adrv9009-zu11eg", 122.88e6), ("quad-mxfe", 200e6)])
def test_a_rate_that_is_not_stock_still_emulates_and_is_called_so(tmp_path, name, rate_hz):
    config = starter_file(tmp_path, name, scene=CLEAN, radio={"sample_rate_hz": rate_hz})
    bench, checked = tbmimo.load_bench(config), run("check", config)
    assert found(bench) == pytest.approx([target.theta_deg for target in bench.config.scene.targets], abs=0.5)
    assert "is not stock" in checked.stdout + checked.stderr
    with tbmimo.emulate(config) as board:
        for given in (None, bench.config):
            assert sum("is not stock" in line for line in examine(board.uri, given)) == 1
    with tbmimo.emulate(starter_bench(name)) as board:
        assert not any("not stock" in line for line in examine(board.uri, None))


def test_an_image_that_the_board_does_not_have_is_refused():
    with pytest.raises(tbmimo.InputError, match=r"v0\.39, v0\.38"):
        tbmimo.emulate(starter_bench("pluto", radio={"emulator": {"image": "tx9-rx10"}}))
