"""Direction estimators and their bounds."""
