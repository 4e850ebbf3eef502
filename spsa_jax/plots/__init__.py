"""Plots of results, with matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes. Call it again with the same
`ax` and another `label` to compare. Failed runs are marked and counted, never dropped, and rank
as +∞ in every median and band.
"""

from spsa_jax.plots._parameters import parameters
from spsa_jax.plots._predictions import spectrum, variance
from spsa_jax.plots._runs import convergence, paths
from spsa_jax.plots._sweeps import sweep_heatmap, sweep_lines

__all__ = [
    "convergence",
    "parameters",
    "paths",
    "spectrum",
    "sweep_heatmap",
    "sweep_lines",
    "variance",
]
