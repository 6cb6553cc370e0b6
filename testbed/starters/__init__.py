"""Commented, working configs: one YAML file for each board."""
