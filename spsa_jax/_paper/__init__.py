"""The method of Lauand and Meyn: explorations, gains, estimators, descent and averaging."""
