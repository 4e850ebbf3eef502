"""The problems, contenders and tables that the benchmarks share."""
