"""The paper's estimator. Start with algorithm.py; docs/method.md gives the symbols."""

from tbmimo.dsp.doa.vandermonde.estimator import vandermonde, vandermonde_sub

__all__ = ["vandermonde", "vandermonde_sub"]
