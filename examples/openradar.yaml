# The radar behind OpenRadar's example cube. Its eight virtual elements form a half-wavelength line.
carrier_hz: 77.42e9
array:
  origins: [0, 2]
  rx: {count: 4, spacing: 0.5}
timing:
  multiplexing: tdm
  pri_s: 184.0e-6
