"""The signal chain: from waveforms to the drive, and from captured samples to range gates."""
