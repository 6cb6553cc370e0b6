"""`tbmimo.study`: estimators compared by Monte Carlo, beside the bound."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tbmimo.benches import BenchLike, load_bench
from tbmimo.methods import Method
from tbmimo.model.arguments import FilePath, as_numbers, checked, require_type
from tbmimo.model.errors import InputError
from tbmimo.pipeline.workers import Workers
from tbmimo.studies.catalogue import load_studies, study_of
from tbmimo.studies.runner import Run
from tbmimo.studies.summary import columns_of


@checked
def study(
    bench: BenchLike,
    methods: Method | Iterable[Method] | None = None,
    snr_db: ArrayLike | None = None,
    trials: int | None = None,
    *,
    sweep: Mapping[str, ArrayLike] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    output: FilePath | None = None,
    force: bool = False,
) -> list[dict[str, Any]]:
    """Measure each method's RMSE and resolution on `simulate`'s tensors, beside the Cramér-Rao bounds.

    Every method sees the same draws and is told the number of targets. The results do not depend on the
    number of workers. A method that refuses or raises is counted under `refused` or `failed`, with a
    `reason`.

    Args:
        bench: A bench with `scene.targets`; a study file; "example1" to "example5"; or "paper" for them all.
        methods: Names and your own functions, as `estimate` takes them. By default "auto" and "vandermonde".
        snr_db: The SNRs, as in `simulate`. By default -20 to 20 dB, or 10 dB with a sweep.
        trials: Trials at each point. By default 200.
        sweep: One number of the config with its values, such as {"timing.pulses": [8, 32]}.
        jobs: Worker processes on this machine.
        scheduler: The address of a Dask cluster to use instead.
        output: A folder for the CSV and the plots. With one, an interrupted study goes on where it stopped.
        force: Replace what the folder holds of this study.

    Returns:
        A dict for each method at each point, with the CSV's columns (docs/studies.md), such as `method`,
        `snr_db`, `rmse_deg` and `crb_deg`. What is not known is None.
    """
    overrides: dict[str, Any] = {} if trials is None else {"trials": int(trials)}
    if methods is not None:
        overrides["methods"] = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
        for method in overrides["methods"]:
            require_type("methods[...]", method, Method)
    if snr_db is not None:
        overrides["snr_db"] = np.ravel(as_numbers("snr_db", snr_db, float)).tolist()
    if sweep is not None:
        if len(sweep) != 1:
            raise InputError('`sweep` takes one key of the config, such as {"timing.pulses": [8, 32]}.')
        ((key, values),) = sweep.items()
        overrides["sweep"] = {"key": key, "values": np.ravel(as_numbers("sweep", values, float)).tolist()}
    if isinstance(bench, str | os.PathLike):
        name, studies = Path(bench).stem, load_studies(os.fspath(bench), overrides)
    else:
        name, studies = "study", [study_of(load_bench(bench), "study", overrides)]
    with Workers(jobs, scheduler) as workers:
        run = Run(name, studies, None if output is None else Path(output), force)
        return [columns_of(row) for rows in run.complete(workers, lambda _: None) for row in rows]
