"""Settings for every test."""

import os

# Two test workers share two cores; BLAS threads on top of that only fight each other.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

# No test reads or fills the user's cache of designs. One that wants a cache names a folder of its own.
os.environ["TBMIMO_CACHE_DIR"] = ""

from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--board-dump",
        action="append",
        default=[],
        metavar="FILE",
        help="Also test the driver against this file from `tbmimo doctor --dump`.",
    )
