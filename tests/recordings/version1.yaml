carrier_hz: 2.4 GHz
array: {origins: [0, 1], rx: [0, 0.5]}
timing: {multiplexing: tdm, pulses: 4}
range: {max_m: 15}
waveform: {samples: 32}
scene:
  echo_dbfs: -40
  targets: [{theta_deg: 12, range_m: 10}]
