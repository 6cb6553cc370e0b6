# A Quad-MxFE (ADQUADMXFE1EBZ): sixteen transmitters and sixteen receivers.
# Try it with no hardware: `tbmimo emulate` this file, and use the URI that it prints.
# Before you radiate, read docs/boards.md and choose a carrier that you may use.

carrier_hz: 3.2e9           # this variant receives from 2.7 to 3.7 GHz

array:
  unit: wavelength
  subarray: {count: 4, spacing: 0.5}   # four elements, along x,
  origins: {count: 4, spacing: 2.0}    # at four places: sixteen transmit antennas
  rx: {count: 15, spacing: 0.5}        # the sixteenth receiver is the reference

beamspace:
  weights: {design: spheroidal, beams: 3}   # three beams that keep the power in the sector
  sector_deg: [-25, 25]     # where targets may be

timing:
  multiplexing: tdm         # the subarrays take turns
  pulses: 15                # the FPGA holds 32768 samples: all pulses and one more

range:
  max_m: 30

radio:
  board: quad-mxfe
  sample_rate_hz: 250.0e6   # must be the rate of the board's image
  tx_gain_db: -30           # below full power
  max_tx_gain_db: -10       # the ceiling: a higher tx_gain_db is refused
  rx_gain_db: -5            # the attenuator, -15 to 0
  # Ports count the four converters of each chip in turn. The first antenna along x comes first.
  tx_ports: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]
  rx_ports: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14]
  reference:                # a coupler on the first element's cable, attenuated, to the last receiver
    tx_port: 0
    rx_port: 15
  # calibration_board: true # an ADQUADMXFE-CAL is attached, for `calibrate loopback` and `qualify`

scene:                      # for the emulator only
  targets:
    - {theta_deg: -15, range_m: 18}
    - {theta_deg: 5, range_m: 22}
    - {theta_deg: 15, range_m: 26}
  # The emulated board has leakage and channel errors, and needs `tbmimo calibrate`. For one that does not:
  # impairments: {channel_errors: false, leakage_db: false}
