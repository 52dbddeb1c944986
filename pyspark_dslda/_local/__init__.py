"""A fitted model apart from Spark: its description, its files, and its other scorers."""
