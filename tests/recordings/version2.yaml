carrier_hz: 2.4 GHz
array: {origins: [0, 1], rx: [0, 0.5]}
timing: {multiplexing: tdm, pulses: 2, captures: 4, capture_interval_s: 20 ms}
calibration: {max_age_s: 1.0e+9}
range: {max_m: 70}
scene:
  echo_dbfs: -40
  targets: [{theta_deg: 12, range_m: 50, velocity_mps: 0.5}]
  impairments: {channel_errors: true, leakage_db: 30, compression_db: 0.5}
