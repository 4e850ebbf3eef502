"""Trace the user's functions, and know them by what they compute or reach."""
