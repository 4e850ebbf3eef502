"""`run` and `sweep`."""
