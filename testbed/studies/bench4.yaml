# The paper's Example 4: seven ten-element subarrays that start at elements 1, 2, 3, 5, 6, 7 and 9.
array:
  subarray: {count: 10, spacing: 0.5}
  origins: [0, 0.5, 1, 2, 2.5, 3, 4]
  # Twelve of the 18 transmit elements: default_rng(4).choice(18, 12, replace=False), sorted.
  rx: [0.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 5.5, 6, 7.5, 8.5]
beamspace:
  weights: {design: spheroidal, beams: 4}
  sector_deg: [-20, 20]
timing:
  pulses: 50
scene:
  targets:
    - {theta_deg: -5, doppler: 0.3}
    - {theta_deg: 10, doppler: -0.15}
    - {theta_deg: 18, doppler: -0.15}
