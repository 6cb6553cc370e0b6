# The paper's Example 5: 4 x 4 identical, irregular subarrays, half a wavelength apart.
array:
  # Uniform in a circle: u = default_rng(5).random((2, 4)); x + jy = sqrt(u[0]) exp(2j pi u[1]) / 4.
  subarray: [[0.212, 0.075], [-0.167, 0.15], [-0.151, 0.098], [0.128, 0.038]]
  origins: {count: [4, 4], spacing: 0.5}
  # Twelve of the 64 transmit elements, by subarray: default_rng(5).choice(64, 12, replace=False), sorted.
  rx: [[-0.167, 0.15], [0.128, 0.038], [-0.167, 0.65], [1.212, 0.575], [0.849, 0.598], [1.333, 0.65],
       [0.128, 1.038], [0.333, 1.15], [1.128, 1.038], [1.333, 1.15], [1.128, 1.538], [1.349, 1.598]]
beamspace:
  weights: {design: spheroidal, beams: 4}
  sector_deg: {theta: [-60, 0], phi: [10, 55]}
timing:
  pulses: 50
scene:
  targets:
    - {theta_deg: -26, phi_deg: 11, doppler: -0.1}
    - {theta_deg: -19, phi_deg: 21, doppler: 0.2}
    - {theta_deg: -12, phi_deg: 31, doppler: 0.2}
