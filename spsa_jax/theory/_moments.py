"""Expectations of the update direction f(θ, ξ) over the exploration, under one rule."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from spsa_jax.theory import _baseline
from spsa_jax.theory._field import Field
from spsa_jax.theory._integration import Rule, telescopes

# Rows per compiled call. One shape for every rule means one compilation, and bounded memory.
CHUNK = 2048


class Moments:
    """Expectations of f under one rule, in NumPy, a chunk of rows at a time, which `bar` counts."""

    def __init__(self, field: Field, rule: Rule, bar: Any) -> None:
        self._bar = bar
        self.field = jax.device_put(field)
        self.rule = rule
        self._probes = int(field.probes)
        self._telescopes = telescopes(field.estimator.exploration)
        self._center_errors = [(float(error), weight) for error, weight in field.center_errors()]
        padding = -len(rule.xi) % CHUNK
        xi = np.pad(np.asarray(rule.xi), ((0, padding), (0, 0)), mode="edge")
        self._chunks = [jax.device_put(chunk) for chunk in xi.reshape(-1, CHUNK, xi.shape[1])]
        self._chunk_weights = np.pad(rule.weights, (0, padding)).reshape(-1, CHUNK)

    def gain(self, theta: np.ndarray) -> float:
        """Return ε(θ), the length over which the mean field is smooth."""
        _, gain = self.field.value_and_gain(theta)
        return float(gain)

    def mean(self, theta: np.ndarray) -> np.ndarray:
        """Return f̄(θ)."""
        self._check_floor(theta)
        total = np.zeros_like(theta)
        for error, weight in self._center_errors:
            chunks = self._by_chunk(self.field.directions, theta, error, with_level=False)
            total += weight * sum(map(np.matmul, self._chunk_weights, chunks))
        return total

    def jacobian(self, theta: np.ndarray, width: float) -> np.ndarray:
        """Return ∂f̄(θ), by fourth-order central differences.

        Probing smooths f̄ over the length ε even where Γ jumps. Differentiating Γ itself would
        miss the jumps, and would shut out the objectives that have no derivative in JAX.
        """

        def slope(offset: np.ndarray) -> np.ndarray:
            return (self.mean(theta + offset) - self.mean(theta - offset)) / (2 * offset.sum())

        offsets = width * np.eye(len(theta))
        columns = [(4 * slope(offset) - slope(2 * offset)) / 3 for offset in offsets]
        return np.stack(columns, axis=1)

    def long_run_covariance(self, theta: np.ndarray) -> np.ndarray:
        """Return Σ_CLT, the sum over all lags of the covariance of one step's f at θ."""
        field = self.field
        if field.baseline is not None:
            weights = list(map(float, field.estimator.exploration.weights))
            rises, noise = self._by_row(field.rises, theta, 0.0), float(field.noise_std)
            settings = weights, float(field.baseline), self._probes
            scaled = _baseline.long_run_covariance(self.rule, rises, noise, *settings)
            return scaled / self.gain(theta) ** 2
        directions = self._directions(theta, with_level=not self._telescopes)
        # The probes of all steps form one sequence, of which each step averages `probes` terms.
        covariance: Any = sum(self.rule.autocovariances(directions)) / self._probes
        if self.field.noise_std > 0:
            covariance = sum(self._observation_noise_terms(theta), covariance)
        if self.field.noisy_gain:
            covariance = sum(self._gain_noise_terms(theta), covariance)
        return (covariance + covariance.T) / 2

    def lagged_covariances(self, theta: np.ndarray) -> np.ndarray:
        """Return R[l] = Cov(f[n + l], f[n]) for the steps l = 1, 2, … that share draws.

        They matter for the level Γ(θ), so there are none if a baseline takes that away.
        """
        rule, probes = self.rule, self._probes
        lags = rule.lags if self.field.baseline is None else range(0)
        covariances = np.zeros((-(-len(lags) // probes), len(theta), len(theta)))
        if lags:
            directions = self._directions(theta, with_level=True)
            centered = directions - rule.weights @ directions
            apart = probes * np.arange(1, len(covariances) + 1)[:, None, None]
            for lag in lags:
                pairs = np.maximum(probes - abs(lag - apart), 0)
                covariances += pairs / probes**2 * rule.lagged_moment(centered, centered, lag)
        return covariances

    def step_drift(self, theta: np.ndarray, last_cov: np.ndarray, width: float) -> np.ndarray:
        """Return what steps of size α add to the mean of f near the root θ, divided by α.

        Iterates scattered with covariance α · `last_cov` feel the curvature of f̄. Under a filter,
        θ[n] also depends on draws that later probes reuse, which adds E[∂f(ξ[n+k]) f(ξ[n])].
        """
        rule = self.rule
        is_correlated = rule.terms > 1
        if is_correlated and self.field.baseline is not None:
            return np.full_like(theta, np.nan)
        here = self._directions(theta, with_level=is_correlated)
        drift = np.zeros_like(theta)
        variances, axes = np.linalg.eigh(last_cov)
        for variance, axis in zip(variances, axes.T, strict=True):
            ahead = self._directions(theta + width * axis, with_level=is_correlated)
            behind = self._directions(theta - width * axis, with_level=is_correlated)
            drift += variance / 2 * rule.weights @ (ahead - 2 * here + behind) / width**2
            slopes = (ahead - behind) / (2 * width)
            for lag in rule.lags:
                # So many pairs of probes this far apart span two steps.
                pairs = min(lag, self._probes)
                coupling = rule.lagged_moment(slopes, here @ axis, lag)
                drift += pairs * coupling / self._probes**2
        return drift

    def _observation_noise_terms(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Yield what the noise in each of a probe's observations adds to Σ_CLT."""
        for error, weight in self._center_errors:
            responses = self._by_row(self.field.noise_responses, theta, error)
            for response in responses.swapaxes(0, 1):
                yield weight * self.rule.second_moment(response) / self._probes

    def _gain_noise_terms(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Yield what noise in the gain adds to Σ_CLT. It is new at each step, so none cancels."""
        averaged = self._directions(theta, with_level=True)
        for error, weight in self._center_errors:
            effect = self._by_row(self.field.directions, theta, error, with_level=True) - averaged
            by_lag = self.rule.autocovariances(effect)
            # A step holds `probes − lag` pairs of probes at each lag.
            over_pairs = sum(max(self._probes - lag, 0) * cov for lag, cov in enumerate(by_lag))
            mean_effect = self.rule.weights @ effect
            yield weight * (over_pairs / self._probes**2 + np.outer(mean_effect, mean_effect))

    def _check_floor(self, theta: np.ndarray) -> None:
        floor = self.field.estimator.gain.value_floor()
        if floor is None:
            return
        value, _ = self.field.value_and_gain(theta)
        lowest = float(value) + min(error for error, _ in self._center_errors)
        if lowest < float(floor):
            raise ValueError(
                f"The `floor` of `objective_gain` is {float(floor):g}, but an observation can be "
                f"{lowest:g}. Lower `floor` until it bounds every observation, noise included."
            )

    def _directions(self, theta: np.ndarray, *, with_level: bool) -> Any:
        """Return f(θ, ξ) for each row, averaged over the noise in the gain."""
        return sum(
            weight * self._by_row(self.field.directions, theta, error, with_level=with_level)
            for error, weight in self._center_errors
        )

    def _by_chunk(
        self, function: Callable[..., jax.Array], theta: np.ndarray, error: float, **options: bool
    ) -> Iterator[np.ndarray]:
        """Apply a method of the field to each chunk of ξ."""
        for chunk in self._chunks:
            self._bar.update(CHUNK)
            yield np.asarray(function(theta, chunk, error, **options))

    def _by_row(
        self, function: Callable[..., jax.Array], theta: np.ndarray, error: float, **options: bool
    ) -> np.ndarray:
        """Apply a method of the field to every ξ of the rule."""
        padded = np.concatenate(list(self._by_chunk(function, theta, error, **options)))
        return padded[: len(self.rule.xi)]
