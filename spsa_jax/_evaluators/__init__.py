"""The ways in which the points of a step meet the objective."""
