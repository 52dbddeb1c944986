"""Standard errors and intervals: of the debiased estimate, and of a refitted list."""
