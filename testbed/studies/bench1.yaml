# The paper's Example 1: eight ten-element subarrays end to end (Delta_m = 10).
# The paper gives neither K nor W0; docs/paper.md lists what we chose.
array:
  subarray: {count: 10, spacing: 0.5}
  origins: {count: 8, spacing: 5}
  # Twelve of the 80 transmit elements: numpy.random.default_rng(1).choice(80, 12, replace=False), sorted.
  rx: [1, 5, 9.5, 12, 16, 16.5, 17.5, 26.5, 30.5, 34, 36, 39]
beamspace:
  weights: {design: spheroidal, beams: 4}
  sector_deg: [-20, 20]
timing:
  pulses: 50
scene:
  targets:
    - {theta_deg: -15, doppler: -0.1}
    - {theta_deg: 5, doppler: 0.2}
    - {theta_deg: 15, doppler: 0.2}
