"""What a fit gives a user: the model, its summary and its evaluation. No Spark."""
