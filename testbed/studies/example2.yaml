title: "Example 2: planar array"
bench: bench2.yaml
methods: [vandermonde, vandermonde-sub, als, als-sub, esprit, unitary-esprit, ml]
snr_db: [-10, -5, 0, 10, 20]
swerling: [0, 1]
plots: [rmse]
