"""What the algebraic estimator and the baselines are built from. Arrays hold one target in each row."""
