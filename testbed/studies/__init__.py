"""Monte Carlo studies at tensor level, and the paper's examples as study files."""
