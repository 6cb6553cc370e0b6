format_version: 1
carrier_hz: 2.45e+9
array: {origins: [0, 1], rx: [0, 0.5]}
beamspace: {sector_deg: [-25, 25]}
timing: {multiplexing: tdm}
radio: {reference: false}
calibration: {max_age_s: 1.0e+9}
scene:
  impairments: {channel_errors: true, leakage_db: 40, iq_image_db: -40, position_error: 0.02}
  targets: [{theta_deg: 12, range_m: 60}]
