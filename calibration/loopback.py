"""Checking and calibrating the ports through cables."""

from dataclasses import replace

import numpy as np

from tbmimo.calibration.outcome import in_db
from tbmimo.calibration.point_fit import fit_point
from tbmimo.calibration.ports import (
    NOT_LOOPED,
    Diagnosis,
    dead_ports,
    diagnose,
    diagnose_looped,
    looped_row,
    refuse,
)
from tbmimo.calibration.probe import Probe, Response, probe_any_marker
from tbmimo.calibration.run import Run, plain_side
from tbmimo.model.uncertainty import Uncertainty

#: The share of the signal that the fit may leave: to pass (about 1 degree), and to be used (3 degrees).
MISFIT_LIMITS = (10 ** (-35 / 10), 10 ** (-25 / 10))


def measure_loopback(run: Run) -> None:
    """Paired cables show the order of the ports. Splitters, which join all to all, give their errors."""
    calibration, outcome, used = run.carried_over(), run.outcome, run.probe.in_use
    switched = run.bench.config.radio.calibration_board
    response, diagnosis = _through_calibration_board(run) if switched else _through_cables(run)
    run.accept(response, faults=tuple(diagnosis.faults))
    outcome.figures["DC offset"] = (
        f"at most {in_db(np.max(np.abs(response.dc) ** 2))}FS, removed in every CPI"
    )
    calibration = run.with_image(calibration, response)
    if not diagnosis.all_to_all:
        outcome.figures["Ports"] = "each reaches its partner; for gains and phases, cable through splitters"
        outcome.calibration = calibration
        return
    outcome.figures["Ports"] = "all alive" + (
        " and in order" if switched else "; to check their order too, cable them in pairs"
    )
    values = response.values[used, : run.receivers]
    cables = np.ones(values.shape[:2], complex)
    bandwidth = run.bench.config.waveform.bandwidth
    fit = fit_point(values, (cables, np.zeros(cables.shape)), response.noise, bandwidth)
    run.judge_fit(fit, fit.misfit, MISFIT_LIMITS, "Check the cables and the splitters.")
    outcome.calibration = replace(
        calibration,
        tx=run.for_all_elements(plain_side(fit.tx_gain, fit.tx_delay)),
        rx=plain_side(fit.rx_gain, fit.rx_delay),
        looks=None,
        # Cables show nothing of the antennas, which keep the errors that are assumed of any.
        uncertainty=Uncertainty(background_share=calibration.uncertainty.background_share),
        zero_lag=fit.extra_lag * run.has_reference,
    )


def _through_cables(run: Run) -> tuple[Response, Diagnosis]:
    response = probe_any_marker(run.radio, run.header, run.cpis)
    return response, diagnose(response, run.probe.in_use, run.wiring)


def _through_calibration_board(run: Run) -> tuple[Response, Diagnosis]:
    """In pairs first, which also proves that the board is there: no pin tells that.

    The probe sends one element at a time, so the sum of all needs no back-off.
    """
    run.radio.cable("pairs")
    pairs = Probe(run.header, looped_row(run.wiring)).measure(run.radio, 2)
    refuse(
        [NOT_LOOPED] if pairs.anchor is None else diagnose_looped(pairs, run.probe.in_use, run.wiring).faults
    )
    run.radio.cable("splitter")
    summed = run.probe.measure(run.radio, run.cpis)
    dead = dead_ports(summed.values, summed.noise, summed.levels_dbfs, run.probe.in_use, run.wiring)
    return summed, Diagnosis(True, dead)
