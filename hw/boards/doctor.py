"""Why a board does not work, one link of the chain at a time."""

from collections.abc import Callable, Iterator
from importlib import metadata

from tbmimo.hw.boards.attributes import unmet
from tbmimo.hw.boards.catalog import cautions, driver_for, identify, open_as, violations
from tbmimo.hw.boards.dump import describe
from tbmimo.hw.boards.library import check_uri, load_adi, load_iio, open_context, unreachable
from tbmimo.hw.boards.limits import not_stock
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError

_TIMEOUT_S = 5.0


def examine(
    uri: str | None, config: BenchConfig | None, dump: Callable[[str], str] | None = None
) -> Iterator[str]:
    """A line for each check that passes. The first that fails raises an error with its remedy.

    `dump` is given the board's description before the board is judged, and answers with a line.
    """
    if uri is not None:
        check_uri(uri)
    major, minor, _ = load_iio().version
    yield f"ok  libiio {major}.{minor}, with pylibiio {metadata.version('pylibiio')}"
    yield f"ok  pyadi-iio {load_adi().__version__}"
    if config is not None and (broken := violations(config)):
        raise InputError("\n".join(broken))
    if config is not None:
        yield from (f"note: {caution}" for caution in cautions(config))
    if uri is None:
        yield "Give a board's URI, such as ip:HOST, to check it too."
        return
    try:
        yield from _examine_board(uri, config, dump)
    except OSError as error:
        raise unreachable(uri, error) from error


def _examine_board(uri: str, config: BenchConfig | None, dump: Callable[[str], str] | None) -> Iterator[str]:
    context = open_context(uri, config.radio.timeout_s if config else _TIMEOUT_S)
    yield f"ok  {uri} answers: {context.attrs.get('hw_model') or context.description}"
    if dump is not None:
        yield dump(describe(context))
    board = open_as(driver_for(config), context, uri) if config else identify(context, uri)(context, uri)
    board.check(config)
    tx_ports, rx_ports = map(len, board.streams())
    yield f"ok  {board.name}, with {tx_ports} transmit and {rx_ports} receive ports"
    for rate_hz in sorted(board.fixed_rates_hz()):
        yield f"ok  its image runs at {rate_hz / 1e6:g} MS/s, with {board.bits}-bit samples"
        if config is None:
            yield from (f"note: {caution}" for caution in not_stock(board.name, board.limits, rate_hz))
    if not unmet(board.quiet()):
        yield "ok  its output stages are shut"
    else:
        yield f"note: its output stages are open, as after a boot. `tbmimo mute {uri}` shuts them."
