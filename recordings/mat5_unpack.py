"""A program that writes the numeric arrays within variables of a MATLAB 5 file to stdout, as .npz.

    python mat5_unpack.py FILE MAX_CELLS NAME...

It runs in a process of its own, since scipy's reader crashes on a damaged type tag.
"""

import sys
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray


def arrays_in(name: str, value: object, max_cells: int) -> Iterator[tuple[str, NDArray[Any]]]:
    """The arrays at any depth of structs and cells, named as in MATLAB."""
    if type(value) is not np.ndarray:
        return
    if value.dtype.kind in "iufc":
        yield name, value
    elif value.dtype.hasobject and value.size <= max_cells:
        for number, item in enumerate(value.ravel("F"), 1):
            if value.dtype.names is None:
                yield from arrays_in(f"{name}{{{number}}}", item, max_cells)
            for field in value.dtype.names or ():
                owner = name if value.size == 1 else f"{name}({number})"
                yield from arrays_in(f"{owner}.{field}", item[field], max_cells)


def main() -> None:
    from scipy.io import loadmat

    path, max_cells, *names = sys.argv[1:]
    with zipfile.ZipFile(sys.stdout.buffer, "w") as archive:
        for name in names:
            value = loadmat(path, appendmat=False, variable_names=[name])[name]
            for inner, array in arrays_in(name, value, int(max_cells)):
                with archive.open(f"{inner}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array)


if __name__ == "__main__":
    main()
