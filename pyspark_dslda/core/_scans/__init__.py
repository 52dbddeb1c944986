"""How a fit reads rows: passes, the runners that run them, shards and folds."""
