title: "Example 1: targets at -5° and -6°"
bench: bench1.yaml
set:
  scene.targets:
    - {theta_deg: -5, doppler: 0.2}
    - {theta_deg: -6, doppler: 0.2}
methods: [vandermonde, vandermonde-sub, als, als-sub, esprit, unitary-esprit, ml]
snr_db: [-20, -15, -10, -5, 0]
swerling: [0, 1]
plots: [resolution]
