"""Radios: real boards and the simulated bench."""
