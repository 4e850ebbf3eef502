"""Exploration sequences ξ, built from independent draws W."""

from __future__ import annotations

import inspect
from typing import Any

import jax
import jax.numpy as jnp

from spsa_jax._util import _checks, _random, _staging
from spsa_jax._util._types import PyTree, Scalar, node, static


@node
class _StagedSampler:
    samplers: dict[str, _staging.Staged]

    def __call__(self, key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        return self.samplers[f"{dtype}{shape}"](key)


@node
class _Sampler(_staging.Foreign):
    sampler: _random.Sampler = static()

    def __call__(self, key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        draw = jnp.asarray(self.sampler(key, shape, dtype))
        if draw.shape != shape:
            raise ValueError(
                f"`draw(key, shape, dtype)` must return the shape it is given, {shape}; "
                f"it returned {draw.shape}."
            )
        return draw.astype(dtype)

    def staged(self, params: PyTree) -> _StagedSampler:
        key = jax.eval_shape(_random.typed_key, _random.key_data(0))
        kinds = {f"{x.dtype}{x.shape}": (x.shape, x.dtype) for x in jax.tree.leaves(params)}
        stage = lambda kind: _staging.stage(lambda k: self(k, *kind), key, lift_literals=True)
        return _StagedSampler({name: stage(kind) for name, kind in kinds.items()})


@node
class _Law:
    """One of the named distributions."""

    name: str = static()


@node
class Exploration:
    """ξ[n] = W[n] if `scale` is None, else ξ[n] = scale · (W[n] − W[n−1])."""

    law: _Law | _Sampler | _StagedSampler
    scale: Scalar | None

    @property
    def distribution(self) -> str | _random.Sampler:
        """The name of W's distribution, or its sampler."""
        return self.law.name if isinstance(self.law, _Law) else self.law

    def fields(self) -> dict[str, Any]:
        """Return what a checkpoint compares."""
        return {"distribution": self.distribution, "scale": self.scale}

    def draw(self, key: jax.Array, index: Any, like: PyTree, probes: int) -> PyTree:
        """Return W[index], with a leading axis of length `probes`."""
        return _random.draw(self.distribution, key, index, like, probes)

    def combine(self, previous: PyTree, current: PyTree) -> PyTree:
        """Return ξ[n] from W[n−1] and W[n]. Several probes are consecutive terms of one chain."""
        if self.scale is None:
            return current

        def difference(before: jax.Array, now: jax.Array) -> jax.Array:
            if len(now) > 1:
                before = jnp.concatenate([before[-1:], now[:-1]])
            return jnp.asarray(self.scale, now.dtype) * (now - before)

        return jax.tree.map(difference, previous, current)

    def sample(self, key: jax.Array, step: Any, like: PyTree, probes: int) -> PyTree:
        """Return ξ[step + 1], for the step that leaves θ[step]."""
        return self.combine(
            self.draw(key, step, like, probes), self.draw(key, step + 1, like, probes)
        )


def iid(draw: str | _random.Sampler = "uniform") -> Exploration:
    """Independent exploration, ξ[n] = W[n].

    Args:
      draw: The law of each coordinate of W: "uniform" on [−1, 1], "rademacher" (±1) or "normal".
        Or a function `(key, shape, dtype) -> array` with zero mean, called for each leaf of the
        parameters, such as `jax.random.laplace`.
    """
    return Exploration(_distribution(draw), None)


def zigzag(draw: str | _random.Sampler = "uniform", scale: Scalar = 2**-0.5) -> Exploration:
    """Zig-zag exploration, ξ[n] = ς (W[n] − W[n−1]), assumption (A3ii) of Lauand and Meyn.

    The sum of the ξ telescopes, which cancels the term ξ Γ(θ*)/ε that dominates the variance of
    a one-observation estimate. It does nothing against noise in the observations.

    Args:
      draw: The law of W, as in `iid`.
      scale: ς. The default gives ξ the variance of W.
    """
    return Exploration(_distribution(draw), _checks.positive("scale", scale))


def _distribution(draw: Any) -> _Law | _Sampler:
    wanted = f"one of {list(_random.DISTRIBUTIONS)} or a function (key, shape, dtype) -> array"
    if callable(draw):
        try:
            inspect.signature(draw).bind("key", "shape", "dtype")
        except TypeError as error:
            raise TypeError(f"`draw` must be {wanted}: {error}.") from None
    elif not isinstance(draw, str) or draw not in _random.DISTRIBUTIONS:
        raise ValueError(f"`draw` must be {wanted}; got {draw!r}.")
    return _Sampler(draw) if callable(draw) else _Law(draw)
