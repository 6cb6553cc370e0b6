"""Dealing with a board itself: `doctor`, `qualify` and `mute`."""

import platform
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from tbmimo.benches import BenchLike, load_bench
from tbmimo.findings import Findings
from tbmimo.hw.boards import mute_board
from tbmimo.hw.boards.doctor import examine
from tbmimo.hw.boards.phaser_front import stop_ramp
from tbmimo.model.arguments import FilePath, checked
from tbmimo.model.errors import InputError, TbmimoError
from tbmimo.model.header import Header
from tbmimo.model.threads import one_blas_thread
from tbmimo.pipeline.live import open_radio
from tbmimo.qualification import Check, Qualification, SweptQualification
from tbmimo.recordings.destination import check_destination, drafted

MIN_QUALIFY_CPIS = 4


@checked
def mute(uri: str, control_uri: str | None = None) -> str:
    """Silence a board's transmitter, as after a crash, and return the board's name.

    It needs no config, works on a busy board, and ends any run on it. Raises `HardwareError` unless the
    board confirms that it is silent. `control_uri` is a Phaser's Raspberry Pi, whose ramp is stopped too.
    """
    name = mute_board(uri)
    if control_uri is not None:
        stop_ramp(control_uri)
    return name


@checked
def doctor(
    uri: str | None = None,
    config: BenchLike | None = None,
    *,
    dump: FilePath | None = None,
    force: bool = False,
) -> list[str]:
    """Check libiio and pyadi-iio, then the config and the board if they are given. It changes nothing.

    Returns a line for each check. The first that fails raises `InputError` or `HardwareError` with its
    remedy. `dump` names a file for the board's description, without serial numbers or addresses.
    """
    return list(examination(uri, config, dump, force))


def examination(
    uri: str | None, config: BenchLike | None, dump: FilePath | None, force: bool
) -> Iterator[str]:
    """`doctor`, a line at a time."""

    def save(description: str) -> str:
        assert dump is not None
        with drafted(Path(dump), force) as draft:
            draft.write_text(description, encoding="utf-8")
        return f"ok  saved its description in {dump}"

    if dump is not None:
        if uri is None:
            raise InputError("`dump` saves a board's description. Give the board's URI too.")
        check_destination(Path(dump), force, config)
    return examine(uri, None if config is None else load_bench(config).config, save if dump else None)


@checked
def qualify(
    uri: str, config: BenchLike, output: FilePath | None = None, *, cpis: int = 16, force: bool = False
) -> Findings:
    """Test by measurement that a board and its cabling do what the signal chain assumes. It transmits.

    docs/qualification.md lists the checks and their limits. A check that fails raises nothing: read the
    `verdict` of the findings, and `verdicts` for each check.

    Args:
        uri: A libiio URI such as `ip:HOST`, or `sim:`.
        config: The bench.
        output: Also write the report, with pictures, as this HTML page.
        cpis: Captures for each of the longer checks, at least 4.
        force: Replace the page if it exists.
    """
    if cpis < MIN_QUALIFY_CPIS:
        raise InputError(
            f"`cpis` is {cpis}, too few to tell drift from noise. Give {MIN_QUALIFY_CPIS} or more."
        )
    if output is not None:
        check_destination(Path(output), force, config)
    radio, header = open_radio(uri, load_bench(config))
    facts, checks = _facts(uri, header), list[Check]()
    kind = SweptQualification if header.plan and header.plan.ramps else Qualification
    qualification = kind(radio, header, cpis)
    try:
        with radio, one_blas_thread():
            checks.extend(qualification.run())
    except TbmimoError as error:
        error.findings = _findings(facts, checks)
        raise
    finally:
        if output is not None:
            from tbmimo.plots.qualification import save_qualification

            save_qualification(Path(output), facts, checks, qualification, header.bench, force)
    return _findings(facts, checks)


def _findings(facts: Sequence[tuple[str, str]], checks: Sequence[Check]) -> Findings:
    findings = Findings(dict(facts))
    for check in checks:
        if findings.verdicts.get(check.name) != "FAIL":
            findings.figures[check.name], findings.verdicts[check.name] = check.figure, check.verdict
        if check.verdict == "FAIL" or check.note:
            notes = findings.violations if check.verdict == "FAIL" else findings.warnings
            notes.append(f"{check.name}: {check.note}")
    return findings


def _facts(uri: str, header: Header) -> list[tuple[str, str]]:
    """What whoever reads a bug report asks first."""

    radio = header.radio
    assert radio is not None
    packages = ", ".join(f"{name} {version(name)}" for name in ("tbmimo", "pyadi-iio", "pylibiio", "numpy"))
    return [
        ("Board", f"{radio.board} at {uri}, identity {radio.identity or 'unknown'}"),
        ("Tuning", f"{radio.carrier_hz / 1e9:.6g} GHz, {radio.sample_rate_hz / 1e6:.6g} MS/s"),
        ("Gains", f"transmit {radio.tx_gain_db:g} dB, receive {radio.rx_gain_db:g} dB"),
        ("Software", f"{packages}, Python {platform.python_version()} on {platform.system()}"),
        ("Time", datetime.now(UTC).isoformat(" ", "seconds")),
    ]
