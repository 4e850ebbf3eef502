"""`tracking`, one-observation SPSA that sets its own gain and step on a running system."""
