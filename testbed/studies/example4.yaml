title: "Example 4: unevenly spaced subarrays"
bench: bench4.yaml
methods: [vandermonde, als, g-esprit, ml]
compare:
  - {name: even 7, set: {array.origins: {count: 7, spacing: 0.5}}, methods: [vandermonde]}
  - {name: even 9, set: {array.origins: {count: 9, spacing: 0.5}}, methods: [vandermonde]}
snr_db: [-15, -10, -5, 0, 10, 20]
swerling: [0, 1]
plots: [rmse]
