"""Predictions of how an estimator will do, computed before it is run.

The recursion θ[n+1] = θ[n] + α[n+1] f(θ[n], ξ[n+1]) has the step size α, the exploration ξ, and the
update direction f, which is minus the gradient estimate. It follows the mean field
f̄(θ) = E f(θ, ξ) to its root `θ*`. Lauand and Meyn (arXiv:2509.04424) show that the mean of N
iterates has `N·Cov → A*⁻¹ Σ_CLT A*⁻ᵀ`, where `A*` is the Jacobian of f̄ at the root and Σ_CLT is the
long-run covariance of f there.

This module covers `one_point`, with or without a baseline, and `two_point`. They may have `iid`,
`zigzag` or `moving_average` exploration, any number of probes, and any gain that does not change
with the step. It computes in float64, whatever JAX's x64 flag says, and returns NumPy arrays.
"""

from spsa_jax.theory._mean_field import mean_field, target_bias
from spsa_jax.theory._predict import Prediction, predict

__all__ = ["Prediction", "mean_field", "predict", "target_bias"]
