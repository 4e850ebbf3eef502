"""`calibrated`, SPSA that sets its own gain and step."""
