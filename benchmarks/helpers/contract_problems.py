"""The seeded problems of the contract.

Every model has two square layers and a bias, so that one change fits all of them. A teacher of the
same form makes the targets, and its loss marks the end of the possible progress.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

# From 36 to 136 parameters: a few hundred steps make most of the possible progress.
LEAST_WIDTH, MOST_WIDTH = 4, 8
# The variances of the inputs differ by a factor of up to this, which conditions the problem.
MOST_CONDITION = 100
# A warm start is the teacher, off by this share of the size of each leaf.
WARM_ERROR = 0.2
# The bias does enough of the work that a method which leaves it at zero falls short.
BIAS_SIZE = 0.5
# Well below a warm start's error, so that a warm start has something left to learn.
TARGET_NOISE = 0.05
# With logits of unit size the labels would be close to random.
SHARPNESS = 3


class Kind(NamedTuple):
    """`model(params, inputs)`, `targets(teacher's outputs, rng)` and `losses(outputs, targets)`."""

    model: Callable[[Any, Any], Any]
    targets: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    losses: Callable[[Any, Any], jax.Array]
    batches: int = 256
    batch_size: int = 16

    def loss(self, params: Any, batch: Any) -> jax.Array:
        inputs, targets = batch
        return jnp.mean(self.losses(self.model(params, inputs), targets))


class Problem(NamedTuple):
    """A start, the teacher, and the inputs and targets of all batches."""

    start: Any
    teacher: Any
    batches: Any


def linear(params: Any, inputs: Any) -> Any:
    first, second = params["layers"]
    return inputs[..., 0, :] @ first + inputs[..., 1, :] @ second + params["bias"]


def network(params: Any, inputs: Any) -> Any:
    first, second = params["layers"]
    hidden = jnp.tanh(inputs.sum(axis=-2) @ first + params["bias"])
    return SHARPNESS * hidden @ second


def noisy_outputs(outputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(outputs, TARGET_NOISE)


def exact_outputs(outputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return outputs


def likeliest_labels(logits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.eye(logits.shape[-1])[logits.argmax(axis=-1)]


def sampled_labels(logits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return likeliest_labels(logits + rng.gumbel(size=logits.shape), rng)


def pseudo_huber(outputs: Any, targets: Any) -> jax.Array:
    return jnp.sqrt(1 + (outputs - targets) ** 2) - 1


def mistakes(logits: Any, labels: Any) -> jax.Array:
    of_label = jnp.sum(logits * labels, axis=-1)
    # Logits of NaN fail this comparison, and so count as mistakes.
    is_right = of_label >= logits.max(axis=-1)
    return jnp.where(is_right, 0.0, 1.0)


KINDS = {
    "regression": Kind(linear, noisy_outputs, optax.squared_error),
    "network": Kind(network, sampled_labels, optax.softmax_cross_entropy),
    "smooth": Kind(linear, exact_outputs, pseudo_huber, batches=1, batch_size=32),
    "ties": Kind(linear, likeliest_labels, mistakes),
}


def random_model(width: int, bias_size: float, rng: np.random.Generator) -> Any:
    layers = rng.normal(0, width**-0.5, (2, width, width))
    return {"layers": list(layers), "bias": rng.normal(0, bias_size, width)}


def problem(kind: Kind, width: int, is_warm: bool, rng: np.random.Generator) -> Problem:
    teacher = random_model(width, BIAS_SIZE, rng)
    if is_warm:
        error = random_model(width, BIAS_SIZE, rng)
        start = jax.tree.map(lambda x, e: x + WARM_ERROR * e, teacher, error)
    else:
        start = random_model(width, 0, rng)
    condition = MOST_CONDITION ** rng.random()
    variances = condition ** rng.random((2, width))
    variances /= 2 * variances.mean()
    inputs = rng.normal(0, np.sqrt(variances), (kind.batches, kind.batch_size, 2, width))
    targets = kind.targets(np.asarray(kind.model(teacher, inputs)), rng)
    return Problem(start, teacher, (inputs, targets))


def problems(kind_name: str, seed: int, count: int) -> Problem:
    """Stack `count` cold problems and then as many warm ones, all of one drawn width."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind_name)])
    width = rng.integers(LEAST_WIDTH, MOST_WIDTH, endpoint=True)
    are_warm = np.repeat([False, True], count)
    drawn = [problem(KINDS[kind_name], width, is_warm, rng) for is_warm in are_warm]
    return jax.tree.map(lambda *leaves: np.float32(leaves), *drawn)
