"""A whole fit: which passes to make, and what to do with their answers."""
