"""The front ends, which loop over the steps of any method."""
