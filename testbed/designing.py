"""Running a W0 design that may take long: it says so, can be interrupted, and is cached."""

import json
import logging
import os
import subprocess
import sys
import threading
from contextlib import suppress
from importlib.metadata import version

import numpy as np

from tbmimo import design_cache
from tbmimo.dsp.beamspace import design_weights
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import geometry_of, sector_of
from tbmimo.model.config.array import WeightDesign
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError

log = logging.getLogger("tbmimo")

#: From so many elements any design can take seconds. `minimax` always can.
LARGE = 256
#: Up to so many elements, each round of `minimax` is quicker than starting a process.
SMALL = 16
#: A design that is still running after this long says so.
PATIENCE_S = 2.0
_REFUSED = 2


def designed(config: BenchConfig, design: WeightDesign) -> ComplexArray:
    """`design_weights`, for a user who is waiting."""
    elements = len(geometry_of(config).subarray)
    if design.design == "identity" or (design.design != "minimax" and elements < LARGE):
        return design_weights(config, design)
    key = _key(config, design)
    if (weights := design_cache.load(key, elements)) is not None:
        return weights
    folder = design_cache.cache_folder()
    notice = threading.Timer(
        PATIENCE_S,
        log.warning,
        [
            f"Designing W0 by {design.design} for {elements} elements, which can take "
            f"{'minutes' if design.design == 'minimax' else 'some seconds'}. Ctrl-C stops it."
            + (f" The result is cached in {folder}." if folder else "")
        ],
    )
    notice.daemon = True
    notice.start()
    try:
        apart = design.design == "minimax" and elements > SMALL
        weights = _in_own_process(config, design) if apart else design_weights(config, design)
    finally:
        notice.cancel()
    design_cache.store(key, weights)
    return weights


def _key(config: BenchConfig, design: WeightDesign) -> bytes:
    """All that `design_weights` reads, and the release."""
    geometry = geometry_of(config)
    sector = sector_of(config, geometry)
    inputs = geometry.subarray.tolist(), geometry.steering_sign, config.array.disabled, design.model_dump()
    return json.dumps([version("tbmimo"), sector.theta_deg, sector.phi_deg, *inputs]).encode()


def _in_own_process(config: BenchConfig, design: WeightDesign) -> ComplexArray:
    """For as long as it runs, the solver takes Ctrl-C for itself and holds back every other signal."""
    beamspace = config.beamspace.model_copy(update={"weights": design})
    request = config.model_copy(update={"beamspace": beamspace}).model_dump_json(
        include={"carrier_hz", "array", "beamspace"}
    )
    # -P and the path: the same modules as here, and none that happens to lie in the working folder.
    command = [sys.executable, "-P", "-c", f"import {__name__} as module; module.serve()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, bufsize=0, stdin=pipe, stdout=pipe, env=environment, start_new_session=True
    ) as child:
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            with suppress(BrokenPipeError):
                child.stdin.write(request.encode() + b"\n")
            answer, code = child.stdout.read(), child.wait()
        finally:
            child.kill()
    if code == _REFUSED:
        raise InputError(answer.decode(errors="replace"))
    if code:
        raise InputError(
            f"The minimax design ended with code {code}, perhaps out of memory. Lower beams, or use "
            "spheroidal."
        )
    return np.frombuffer(answer, "<c16").reshape(len(geometry_of(config).subarray), -1)


def serve() -> None:
    """The other end of `_in_own_process`. It ends with its parent, however that ends."""
    config = BenchConfig.model_validate_json(sys.stdin.buffer.readline())
    design = config.beamspace.weights
    assert isinstance(design, WeightDesign)

    def outlive_nobody() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=outlive_nobody, daemon=True).start()
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # The solver prints some of its troubles.
        try:
            answer.write(np.asarray(design_weights(config, design), "<c16").tobytes())
        except InputError as error:
            answer.write(str(error).encode())
            sys.exit(_REFUSED)
