array:
  unit: wavelength
  subarray: {count: 4, spacing: 0.5}   # four elements, along x,
  origins: {count: 4, spacing: 2.0}    # at four places: sixteen transmit antennas
  # Fifteen receive antennas, 0.2 m above them for less leakage. The sixteenth receiver is the reference.
  rx: {count: 15, spacing: 0.5, start: [0.25, 2.15]}

range:
  max_m: 15                 # past the furthest wall

scene:                      # for the emulator only
  targets:
    - {theta_deg: 10, range_m: 6}
