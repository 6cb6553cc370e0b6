"""Speed, memory and accuracy targets. `python -m benchmarks` measures them; docs/ holds the figures."""

import os

# Both sides of every comparison get one thread. This must be set before numpy loads.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"
