"""Arrays in, arrays out: beamspace design, waveforms, matched filter and detection."""
