# A CN0566 Phaser as an FMCW radar, with an antenna on each of OUT1 and OUT2. The URI is that of its Pluto,
# which needs firmware 0.39 and the ribbon cable. This has not run on a board: read docs/fmcw.md first.
# Try it with no hardware: `tbmimo emulate` this file, and use the URI that it prints.
# Before you radiate, read docs/boards.md and choose a band that you may use.

carrier_hz: 10.25e9         # the middle of the sweep

array:
  unit: mm
  origins: [-14, 14]        # the transmit antennas: half as far apart as the receivers, or 84 mm
  rx: [[-28, 200], [28, 200]]   # the middles of the two halves of the patches, 0.2 m above for less leakage

beamspace:
  weights: identity
  sector_deg: [-25, 25]     # four patches hear little beyond this

timing:
  multiplexing: tdm         # the antennas take turns, ramp by ramp
  pulses: 64                # ramps from each

waveform:
  kind: fmcw
  sweep_hz: 500.0e6
  ramp_s: 300.0e-6

range:
  max_m: 15                 # past the furthest wall

detection:
  moving_only: true         # false to see what stands still too

radio:
  board: phaser
  # control_uri: ip:phaser.local   # its Raspberry Pi; needed for a real board
  sample_rate_hz: 4.0e6
  tx_gain_db: -20           # below full power
  max_tx_gain_db: -10       # the ceiling: a higher tx_gain_db is refused
  rx_gain_db: 20            # the Pluto's, -3 to 71
  tx_ports: [0, 1]          # OUT1 and OUT2
  rx_ports: [3, 4]          # one patch of each half, which stands for all four
  steer_deg: 0              # where each half looks
  tx_switch: hardware       # `tbmimo qualify` says if it must be hardware-reversed or software

scene:                      # for the emulator only
  targets:
    - {kind: walker, theta_deg: -15, range_m: 7, to: {theta_deg: 15, range_m: 3}}
    # To calibrate: no target for the background, then {theta_deg: 0, range_m: 2, rcs_db: 10}
