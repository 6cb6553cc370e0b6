# A simulated bench in a simulated room. Like a real one, it needs calibrating: see docs/room.md.
format_version: 1
carrier_hz: 2.45e+9

array:
  unit: wavelength                    # or m, mm
  subarray: {count: 4, spacing: 0.5}  # the M0 elements of one subarray
  origins: [0, 2]                     # where each of the S subarrays sits
  rx: {count: 8, spacing: 0.5, start: [0, 1.65]}   # the N receivers, 0.2 m above them for less leakage

timing:
  multiplexing: tdm                   # or coded, simultaneous
  pulses: 16

range:
  max_m: 15                           # past the furthest wall

radio:
  board: sim
  sample_rate_hz: 250.0e+6
  tx_gain_db: -20                     # below full power

scene:                      # for simulation only
  targets:
    - {theta_deg: 10, range_m: 6}
