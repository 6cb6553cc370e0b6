array:
  unit: mm
  origins: [0, 28]          # the two transmit antennas, along x
  rx: [[7, 200], [21, 200]] # the two middle patches, 0.2 m above them for less leakage

range:
  max_m: 40                 # past the furthest wall

scene:                      # for the emulator only
  targets:
    - {theta_deg: 10, range_m: 3, rcs_db: 25}   # a corner reflector: anything weaker is lost in the leakage
