"""The checkpoint file, how a run is recognised, and migrations."""
