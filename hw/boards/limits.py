"""What a board can do, and where a config asks for more."""

from collections.abc import Iterator
from dataclasses import dataclass

from tbmimo.model.config.radio import RadioConfig
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError
from tbmimo.model.wiring import wiring_of

#: Complex samples, summed over the streams, in the largest DMA block of ADI's stock kernels (16 MiB).
DMA_BLOCK_SAMPLES = 1 << 22


@dataclass(frozen=True)
class Limits:
    """A board with ADI's stock image. Each range is (lowest, highest)."""

    tx_ports: int
    rx_ports: int
    #: The longest transmit period and the longest capture, in samples on each port.
    max_tx_samples: int
    max_rx_samples: int
    carrier_hz: tuple[float, float]
    sample_rate_hz: tuple[float, float]
    tx_gain_db: tuple[float, float]
    rx_gain_db: tuple[float, float]
    #: Where an image or a profile fixes the rate: those of ADI's stock ones.
    stock_rates_hz: tuple[float, ...] = ()


def ceiling_violations(radio: RadioConfig) -> Iterator[str]:
    """The one limit that is the user's own, and holds on every radio."""
    if radio.tx_gain_db > radio.max_tx_gain_db:
        yield (
            f"radio.tx_gain_db is {radio.tx_gain_db:g}, above the ceiling radio.max_tx_gain_db of "
            f"{radio.max_tx_gain_db:g}. Lower it, or raise the ceiling if that is safe and allowed."
        )


def setting_violations(config: BenchConfig, limits: Limits) -> Iterator[str]:
    """Carrier, rate and gains that lie outside the board's ranges."""
    radio = config.radio
    if config.carrier_hz is None:
        yield f"{radio.board} needs a carrier. Add carrier_hz."
    for key, value, (low, high) in (
        ("carrier_hz", config.carrier_hz, limits.carrier_hz),
        ("radio.sample_rate_hz", radio.sample_rate_hz, limits.sample_rate_hz),
        ("radio.tx_gain_db", radio.tx_gain_db, limits.tx_gain_db),
        ("radio.rx_gain_db", radio.rx_gain_db, limits.rx_gain_db),
    ):
        if value is not None and not low <= value <= high:
            allowed = f"only {low:g}" if low == high else f"{low:g} to {high:g}"
            yield f"{key} is {value:g}, but {radio.board} allows {allowed}. Change it to fit."


def not_stock(board: str, limits: Limits, rate_hz: float) -> Iterator[str]:
    """A caution, if the board has this rate only with an image or a profile of the user's own."""
    if limits.stock_rates_hz and rate_hz not in limits.stock_rates_hz:
        stock = " or ".join(f"{stock_hz / 1e6:g}" for stock_hz in limits.stock_rates_hz)
        yield (
            f"{rate_hz / 1e6:g} MS/s is not stock: ADI's FPGA images run {board} at {stock} MS/s. A real "
            "board needs an image or profile of your own for this rate, or else a stock "
            "radio.sample_rate_hz."
        )


def port_violations(config: BenchConfig, tx_ports: int, rx_ports: int) -> Iterator[str]:
    """Ports that the config uses and a board with this many lacks."""
    try:
        wiring = wiring_of(config)
    except InputError as error:
        yield str(error)
        return
    for side, key, used, count in (
        ("transmit", "tx_ports", wiring.tx_ports, tx_ports),
        ("receive", "rx_ports", wiring.rx_ports, rx_ports),
    ):
        if max(used) >= count:
            yield (
                f"The bench uses {side} port {max(used)}, but this {config.radio.board} has ports 0 to "
                f"{count - 1}. Use fewer elements, or correct radio.{key} and radio.reference."
            )


def buffer_violations(board: str, limits: Limits, period: int, capture_samples: int) -> Iterator[str]:
    """A period or a capture that the board's memory cannot hold."""
    if period > limits.max_tx_samples:
        yield (
            f"The transmit period is {period} samples, but {board} holds {limits.max_tx_samples}. "
            "Shorten timing.pri_s, waveform.samples or range.max_m."
        )
    if capture_samples > limits.max_rx_samples:
        pulses = limits.max_rx_samples // period - 1 if period else 0
        fewer = f"Lower timing.pulses to {pulses}, or shorten" if pulses > 0 else "Shorten"
        yield (
            f"A CPI is {capture_samples} samples, but {board} captures {limits.max_rx_samples} at once. "
            f"{fewer} timing.pri_s, waveform.samples or range.max_m."
        )
