"""The Phaser's FMCW driver, and the emulator's answer to clients that skip a step."""

import signal
from contextlib import contextmanager

import numpy as np
import pytest

import tbmimo
from support.boards import attributes, merged, plain_adi, serve_part, wait_until
from support.fmcw import IDEAL, frames_from, peak_of, swept_bench, swept_config, swept_radio
from support.tools import make_bench
from tbmimo.checking import check_bench
from tbmimo.dsp.chain.chirps import tone_drive
from tbmimo.hw.boards import mute_board
from tbmimo.hw.boards.attributes import Attribute, Setting
from tbmimo.hw.boards.phaser_front import stop_ramp
from tbmimo.hw.sim.emulator.board import EmulatedBoard
from tbmimo.model.errors import HardwareError, InputError
from tbmimo.model.flags import Flag
from tbmimo.pipeline.live import open_radio
from tbmimo.pipeline.planning import plan_header
from tbmimo.pipeline.processing import Processor

WAVELENGTH_M = 299792458 / 10.25e9
#: In the middle of a Doppler cell of the quick bench, whose eight pulses are about 1 ms apart.
TARGET = {"theta_deg": 14, "range_m": 9, "velocity_mps": 1.83}
SCENE = IDEAL | {"targets": [TARGET]}


def is_right(frame, target=TARGET):
    """Whether the strongest cell has the target's range, speed and phases, by plain geometry."""
    range_m, speed_mps, response = peak_of(frame)
    sine, speed = np.sin(np.radians(target["theta_deg"])), target["velocity_mps"]
    # The second antenna sends half an interval later, by when the target has come nearer.
    sent = np.exp(2j * np.pi * np.arange(len(response)) * (0.028 * sine + 2 * speed * 0.5e-3) / WAVELENGTH_M)
    wanted = np.outer(sent, np.exp(2j * np.pi * np.array([0, 0.056]) * sine / WAVELENGTH_M))
    likeness = abs(np.vdot(wanted, response)) / np.linalg.norm(wanted) / np.linalg.norm(response)
    return abs(range_m - target["range_m"]) < 0.2 and abs(speed_mps - speed) < 0.1 and likeness > 0.999


def one_frame(scene=SCENE, **changes):
    bench = swept_bench(scene, **changes)
    with tbmimo.emulate(bench) as board:
        return frames_from(board.uri, bench)[0]


def is_released(uri):
    """Whether the ramp is off, and a program that knows nothing of the engine gets its samples."""
    with attributes(uri) as attribute:
        off = attribute("adf4159", "OUTPUT altvoltage0", "ramp_mode").value == "disabled"
        idle = attribute("iio-axi-tdd-0", "", "enable").value == "0"
    with plain_adi("ad9361", uri) as sdr:
        return off and idle and len(sdr.rx()[0]) > 0


@pytest.mark.parametrize(
    "radio",
    [
        {},
        {"emulator": {"used": True}},
        {"tx_switch": "hardware-reversed", "emulator": {"switch_first_port": 0}},
        {"tx_ports": [1, 0], "rx_ports": [7, 0]},
        {"steer_deg": 20},
    ],
)
def test_a_mover_has_its_range_speed_and_angle(radio):
    assert is_right(one_frame(radio=radio))


def test_one_antenna_needs_no_counter():
    assert is_right(one_frame(array={"origins": [0]}, timing={"pri_s": 1e-3}, radio={"tx_ports": [1]}))


def test_four_patches_add_up_where_they_are_steered():
    def level(**radio):
        return np.abs(peak_of(one_frame(radio=radio))[2]).mean()

    alone = one_frame(array={"rx": [[-7, 200], [7, 200]]}, radio={"steer_deg": None})
    step = 2 * np.pi * 0.014 * np.sin(np.radians(14)) / WAVELENGTH_M
    single = np.abs(peak_of(alone)[2]).mean()
    assert level(steer_deg=14) / single == pytest.approx(4, rel=0.02)
    assert level(steer_deg=0) / single == pytest.approx(np.sin(2 * step) / np.sin(step / 2), rel=0.02)


def test_the_software_switch_serves_a_still_scene_and_flags_a_moving_one():
    still, broken = TARGET | {"velocity_mps": 0}, {"tx_switch": "software", "emulator": {"switch_ramps": 0}}
    frame = one_frame(IDEAL | {"targets": [still]}, radio=broken)
    assert is_right(frame, still)
    assert Flag.UNALIGNED not in frame.flags
    assert Flag.UNALIGNED in one_frame(radio=broken).flags


@contextmanager
def writes_changed(monkeypatch, change):
    """The driver with some of its writes altered or dropped, and blind to what the board makes of them."""
    write, holds = Attribute.write, Setting.holds

    def changed(attribute, value):
        is_pin = attribute.name == "raw" and "label" in attribute.owner.attrs
        value = change(attribute.owner.attrs["label"].value if is_pin else attribute.name, value)
        return value is None or write(attribute, value)

    with monkeypatch.context() as patch:
        patch.setattr(Attribute, "write", changed)
        patch.setattr(Setting, "holds", lambda item: "ad9361" not in item.attribute.label or holds(item))
        yield


