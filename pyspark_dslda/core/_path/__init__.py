"""The path: forward selection on exact pooled moments, with its size and ridge chosen by folds."""
