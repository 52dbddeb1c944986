"""The three ways to fit: `paper`, `one_round` and `path`, and the passes that they make."""
