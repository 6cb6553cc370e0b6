"""Maximum likelihood on the full model, with counting and error bars. docs/estimators.md explains it."""

from tbmimo.dsp.doa.ml.appraisal import appraise
from tbmimo.dsp.doa.ml.estimator import ml, ml_side_by_side

__all__ = ["appraise", "ml", "ml_side_by_side"]
