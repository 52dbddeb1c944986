"""A linear model, its calibration, and its scores on held-out rows."""
