"""The simulated bench behind an IIO board, served over the iiod protocol to unmodified clients."""
