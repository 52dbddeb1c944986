"""The additive model: its terms, and how they score rows. Nothing here imports Spark."""
