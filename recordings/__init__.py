"""The HDF5 formats, replay, recovery, import and export."""
