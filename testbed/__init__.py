"""A hardware-in-the-loop testbed for transmit-beamspace MIMO radar."""
