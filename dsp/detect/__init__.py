"""What else is in a frame beside its targets, and what stands out from that. See docs/estimators.md."""
