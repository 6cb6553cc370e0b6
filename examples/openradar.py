"""Make OpenRadar's raw FMCW cube fit to import.

    python examples/openradar.py doppler_example_1.npy cube.npy
    tbmimo import cube.npy --config examples/openradar.yaml --axes Q,SN,T -o cube.h5
    tbmimo estimate cube.h5

doppler_example_1.npy is by the PreSense team (github.com/PreSenseRadar/OpenRadar, Apache-2.0): 128 chirps x
8 virtual channels x 128 samples. Its signed 16-bit samples were read as unsigned, which this undoes.
"""

import sys

import numpy as np

if len(sys.argv) != 3:
    sys.exit(__doc__)
cube = np.load(sys.argv[1])
real, imaginary = (part.astype(np.uint16).view(np.int16) for part in (cube.real, cube.imag))
np.save(sys.argv[2], real + 1j * imaginary)
