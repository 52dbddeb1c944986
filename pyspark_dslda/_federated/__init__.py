"""Runs the passes of a fit at sites that can only exchange files."""
