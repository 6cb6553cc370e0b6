"""The units of a study's work, in a form that can be sent to a worker and compared."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tbmimo.methods import OwnEstimator, estimator_for
from tbmimo.model.bench import Bench
from tbmimo.model.config.array import points
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.protocols import Estimator

#: About a second of work: long against the cost of sending a task, short against losing one.
ESTIMATES_PER_BLOCK = 100


@dataclass(frozen=True)
class Case:
    """One bench and one kind of target, to be tried with each method at each SNR."""

    config_json: str
    weights: bytes
    #: The name under `compare`; empty for the study's own bench.
    variant: str
    #: The value of the swept key, if there is one.
    value: float | None
    swerling: int | None
    methods: tuple[str, ...]
    snrs_db: tuple[float, ...]
    #: The user's estimators among the methods.
    own: tuple[OwnEstimator, ...] = ()
    #: The user's, if any.
    waveforms: bytes = b""

    @property
    def bench(self) -> Bench:
        return _bench(self.config_json, self.weights, self.waveforms)

    def estimator(self, name: str) -> Estimator:
        return next((own for own in self.own if own.name == name), None) or estimator_for(name)

    @classmethod
    def of(
        cls,
        bench: Bench,
        variant: str,
        value: float | None,
        swerling: int | None,
        methods: tuple[str, ...],
        snrs_db: tuple[float, ...],
        own: tuple[OwnEstimator, ...] = (),
    ) -> "Case":
        weights = np.asarray(bench.weights, "<c16").tobytes()
        waveforms = b"" if bench.waveforms is None else np.asarray(bench.waveforms, "<c16").tobytes()
        config_json = bench.config.model_dump_json()
        return cls(config_json, weights, variant, value, swerling, methods, snrs_db, own, waveforms)


@dataclass(frozen=True)
class Block:
    """Some consecutive trials of a case: one task for a worker."""

    case: Case
    trials: range


def blocks_of(case: Case, trials: int) -> Iterator[Block]:
    """The case's trials in blocks, whose size does not depend on the number of workers."""
    size = max(1, ESTIMATES_PER_BLOCK // (len(case.methods) * len(case.snrs_db)))
    for first in range(0, trials, size):
        yield Block(case, range(first, min(first + size, trials)))


@lru_cache(maxsize=8)
def _bench(config_json: str, weights: bytes, waveforms: bytes) -> Bench:
    """The same object for every block that a process is sent, so that estimators keep their work on it."""
    config = BenchConfig.model_validate_json(config_json)
    w0 = np.frombuffer(weights, "<c16").reshape(len(points(config.array.subarray)), -1)
    bench = Bench.from_config(config, w0)
    if not waveforms:
        return bench
    return replace(bench, waveforms=np.frombuffer(waveforms, "<c16").reshape(bench.waveform_count, -1))
