"""`calibrated()` against a tuned `two_point` on small tasks: `python -m benchmarks.untuned`.

`two_point` gets the best of 45 rates and gains for each task, on seeds that are not reported. The
constants of `calibrated` were chosen on other tasks, but these were watched, and Pendulum decided
four of them. The policies need the extra `policies`.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spsa_jax as sj
from benchmarks import digits
from benchmarks.helpers.report import header, main, row

RATES, GAINS = np.logspace(-4, 0, 9), (0.003, 0.03, 0.1, 0.3, 1)
SEEDS, PILOT_SEEDS = range(32), range(100, 103)
BATCH, TEST_EPISODES = 64, 64
CALIBRATED = sj.calibrated()


class Task(NamedTuple):
    """`start(key)`, `loss(params, key of the batch)`, and `score(params)` on held-out data."""

    start: Callable[[jax.Array], Any]
    loss: Callable[[Any, jax.Array], jax.Array]
    score: Callable[[Any], jax.Array]
    evaluations: int
    # Returns are far larger than the other losses, so their rates are smaller.
    rate_unit: float = 1.0


def on_digits(start: Any, loss: Any, evaluations: int, batch: int | None = BATCH) -> Task:
    training, held_out = jax.device_put(digits.split(0))

    def on_batch(params: Any, key: jax.Array) -> jax.Array:
        if batch is None:
            return loss(params, training)
        chosen = jax.random.randint(key, (batch,), 0, len(training[1]))
        return loss(params, jax.tree.map(lambda x: x[chosen], training))

    return Task(start, on_batch, lambda params: loss(params, held_out), evaluations)


def softmax_loss(weights: jax.Array, batch: Any) -> jax.Array:
    images, labels = batch
    return optax.softmax_cross_entropy_with_integer_labels(images @ weights, labels).mean()


def autoencoder(key: jax.Array) -> Any:
    first, second = jax.random.split(key)
    weights = jax.nn.initializers.lecun_normal()
    return weights(first, (64, 8)), weights(second, (8, 64))


def reconstruction_loss(params: Any, batch: Any) -> jax.Array:
    (encoder, decoder), (images, _) = params, batch
    return jnp.mean(jnp.sum((jnp.tanh(images @ encoder) @ decoder - images) ** 2, axis=1))


def scores(task: Task, tx: Any, points: int, budgets: int, seed: jax.Array) -> jax.Array:
    """Return the score after each of so many budgets of evaluations."""
    start_key, batch_key = jax.random.split(jax.random.key(seed))

    def step(carry: Any, key: jax.Array) -> Any:
        params, state = carry
        updates, state = tx.update(None, state, params, value_fn=lambda p: task.loss(p, key))
        return (optax.apply_updates(params, updates), state), None

    def stretch(carry: Any, keys: jax.Array) -> Any:
        carry, _ = jax.lax.scan(step, carry, keys)
        return carry, task.score(carry[0])

    params = task.start(start_key)
    keys = jax.random.split(batch_key, (budgets, task.evaluations // points))
    return jax.lax.scan(stretch, (params, tx.init(params)), keys)[1]


def tuned(task: Task) -> tuple[tuple[float, float], np.ndarray]:
    """Return the best rate and gain of `two_point`, and each seed's score with them."""

    @jax.jit
    @jax.vmap
    def run(rate: jax.Array, gain: jax.Array, seed: jax.Array) -> jax.Array:
        tx = sj.spsa(rate, sj.two_point(sj.iid("rademacher", bits=1), gain), seed)
        return scores(task, tx, 2, 1, seed)[0]

    def with_seeds(settings: list[Any], seeds: range) -> np.ndarray:
        columns = zip(*((*setting, seed) for setting in settings for seed in seeds), strict=True)
        return np.reshape(run(*map(np.array, columns)), (len(settings), -1))

    grid = list(itertools.product(task.rate_unit * RATES, GAINS))
    best = grid[np.nanargmin(with_seeds(grid, PILOT_SEEDS).mean(axis=1))]
    return best, with_seeds([best], SEEDS)[0]


def untuned(task: Task, method: sj.Method) -> np.ndarray:
    """Return each seed's score after the task's evaluations, and after twice as many."""

    def run(seed: jax.Array) -> jax.Array:
        return scores(task, sj.spsa(method=method, key=seed), method.points_per_step, 2, seed)

    return np.asarray(jax.jit(jax.vmap(run))(np.array(SEEDS))).T


def table(tasks: dict[str, Task]) -> None:
    columns = "`two_point`, N", "`calibrated()`, N", "`calibrated()`, 2N"
    header("Task", "N", "Rate, gain", *columns)
    for name, task in tasks.items():
        (rate, gain), baseline = tuned(task)
        results = baseline, *untuned(task, CALIBRATED)
        cells = [f"{x.mean():.3g} ± {x.std(ddof=1) / len(x) ** 0.5:.2g}" for x in results]
        row(name, f"{task.evaluations:,}", f"{rate:.1g}, {gain:g}", *cells)


def supervised() -> None:
    """The held-out loss on handwritten digits: the mean of 32 seeds, and its standard error."""
    error_rate = functools.partial(on_digits, digits.start, digits.error_rate, 10_000)

    def zeros(key):
        return jnp.zeros((64, 10))

    table(
        {
            "Error rate, batches of 64": error_rate(),
            "Error rate, all images": error_rate(batch=None),
            "Softmax regression from zeros": on_digits(zeros, softmax_loss, 10_000),
            "Autoencoder": on_digits(autoencoder, reconstruction_loss, 10_000),
        }
    )


def control() -> None:
    """Minus the held-out return of a policy: the mean of 32 seeds, and its standard error."""
    from benchmarks import policies

    def task(name: str, evaluations: int) -> Task:
        start, loss = policies.task(name)
        tests = jax.random.split(jax.random.key(1000), TEST_EPISODES)

        def score(policy):
            return jax.vmap(loss, (None, 0))(policy, tests).mean()

        return Task(start, loss, score, evaluations, rate_unit=0.01)

    budgets = {"CartPole-v1": 512, "Acrobot-v1": 1024, "Pendulum-v1": 4096}
    table({name: task(name, evaluations) for name, evaluations in budgets.items()})


if __name__ == "__main__":
    main(__doc__, supervised, control)
