array:
  unit: wavelength
  origins: [0, 1.0]         # the two transmit antennas, along x
  rx: [[0.25, 1.65], [0.75, 1.65]]   # the two receive antennas, 0.2 m above them for less leakage

timing:
  multiplexing: tdm         # the subarrays take turns
  pulses: 64
  captures: 24              # slow time across captures: the room lies in the leakage's range cell,
  capture_interval_s: 0.02  # so only motion parts a target from it

detection:
  moving_only: true

range:
  max_m: 40                 # past the furthest wall

scene:                      # for the emulator only
  targets:
    - {kind: walker, theta_deg: -12, range_m: 8, to: {theta_deg: 12, range_m: 3}, speed_mps: 1}
