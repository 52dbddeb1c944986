"""The options of a fit, each declared once, and which way to fit they mean."""
