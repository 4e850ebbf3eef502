"""Plots of results, with matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes. To compare results, call it
again with the same `ax` and another `label`. Failed runs are marked and counted, never dropped, and
they rank as +∞ in every median and band.
"""

from spsa_jax.plots._adaptation import adaptation
from spsa_jax.plots._convergence import convergence
from spsa_jax.plots._parameters import parameters
from spsa_jax.plots._paths import paths
from spsa_jax.plots._spectrum import spectrum
from spsa_jax.plots._sweeps import sweep_heatmap, sweep_lines
from spsa_jax.plots._variance import variance

__all__ = [
    "adaptation",
    "convergence",
    "parameters",
    "paths",
    "spectrum",
    "sweep_heatmap",
    "sweep_lines",
    "variance",
]
