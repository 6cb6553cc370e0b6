array:
  unit: wavelength
  subarray: [0, 0.5]        # two elements, along x,
  origins: [0, 1.0]         # at two places: four transmit antennas
  # Three receive antennas, 0.2 m above them for less leakage. The fourth receiver is the reference.
  rx: {count: 3, spacing: 0.5, start: [0.25, 1.65]}

timing:
  multiplexing: tdm         # the subarrays take turns
  pulses: 48
  captures: 24              # slow time across captures: the room lies in the leakage's range cell,
  capture_interval_s: 0.02  # so only motion parts a target from it

detection:
  moving_only: true

range:
  max_m: 40                 # past the furthest wall

scene:                      # for the emulator only
  targets:
    - {kind: walker, theta_deg: -12, range_m: 8, to: {theta_deg: 12, range_m: 3}, speed_mps: 1}
