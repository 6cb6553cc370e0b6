title: "Example 5: irregular subarrays"
bench: bench5.yaml
methods: [vandermonde, inter-tev, esprit, unitary-esprit, ml]
snr_db: [0, 5, 10, 20, 30]
swerling: [0, 1]
plots: [phi, theta]
