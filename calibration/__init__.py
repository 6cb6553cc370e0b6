"""Measure, judge and apply corrections."""
