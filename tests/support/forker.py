"""Runs commands in processes of their own, forked from one that has done the slow imports.

Each line on stdin asks for one: a JSON list of its folder, environment, files for stdout and stderr, and its
arguments. The answer is a line with its exit code.
"""

import gc
import importlib
import json
import os
import runpy
import signal
import sys

SLOW_IMPORTS = (
    *("h5py", "scipy.fft", "scipy.linalg", "scipy.special", "scipy.optimize", "matplotlib.figure", "typer"),
    *("tbmimo.benches", "tbmimo.dsp.doa.ml", "tbmimo.dsp.doa.frames", "tbmimo.dsp.doa.vandermonde"),
)
TIMEOUT_S = 200

if __name__ == "__main__":
    sys.path[0] = ""  # As for `python -m`.
    for name in SLOW_IMPORTS:
        importlib.import_module(name)
    gc.freeze()
    for line in sys.stdin:
        folder, environment, out, err, *arguments = json.loads(line)
        if pid := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
            continue
        for number, path, mode in (
            (0, os.devnull, os.O_RDONLY),
            (1, out, os.O_WRONLY),
            (2, err, os.O_WRONLY),
        ):
            os.dup2(os.open(path, mode), number)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        signal.alarm(TIMEOUT_S)
        sys.argv = ["tbmimo", *arguments]
        runpy.run_module("tbmimo", run_name="__main__")
        break