@pytest.mark.parametrize(
    "skipped",
    [
        None,
        *("frequency_deviation_step", "frequency_deviation_range", "frequency_deviation_time", "ramp_mode"),
        *("adi,txdata-trigger-enable", "burst_count", "frame_length_raw", "off_raw", "sync_external"),
        *("phaser_enable", "BURST", "DIV_S0", "DIV_MR", "adi,parabolic-ramp-enable"),
    ],
)
def test_a_client_that_skips_a_step_gets_no_good_frame(monkeypatch, skipped):
    def change(name, value):
        return (3 if name == "burst_count" else None) if name == skipped else value

    used = {"emulator": {"used": skipped == "adi,parabolic-ramp-enable"}}
    with swept_radio(SCENE, radio=used) as (_, radio, header), writes_changed(monkeypatch, change):
        processor = Processor(header)
        radio.transmit(processor.drive)
        try:
            frame = processor.frame(radio.capture(processor.capture_samples), 0)
            good = is_right(frame) and np.abs(peak_of(frame)[2]).min() > 0.7 * 3 * 10 ** (-48 / 20)
        except HardwareError:
            good = False
    assert good == (skipped is None)


def test_a_frame_one_tick_too_long_gives_a_still_echo_a_speed(monkeypatch):
    """Half a sample a ramp moves the carrier, and so the phase of an echo from 9 m."""
    scene = IDEAL | {"targets": [TARGET | {"velocity_mps": 0}]}
    with (
        swept_radio(scene) as (_, radio, header),
        writes_changed(monkeypatch, lambda name, value: value + 1 if name == "frame_length_raw" else value),
    ):
        processor = Processor(header)
        radio.transmit(processor.drive)
        echo = processor.frame(radio.capture(processor.capture_samples), 0).tensor[0, 0, 0]
    cycles = np.polyfit(range(8), np.unwrap(np.angle(echo)), 1)[0] / (2 * np.pi)
    # The tone also begins half a sample later in each frame.
    assert cycles == pytest.approx(1 / 8 + 500e6 / 300e-6 / 2.4e6 * 18 / 299792458, abs=0.01)


def test_a_slow_ramp_keeps_its_length_though_its_steps_are_rounded():
    waveform, still = {"sweep_hz": 100e6, "ramp_s": 20e-3}, {"theta_deg": 0, "range_m": 12}
    changes = {"timing": {"pulses": 1}, "radio": {"sample_rate_hz": 0.6e6}}
    range_m = peak_of(one_frame(IDEAL | {"targets": [still]}, waveform=waveform, **changes))[0]
    assert range_m == pytest.approx(12, abs=0.7)


def test_the_synthesiser_rounds_as_its_kernel_driver_does():
    with tbmimo.emulate(swept_bench(SCENE)) as board, attributes(board.uri) as attribute:
        step, span, time = (
            attribute("adf4159", "OUTPUT altvoltage0", f"frequency_deviation_{name}")
            for name in ("step", "range", "time")
        )
        span.value, step.value, time.value = "125000000", "125000", "1400"
        # 125 kHz is 20971.52 steps of 2 x 100 MHz / 2^25; and each of 1000 steps takes whole microseconds.
        assert (step.value, span.value, time.value) == ("124996", "124996000", "1000")


@pytest.mark.parametrize("ending", ["close", "mute", "pause", "idle", "error", "signal", "tbmimo mute"])
def test_however_a_run_ends_the_ramp_is_off_and_the_engine_is_free(ending):
    changes = {"retries": 0, "idle_mute_s": 0.3 if ending == "idle" else 60}
    with swept_radio(SCENE, radio=changes) as (board, radio, header):
        processor = Processor(header)
        radio.transmit(processor.drive)
        radio.capture(processor.capture_samples)
        if ending == "idle":
            wait_until(lambda: board.muted)
            with radio.paused():  # Waits for the mute that is under way.
                pass
        elif ending == "pause":
            with radio.paused():
                pass
        elif ending == "error":
            board.inject("drop_link")
            with pytest.raises(HardwareError, match="Lost the board"):
                radio.capture(processor.capture_samples)
        elif ending == "signal":
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
        elif ending == "tbmimo mute":
            mute_board(board.uri)
        else:
            getattr(radio, ending)()
        assert board.muted
        assert is_released(board.uri)
        if ending in ("pause", "idle"):
            frame = processor.frame(radio.capture(processor.capture_samples), 1)
            assert is_right(frame)
            assert Flag.GAP in frame.flags
        elif ending == "tbmimo mute":
            with pytest.raises(HardwareError, match="was muted"):
                radio.capture(processor.capture_samples)
            assert is_released(board.uri)


def test_a_reboot_is_survived_with_the_patches_weights():
    with swept_radio(SCENE) as (board, radio, header):
        processor = Processor(header)
        radio.steer(np.eye(8)[0] + np.eye(8)[4] + 0j)
        radio.transmit(processor.drive)
        board.inject("reboot", after_reads=1)
        before, after = (processor.frame(radio.capture(processor.capture_samples), n) for n in range(2))
    assert is_right(after)
    assert np.abs(peak_of(after)[2]) == pytest.approx(np.abs(peak_of(before)[2]), rel=0.02)


