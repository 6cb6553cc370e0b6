# The paper's Example 2: 3 x 2 overlapped subarrays of 7 x 7 elements, a wavelength apart.
array:
  subarray: {count: [7, 7], spacing: 0.5}
  origins: {count: [3, 2], spacing: 1}
  # Twelve of the 11 x 9 transmit elements, x fastest: default_rng(2).choice(99, 12, replace=False), sorted.
  rx: [[4, 0], [4.5, 0], [0.5, 1], [2.5, 1], [5, 1], [2.5, 1.5],
       [4.5, 1.5], [1.5, 2.5], [3, 3], [3.5, 3], [4.5, 3], [1, 3.5]]
beamspace:
  weights: {design: spheroidal, beams: 4}
  sector_deg: {theta: [-60, 0], phi: [10, 55]}
timing:
  pulses: 50
scene:
  targets:
    - {theta_deg: -40, phi_deg: 25, doppler: -0.1}
    - {theta_deg: -30, phi_deg: 35, doppler: 0.2}
    - {theta_deg: -20, phi_deg: 45, doppler: 0.2}
