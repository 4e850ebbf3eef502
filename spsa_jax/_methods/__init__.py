"""The methods that are not in the paper."""
