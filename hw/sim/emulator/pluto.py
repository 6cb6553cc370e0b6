"""The emulated Pluto, and the TDD engine that its FPGA has from firmware 0.38 (hdl: projects/pluto)."""

from collections.abc import Iterator
from typing import ClassVar

from tbmimo.hw.sim.emulator.ad9361 import BOOT_RATE_HZ, Fmcomms2
from tbmimo.hw.sim.emulator.burst import Burst
from tbmimo.hw.sim.emulator.devices import Device, gpio_pins, leading_number
from tbmimo.hw.sim.emulator.family import Write

ENGINE, PINS = "adi-iio-fakedev", "one-bit-adc-dac"
_CHANNELS = [f"OUTPUT channel{index}" for index in range(3)]
#: By firmware: the levels of the engine's channels at reset, at which both DMAs run freely. Channel 1 lets
#: reception start. Channel 2 holds transmission in reset on 0.38, and lets it start on 0.39.
_FREE_LEVELS = {"v0.39": (0, 1, 1), "v0.38": (0, 1, 0)}
#: The engine counts the interface's clock, which with two channels runs at twice the sample rate.
_TICKS = 2


class Pluto(Fmcomms2):
    """Each of the engine's channels rests at its polarity. A trigger starts a burst, which takes no time."""

    model = "PlutoSDR Rev.C"
    images: ClassVar[dict[str, float | None]] = dict.fromkeys((*_FREE_LEVELS, "v0.37"))
    block_bytes = 1 << 26
    top_rate_hz = 30_720_000

    def context_attributes(self) -> dict[str, str]:
        return super().context_attributes() | {"fw_version": self.image}

    def build(self) -> list[Device]:
        """The FPGA's own rates can be set, but its filters are not modelled."""
        chip, dac, adc = super().build()
        rate = {"sampling_frequency": BOOT_RATE_HZ}
        devices = [chip, dac.add("OUTPUT voltage0", {}, rate), adc.add("INPUT voltage0", {}, rate)]
        if self.image not in _FREE_LEVELS:
            return devices
        timing = [f"{name}_{unit}" for name in ("frame_length", "startup_delay") for unit in ("raw", "ms")]
        engine = Device(ENGINE, label="iio-axi-tdd-0")
        engine.add(
            "", dict.fromkeys(("enable", "sync_external", "sync_soft", "burst_count", "state", *timing), 0)
        )
        for place in _CHANNELS:
            engine.add(
                place, dict.fromkeys(("enable", "polarity", "on_raw", "off_raw", "on_ms", "off_ms"), 0)
            )
        return [*devices, engine, gpio_pins(["phaser_enable"])]

    def boot(self) -> None:
        super().boot()
        #: The attributes read 0 from boot, whatever the FPGA holds.
        self._levels = self._free_levels = _FREE_LEVELS.get(self.image, (0, 0, 0))
        self._burst: Burst | None = None
        #: Whether bursts have been starting the transmit DMA.
        self._pulsing = False

    def left_by_examples(self) -> Iterator[Write]:
        yield from super().left_by_examples()
        if self.image in _FREE_LEVELS:
            yield PINS, "OUTPUT voltage0", "raw", 1
            yield ENGINE, "", "sync_external", 1
            yield from ((ENGINE, place, "enable", 1) for place in _CHANNELS)
            yield ENGINE, "", "enable", 1

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if device.name != ENGINE:
            return super().write(device, place, attribute, value)
        # The timing registers are locked while the engine is enabled.
        if device.number("", "enable") and attribute not in ("enable", "sync_external", "sync_soft"):
            return device.get(place, attribute)
        device.put(place, attribute, value)
        stem, _, unit = attribute.rpartition("_")
        if unit == "ms":
            ticks = round(leading_number(value) * 1e-3 * _TICKS * self.sample_rate_hz)
            device.put(place, f"{stem}_raw", max(ticks - (stem == "frame_length"), 0))
        enabled = bool(device.number("", "enable"))
        device.put("", "state", int(enabled))
        self._pulsing &= enabled
        # The FPGA takes the polarities over only while the engine is enabled, and then keeps them.
        if enabled:
            _, rx, tx = (int(bool(device.number(channel, "polarity"))) for channel in _CHANNELS)
            self._levels = 0, rx, tx
        if attribute == "sync_soft" and leading_number(value):
            self._trigger()
        return value

    def _trigger(self) -> None:
        """A frame lasts one cycle more than its register says (hdl: axi_tdd_counter.sv)."""
        engine = self.devices[ENGINE]
        ticks, count = engine.number("", "frame_length_raw") + 1, engine.number("", "burst_count")
        if not engine.number("", "enable") or ticks < 2:
            return

        def pulse(place: str) -> float | None:
            on, off = (engine.number(place, name) for name in ("on_raw", "off_raw"))
            return on / _TICKS if engine.number(place, "enable") and on != off and 0 <= on < ticks else None

        ramp_at, rx_at, tx_at = map(pulse, _CHANNELS)
        # On 0.38 a pulse resets the transmit path, and starts nothing.
        tx_at = tx_at if self._free_levels[2] else None
        tx_free, self._pulsing = self._levels[2] == self._free_levels[2], tx_at is not None
        if rx_at is not None:
            self._burst = Burst(ticks / _TICKS, max(count, 0) or float("inf"), ramp_at, rx_at, tx_at, tx_free)

    def triggered(self) -> Burst | None:
        burst, self._burst = self._burst, None
        return burst

    def waiting(self, core: str) -> bool:
        channel = 1 if core == self.adc_name else 2
        held = self.image in _FREE_LEVELS and self._levels[channel] != self._free_levels[channel]
        return held and not (channel == 2 and self._pulsing)
