"""A fitted model in one Python process: `LocalModel`, and MLflow's wrapper of it."""
