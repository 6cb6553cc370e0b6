title: "Example 1: linear array"
bench: bench1.yaml
methods: [vandermonde, vandermonde-sub, als, als-sub, esprit, unitary-esprit, ml]
snr_db: [-15, -10, -5, 0, 10, 20]
swerling: [0, 1]
plots: [rmse]
