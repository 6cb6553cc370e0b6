# The TI radar behind OpenRadar's example cube. Its eight virtual elements form a half-wavelength line.
carrier_hz: 77.42e9
array:
  origins: [0, 2]
  rx: {count: 4, spacing: 0.5}
  steering_sign: -1   # Nobody surveyed left and right, so angles keep the sign that OpenRadar gives them.
waveform: {kind: fmcw, slope_hz_per_s: 60 MHz/us, beat_sign: 1}
radio: {sample_rate_hz: 2.5 MHz}
timing:
  multiplexing: tdm
  pri_s: 184.0e-6
