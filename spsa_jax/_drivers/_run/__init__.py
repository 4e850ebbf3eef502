"""`run` and `sweep`: compiled loops on any hardware."""
