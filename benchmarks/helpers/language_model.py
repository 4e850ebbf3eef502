"""A Flax transformer that predicts the next token, and a training step for each contender."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import spsa_jax as sj
from benchmarks import pretrained
from benchmarks.helpers import texts

HEAD_WIDTH = 64
RATE, MEZO_GAIN = 1e-4, 1e-3


class Transformer(nn.Module):
    """A decoder with 16 leaves in each layer, and 6 more."""

    width: int
    layers: int
    vocabulary: int = 1000
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        types = {"dtype": self.dtype, "param_dtype": self.dtype}
        length = tokens.shape[1]
        x = nn.Embed(self.vocabulary, self.width, **types)(tokens)
        x += nn.Embed(length, self.width, **types)(jnp.arange(length))
        for _ in range(self.layers):
            attention = nn.MultiHeadAttention(self.width // HEAD_WIDTH, **types)
            x += attention(nn.LayerNorm(**types)(x), mask=nn.make_causal_mask(tokens))
            hidden = nn.Dense(4 * self.width, **types)(nn.LayerNorm(**types)(x))
            x += nn.Dense(self.width, **types)(nn.gelu(hidden))
        return nn.Dense(self.vocabulary, **types)(nn.LayerNorm(**types)(x))


@dataclasses.dataclass(frozen=True)
class Task:
    """A model and the shape of its batches."""

    model: Transformer
    batch: tuple[int, int] = (4, 64)

    def tokens(self, key: jax.Array) -> jax.Array:
        """Return a batch with one token more in each row, the last being only a target."""
        return jax.random.randint(key, (self.batch[0], self.batch[1] + 1), 0, self.model.vocabulary)

    def start(self, key: jax.Array) -> Any:
        return self.model.init(key, jnp.zeros(self.batch, int))

    def loss(self, params: Any, tokens: jax.Array) -> jax.Array:
        logits = self.model.apply(params, tokens[:, :-1]).astype(jnp.float32)
        return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()


class Distilgpt2(Task):
    """The pretrained model, whose tied embedding is nearly half of its weights."""

    def __init__(self) -> None:
        super().__init__(Transformer(768, 6, 50_257))

    def start(self, key: jax.Array) -> Any:
        return pretrained.weights(pretrained.DISTILGPT2)

    def loss(self, params: Any, tokens: jax.Array) -> jax.Array:
        return texts.next_token_loss(params, tokens)


class Contender(NamedTuple):
    """`init(params) -> state`, and `step(params, state, tokens) -> (params, state)`."""

    init: Callable[..., Any]
    step: Callable[..., Any]
    evaluations: int = 1


def forward(task: Task) -> Contender:
    """The loss alone."""
    return Contender(lambda _: jnp.zeros(()), lambda p, _, tokens: (p, task.loss(p, tokens)))


def with_optax(task: Task, tx: Any, evaluations: int = 1, backpropagate: bool = False) -> Contender:
    """An optax optimizer, given the loss or its gradient."""

    def step(params: Any, state: Any, tokens: jax.Array) -> Any:
        grads = jax.grad(task.loss)(params, tokens) if backpropagate else None
        updates, state = tx.update(grads, state, params, value_fn=task.loss, tokens=tokens)
        return optax.apply_updates(params, updates), state

    return Contender(tx.init, step, evaluations)


def mezo(task: Task) -> Contender:
    """MeZO (Malladi et al., arXiv:2305.17333): perturb in place, and redraw from the key."""

    def step(params: Any, key: jax.Array, tokens: jax.Array) -> Any:
        key, subkey = jax.random.split(key)
        keys = optax.tree.split_key_like(subkey, params)

        def shifted(params: Any, by: Any) -> Any:
            def shift(x, key):
                return x + by * jax.random.normal(key, x.shape, x.dtype)

            return jax.tree.map(shift, params, keys)

        plus = task.loss(params := shifted(params, MEZO_GAIN), tokens)
        minus = task.loss(params := shifted(params, -2 * MEZO_GAIN), tokens)
        return shifted(params, MEZO_GAIN - RATE * (plus - minus) / (2 * MEZO_GAIN)), key

    return Contender(lambda _: jax.random.key(0), step, evaluations=2)


class KeepLowest(sj.Wrapper):
    """The manual's wrapper."""

    def init(self, params: Any) -> Any:
        return jnp.inf

    def update(self, center: Any, query: Any, values: jax.Array) -> Any:
        move, state = super().update(center, query, values)
        return move, state._replace(own=jnp.minimum(state.own, values.min()))


def contenders(task: Task) -> dict[str, Callable[[], Contender]]:
    """Return a function that makes each contender. The first two are the yardsticks."""

    def two_point(probes: int = 1, **draws: int) -> Contender:
        estimator = sj.two_point(sj.iid("rademacher", **draws), MEZO_GAIN, probes)
        return with_optax(task, sj.spsa(RATE, estimator), 2 * probes)

    def of_method(method: sj.Method) -> Contender:
        return with_optax(task, sj.spsa(method=method), method.points_per_step)

    return {
        "Forward pass": lambda: forward(task),
        "Adam with backpropagation": lambda: with_optax(task, optax.adam(RATE), backpropagate=True),
        "`spsa(rate)`": lambda: with_optax(task, sj.spsa(RATE)),
        "`calibrated()`": lambda: of_method(sj.calibrated()),
        "`calibrated()`, wrapped": lambda: of_method(KeepLowest(sj.calibrated())),
        "`two_point`, `rank=1`": lambda: two_point(rank=1),
        "MeZO": lambda: mezo(task),
        "`two_point`, `rank=1`, 4 probes": lambda: two_point(4, rank=1),
        "`two_point`, `bits=1`": lambda: two_point(bits=1),
        "`two_point`, full draws": two_point,
        "`estimate_gradient`, Adam": lambda: with_optax(
            task, optax.chain(sj.estimate_gradient(), optax.adam(RATE))
        ),
        "`auto(probes=2)`": lambda: of_method(sj.auto(probes=2)),
    }
