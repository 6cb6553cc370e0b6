title: "Example 2: targets at (-10°, 15°) and (-11°, 16°)"
bench: bench2.yaml
set:
  scene.targets:
    - {theta_deg: -10, phi_deg: 15, doppler: 0.2}
    - {theta_deg: -11, phi_deg: 16, doppler: 0.2}
methods: [vandermonde, vandermonde-sub, als, als-sub, esprit, unitary-esprit, ml]
snr_db: [20, 30, 40, 50]
swerling: [0, 1]
plots: [resolution]
