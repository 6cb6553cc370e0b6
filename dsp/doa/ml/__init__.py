"""Maximum likelihood on the full model, with counting and error bars. docs/estimators.md explains it."""

from tbmimo.dsp.doa.ml.estimator import ml, ml_in_turn

__all__ = ["ml", "ml_in_turn"]
