"""The paper's Algorithm 1, its error bars, and the second round's refit."""
