"""The three calibration steps, from a radio or a recording to a calibration file."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from tbmimo.benches import BenchLike, load_bench
from tbmimo.calibration.background import measure_background
from tbmimo.calibration.loopback import measure_loopback
from tbmimo.calibration.outcome import Outcome
from tbmimo.calibration.recorded import Placement, from_recording
from tbmimo.calibration.reflector import measure_reflector
from tbmimo.calibration.run import Run
from tbmimo.findings import Findings
from tbmimo.model.arguments import FilePath, checked
from tbmimo.model.arrays import RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError, TbmimoError
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.threads import one_blas_thread
from tbmimo.model.uncertainty import SURVEY_STD_DEG
from tbmimo.pipeline import sources
from tbmimo.pipeline.live import open_radio
from tbmimo.recordings import calibration_file
from tbmimo.recordings.destination import check_destination


@checked
def calibrate_background(
    uri: str,
    config: BenchLike,
    output: FilePath,
    *,
    cpis: int | None = None,
    plot: FilePath | None = None,
    force: bool = False,
) -> Findings:
    """Measure the empty scene's leakage and clutter, element by element. Do this first. It transmits.

    The result holds for any W0, waveform and timing, while the tuning and the gains stay the same.

    Args:
        uri: A libiio URI such as `ip:HOST`, or `sim:`.
        config: The bench.
        output: The calibration file to make or add to.
        cpis: Captures to average, at least 2. By default as many as the bench needs.
        plot: Draw what was found in this .png, .svg or .pdf file, also if the step fails.
        force: Start the file afresh, and replace the picture.

    Raises:
        InputError, HardwareError: The step failed, and the file is unchanged. The error's `findings` hold the
            figures that were measured until then.
    """
    return _on_radio(measure_background, uri, _bench_for(config, output), cpis, output, plot, force, force)


@checked
def calibrate_loopback(
    uri: str,
    config: BenchLike,
    output: FilePath,
    *,
    cpis: int | None = None,
    plot: FilePath | None = None,
    force: bool = False,
) -> Findings:
    """Through cables: name dead, swapped and clipping ports, and solve gain, phase, delay and IQ errors.

    It transmits. The antennas and their own cables are not measured. Arguments and errors are those of
    `calibrate_background`.
    """
    return _on_radio(measure_loopback, uri, _bench_for(config, output), cpis, output, plot, force, force)


@checked
def calibrate_reflector(
    source: FilePath,
    config: BenchLike | None,
    output: FilePath,
    *,
    theta_deg: float | None = None,
    phi_deg: float | None = None,
    range_m: float | None = None,
    theta_std_deg: float | None = None,
    gate: int | None = None,
    splitter: bool = False,
    cpis: int | None = None,
    plot: FilePath | None = None,
    force: bool = False,
) -> Findings:
    """Solve each channel's gain, phase and delay from one reflector at a known place. A radio transmits.

    Calls with further places add the elements' positions and coupling. An error in the stated direction
    becomes an error of every later angle.

    Args:
        source: A libiio URI, `sim:`, or a recording of the reflector.
        config: The bench. A recording holds its own, so None will do there.
        output: The calibration file: on a radio, that of `calibrate_background`.
        theta_deg: The reflector's theta.
        phi_deg: Its phi, unless the array is linear.
        range_m: Its range from the transmit array. A radio needs it.
        theta_std_deg: How well its direction is known, rms. By default 0.2.
        gate: In a recording, its gate, from 0.
        splitter: The recording is of one source, cabled to all receivers alike.
        cpis: Captures to average, at least 2. By default as many as the bench needs.
        plot: Draw what was found in this .png, .svg or .pdf file, also if the step fails.
        force: Replace the picture, or a recording's calibration.

    Raises:
        InputError, HardwareError: As from `calibrate_background`.
    """
    if range_m is not None and not 0 < range_m < math.inf:
        raise InputError(f"`range_m` is {range_m:g}. Give the reflector's distance in metres.")
    if theta_std_deg is not None and not 0 <= theta_std_deg <= 45:
        raise InputError(f"`theta_std_deg` is {theta_std_deg:g}. Give it in degrees, from 0 to 45.")
    if splitter == (theta_deg is not None) or (splitter and (phi_deg, theta_std_deg) != (None, None)):
        raise InputError("Give the reflector's `theta_deg`, or else `splitter`, which has no direction.")
    std_deg = SURVEY_STD_DEG if theta_std_deg is None else theta_std_deg
    if not sources.is_uri(source):
        check_destination(Path(output), force, source, config)
        with sources.open(source, config, cpis=cpis) as recording:
            direction = (
                None if theta_deg is None else reflector_direction(recording.bench, theta_deg, phi_deg)
            )
            with concluded(recording.bench, Path(output), plot, force) as outcome:
                placement = Placement(direction, range_m, gate, std_deg)
                from_recording(recording, recording.header, placement, outcome)
        return Findings(outcome.figures, outcome.doubts)
    if theta_deg is None or gate is not None:
        raise InputError(
            "`gate` and `splitter` are for recordings. On a radio, give `range_m`, or calibrate by loopback."
        )
    if config is None or range_m is None:
        raise InputError("On a radio, calibrating on a reflector needs `config` and `range_m`. Add them.")
    bench = _bench_for(config, output)
    direction = reflector_direction(bench, theta_deg, phi_deg)
    look = partial(measure_reflector, direction=direction, range_m=range_m, direction_std_deg=std_deg)
    return _on_radio(look, str(source), bench, cpis, output, plot, force, afresh=False)


def _bench_for(config: BenchLike, output: FilePath) -> Bench:
    check_destination(Path(output), True, config)
    return load_bench(config)


def reflector_direction(bench: Bench, theta_deg: float, phi_deg: float | None) -> RealArray:
    if bench.geometry.is_linear and (phi_deg is not None or not abs(theta_deg) < 90):
        raise InputError("The array is linear. Give a `theta_deg` between -90 and 90, and no `phi_deg`.")
    if not bench.geometry.is_linear and (
        phi_deg is None or not (0 <= phi_deg <= 180 and abs(theta_deg) <= 360)
    ):
        raise InputError("The array is not linear. Give `theta_deg`, and a `phi_deg` between 0 and 180.")
    return unit_vectors(theta_deg, phi_deg)


def _on_radio(
    procedure: Callable[[Run], None],
    uri: str,
    bench: Bench,
    cpis: int | None,
    output: FilePath,
    plot: FilePath | None,
    force: bool,
    afresh: bool,
) -> Findings:
    if cpis is not None and cpis < 2:
        raise InputError(f"`cpis` is {cpis}. Noise shows only between captures, so give at least 2.")
    path = Path(output)
    previous = calibration_file.load_calibration(path) if path.exists() and not afresh else None
    with concluded(bench, path, plot, force) as outcome:
        radio, header = open_radio(uri, bench)
        with radio:
            procedure(Run(radio, header, previous, cpis, outcome))
    return Findings(outcome.figures, outcome.doubts)


@contextmanager
def concluded(bench: Bench, output: Path, plot: FilePath | None, force: bool) -> Iterator[Outcome]:
    """An outcome to fill. It is drawn however the block ends, and stored only if it ends well."""
    if plot is not None:
        from tbmimo.plots.style import picture_format

        picture_format(Path(plot))
        check_destination(Path(plot), force)
    outcome = Outcome()
    try:
        with one_blas_thread():
            yield outcome
        if outcome.calibration is not None:
            calibration_file.save_calibration(output, outcome.calibration)
    except TbmimoError as error:
        failure = type(error)(f"{error}\n{output} is unchanged.") if output.exists() else error
        failure.findings = Findings(outcome.figures, outcome.doubts, [str(error)])
        raise failure from error.__cause__
    finally:
        if plot is not None and (outcome.calibration or outcome.response is not None):
            from tbmimo.plots.calibration import save_outcome

            save_outcome(Path(plot), outcome, bench, force)
