# A simulated bench. Try: tbmimo check bench.yaml, then tbmimo estimate sim: --config bench.yaml
format_version: 1
carrier_hz: 10.0e+9

array:
  unit: wavelength                    # or m, mm
  subarray: {count: 6, spacing: 0.5}  # the M0 elements of one subarray; or a list of x, [x, y] or [x, y, z]
  origins: [0, 3, 6, 9]               # where each of the S subarrays sits
  rx: [0, 0.5, 2, 4.5, 8, 11.5]       # the N receivers

beamspace:
  weights: {design: spheroidal, beams: 3}  # K beams; or dft, minimax, rotational, identity, or a .npy file
  sector_deg: [-20, 20]                    # where targets may be

timing:
  multiplexing: tdm                   # or coded, simultaneous
  pri_s: 200.0e-6                     # leave it out for the shortest that fits
  pulses: 32                          # Q

waveform:
  kind: zadoff-chu                    # or lfm, tones

range:
  min_m: 0                            # max_m is 150 unless given, or further if the scene needs it

radio:
  board: sim
  sample_rate_hz: 20.0e+6

scene:                                # for simulation and emulation only
  seed: 0
  targets:                            # velocity is positive when approaching
    - {theta_deg: -15, range_m: 60, velocity_mps: -7.5}
    - {theta_deg: 5, range_m: 95, velocity_mps: 15}
    - {theta_deg: 15, range_m: 95, velocity_mps: 15}
