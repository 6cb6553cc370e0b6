array:
  unit: wavelength
  subarray: [0, 0.5]        # two elements, along x,
  origins: [0, 1.0]         # at two places: four transmit antennas
  # Three receive antennas, 0.2 m above them for less leakage. The fourth receiver is the reference.
  rx: {count: 3, spacing: 0.5, start: [0.25, 1.65]}

range:
  max_m: 20                 # past the furthest wall

scene:                      # for the emulator only
  targets:
    - {theta_deg: 10, range_m: 6}
