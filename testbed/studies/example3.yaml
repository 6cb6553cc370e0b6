title: "Example 3: subarray spacing, at 10 dB"
# The receive array stays that of Example 1, so that only the transmit aperture changes.
bench: bench1.yaml
sweep:
  key: array.origins.spacing
  values: [0.5, 1, 1.5, 2, 3, 5]
  label: Subarray spacing in wavelengths (Δm / 2)
methods: [vandermonde, vandermonde-sub, als, als-sub, esprit, unitary-esprit, ml]
snr_db: 10
swerling: [0, 1]
plots: [rmse]
