# A CN0566 Phaser, with an antenna on each of OUT1 and OUT2. The URI is that of its Pluto.
# Software switches between the two, so the scene must stand still.
# Try it with no hardware: `tbmimo emulate` this file, and use the URI that it prints.
# Before you radiate, read docs/boards.md and choose a carrier that you may use.

carrier_hz: 10.25e9         # 10 to 10.5 GHz

array:
  unit: mm
  origins: [0, 28]          # the two transmit antennas, along x
  rx: [0, 14]               # the two middle patches

beamspace:
  weights: identity
  sector_deg: [-25, 25]     # where targets may be

timing:
  multiplexing: tdm         # the subarrays take turns
  pulses: 128

range:
  max_m: 100

radio:
  board: phaser
  # control_uri: ip:phaser.local   # its Raspberry Pi; needed for a real board
  sample_rate_hz: 30.0e6
  tx_gain_db: -30           # below full power; over the air, single patches need about -10
  max_tx_gain_db: -10       # the ceiling: a higher tx_gain_db is refused
  rx_gain_db: 20            # the Pluto's, -3 to 71
  tx_ports: [0, 1]          # OUT1 and OUT2
  rx_ports: [3, 4]          # patches count from 0 to 7; one of each four

scene:                      # for the emulator only
  targets:
    - {theta_deg: 10, range_m: 40}
  # The emulated board has leakage and channel errors, and needs `tbmimo calibrate`. For one that does not:
  # impairments: {channel_errors: false, leakage_db: false}
