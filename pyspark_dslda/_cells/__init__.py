"""From the cells of a user's table to features. Nothing here imports Spark."""
