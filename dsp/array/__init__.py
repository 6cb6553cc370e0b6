"""What the array makes of a target, and the tools that every estimator searches and fits with."""
