# An FMComms2 or FMComms3: one AD9361, two transmitters and two receivers.
# Try it with no hardware: `tbmimo emulate` this file, and use the URI that it prints.
# Before you radiate, read docs/boards.md and choose a carrier that you may use.

carrier_hz: 2.45e9

array:
  unit: wavelength
  origins: [0, 1.0]         # the two transmit antennas, along x
  rx: [0, 0.5]              # the two receive antennas

beamspace:
  weights: identity
  sector_deg: [-25, 25]     # where targets may be

timing:
  multiplexing: tdm         # the subarrays take turns
  pulses: 64

range:
  max_m: 150

radio:
  board: fmcomms2
  sample_rate_hz: 40.0e6    # at most 61.44e6
  tx_gain_db: -30           # below full power
  max_tx_gain_db: -10       # the ceiling: a higher tx_gain_db is refused
  rx_gain_db: 20            # -3 to 71 at this carrier
  tx_ports: [0, 1]          # TX1 and TX2
  rx_ports: [0, 1]          # RX1 and RX2

scene:                      # for the emulator only
  targets:
    - {theta_deg: -10, range_m: 60}
  # The emulated board has leakage and channel errors, and needs `tbmimo calibrate`. For one that does not:
  # impairments: {channel_errors: false, leakage_db: false}
