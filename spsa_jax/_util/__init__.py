"""Trees, checks, bounds, random numbers and tracing."""
