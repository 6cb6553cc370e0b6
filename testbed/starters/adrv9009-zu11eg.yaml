# An ADRV9009-ZU11EG: four transmitters and four receivers. An FMComms8 adds ports 4 to 7.
# Try it with no hardware: `tbmimo emulate` this file, and use the URI that it prints.
# Before you radiate, read docs/boards.md and choose a carrier that you may use.

carrier_hz: 2.45e9

array:
  unit: wavelength
  subarray: [0, 0.5]        # two elements, along x,
  origins: [0, 1.0]         # at two places: four transmit antennas
  rx: [0, 0.5, 1.0]         # three receive antennas; the fourth receiver is the reference

beamspace:
  weights: identity         # each element of a subarray sends a waveform of its own
  sector_deg: [-25, 25]     # where targets may be

timing:
  multiplexing: tdm         # the subarrays take turns
  pulses: 32

range:
  max_m: 60

radio:
  board: adrv9009-zu11eg
  sample_rate_hz: 245.76e6  # that of ADI's stock image; another rate needs a profile of your own
  tx_gain_db: -30           # below full power
  max_tx_gain_db: -10       # the ceiling: a higher tx_gain_db is refused
  rx_gain_db: 20            # 0 to 30
  tx_ports: [0, 1, 2, 3]    # TX1 and TX2 of chip A, then of chip B
  rx_ports: [0, 1, 2]       # the receivers count in the same way
  reference:                # a coupler on the first element's cable, attenuated, to the last receiver
    tx_port: 0
    rx_port: 3

scene:                      # for the emulator only
  targets:
    - {theta_deg: -14, range_m: 30}
  # The emulated board has leakage and channel errors, and needs `tbmimo calibrate`. For one that does not:
  # impairments: {channel_errors: false, leakage_db: false}