def test_with_the_pi_at_its_own_address_a_lost_link_and_a_mute_stop_the_ramp():
    def on_pluto(name):
        return "ad9361" in name or "fakedev" in name or "one-bit" in name

    board = EmulatedBoard(plan_header(swept_bench(SCENE)).bench)
    with (
        serve_part(board, on_pluto) as pluto,
        serve_part(board, lambda name: "ad9361" not in name and "fakedev" not in name) as pi,
    ):
        radio, header = open_radio(pluto.uri, swept_bench(SCENE, radio={"control_uri": pi.uri, "retries": 0}))
        with radio, attributes(pi.uri) as attribute:
            mode, processor = attribute("adf4159", "OUTPUT altvoltage0", "ramp_mode"), Processor(header)
            radio.transmit(processor.drive)
            assert is_right(processor.frame(radio.capture(processor.capture_samples), 0))
            assert mode.value == "single_sawtooth_burst"
            pluto.inject("drop_link")
            with pytest.raises(HardwareError, match="Lost the board"):
                radio.capture(processor.capture_samples)
            assert mode.value == "disabled"
            mode.value = "continuous_triangular"
            stop_ramp(pi.uri)
            assert mode.value == "disabled"
            with pytest.raises(HardwareError, match="no Phaser's Raspberry Pi"):
                stop_ramp(pluto.uri)


@pytest.mark.parametrize(
    ("emulator", "words"),
    [({"ribbon": False}, "ribbon cable"), ({"image": "v0.38"}, "0.39"), ({"image": "v0.37"}, "0.39")],
)
def test_what_keeps_a_burst_from_starting_is_named(emulator, words):
    with pytest.raises(HardwareError, match=words):
        one_frame(radio={"emulator": emulator})


def test_lost_samples_are_flagged():
    with swept_radio() as (board, radio, header):
        processor = Processor(header)
        radio.transmit(processor.drive)
        board.inject("overflow", after_reads=1)
        frames = [processor.frame(radio.capture(processor.capture_samples), n) for n in range(2)]
    assert [Flag.LOST_SAMPLES in frame.flags for frame in frames] == [False, True]


def test_a_drive_that_the_switch_cannot_send_is_refused():
    with swept_radio(SCENE) as (board, radio, header):
        with pytest.raises(InputError, match="one row of a drive"):
            radio.transmit(tone_drive(header.bench, header.plan) + 0.1)
        assert board.muted


def test_a_channel_gets_the_burst_port_by_port():
    def from_the_first_port(dac, samples, time_s):
        return np.tile(0.01 * dac[0, :samples], (8, 1))

    bench = swept_bench(SCENE)
    with tbmimo.emulate(bench, channel=from_the_first_port) as board:
        range_m, _, response = peak_of(frames_from(board.uri, bench)[0])
    assert range_m == 0
    assert np.abs(response) == pytest.approx(0.04 * 10 ** (-3 / 20) * np.array([[1, 1], [0, 0]]), abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"carrier_hz": 10.4e9}, "oscillator reaches"),
        ({"array": {"rx": [0, 14]}}, "56 mm apart"),
        ({"radio": {"rx_ports": [0, 1]}}, "one patch of each"),
        ({"radio": {"rx_ports": [0, 1], "steer_deg": None}}, "one of each"),
        ({"range": {"max_m": 200}}, "leaves the receiver's band"),
        ({"timing": {"pri_s": 600e-6}}, "Raise it, or leave it out"),
        ({"timing": {"pulses": 4000}}, "Lower timing.pulses"),
        ({"timing": {"multiplexing": "coded"}}, "multiplexing: tdm"),
        ({"waveform": {"ramp_s": 20e-6}}, "Raise waveform.ramp_s"),
        ({"waveform": {"slope_hz_per_s": -1e12}}, "leave the slope out"),
        ({"waveform": {"kind": "lfm", "sweep_hz": None, "ramp_s": None}}, "steer_deg is for"),
        ({"radio": {"board": "pluto", "rx_ports": [0, 1], "steer_deg": None}}, "only a phaser can"),
        ({"beamspace": {"sector_deg": [-40, 40]}}, "past the nulls"),
        ({"array": {"origins": [0, 112]}}, "grating lobes"),
        ({"carrier_hz": 10.1e9}, "leaves the antenna's band"),
    ],
)
def test_check_names_what_is_wrong(changes, words):
    findings = check_bench(make_bench(**merged(swept_config(), changes)))
    assert words in " ".join(findings.violations + findings.warnings)


@pytest.mark.parametrize("origins", [[-14, 14], [-42, 42]])
def test_check_passes_both_advised_spacings(origins):
    findings = check_bench(swept_bench(quick=False, array={"origins": origins}, scene={"targets": []}))
    assert (findings.violations, findings.warnings) == ([], [])
    assert findings.figures["Sweep"] == "10 to 10.5 GHz in 300 us, one every 500 us"
