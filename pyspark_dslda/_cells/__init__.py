"""What the cells of a table mean, and how a model reads them. Nothing here imports Spark."""
