"""Runs a pass of the core on a DataFrame."""
