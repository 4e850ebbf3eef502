"""Fine-tune pretrained models: `python -m benchmarks.finetune [section ...]`.

all-MiniLM-L6-v2 learns which of six classes a gloss of WordNet belongs to. Its layers are trained,
with 10.6 million parameters, and its embeddings are frozen. Each step has a new batch of 16.
The tables are on nouns. The constants of `calibrated` were chosen on verbs, and one on nouns.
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
from benchmarks import pretrained
from benchmarks.helpers import texts
from benchmarks.helpers.report import header, main, row
from benchmarks.pretrained import Weights

EVALUATIONS = (600, 1200, 2400)
BATCH, HELD_OUT = 16, 1024
SEEDS, PILOT_SEED = range(3), 100
RATES, GAINS = (1e-5, 2e-5, 4e-5, 8e-5), (1e-3, 4e-3)
# The best rate and gain in `pilot`.
TUNED = 4e-5, 4e-3
# distilgpt2 gets batches of 4 × 32 tokens.
MANUAL_EVALUATIONS = (550, 1100, 2200)
MANUAL_ROWS, MANUAL_LENGTH, MANUAL_HELD_OUT = 4, 32, 64

Budgets = tuple[int, ...]


class Task(NamedTuple):
    """`loss(weights, batch)`, `draw(rng) -> batch`, and which weights are trained."""

    start: Weights
    loss: Callable[[Weights, Any], jax.Array]
    draw: Callable[[np.random.Generator], Any]
    held_out: list[Any]
    mask: dict[str, bool]


class Contender(NamedTuple):
    """`optimizer(seed, mask)`, and the evaluations that its step costs."""

    optimizer: Callable[[int, Any], Any]
    evaluations: int
    backpropagates: bool = False


@functools.cache
def gloss_task(part: str) -> Task:
    start, data = pretrained.weights(pretrained.MINILM), texts.glosses(part)
    anchors = texts.anchors(start, list(texts.CLASSES[part]))
    return Task(
        start,
        loss=lambda weights, batch: texts.class_loss(weights, anchors, batch),
        draw=lambda rng: data.rows(rng.integers(HELD_OUT, len(data.labels), BATCH)),
        held_out=[data.rows(rows) for rows in np.arange(HELD_OUT).reshape(8, -1)],
        mask={name: name.startswith("encoder.") for name in start},
    )


def manual_task() -> Task:
    start, rows = pretrained.weights(pretrained.DISTILGPT2), texts.manual(MANUAL_LENGTH + 1)
    return Task(
        start,
        loss=lambda weights, batch: texts.next_token_loss(weights, batch),
        draw=lambda rng: rows[rng.integers(MANUAL_HELD_OUT, len(rows), MANUAL_ROWS)],
        held_out=np.split(rows[:MANUAL_HELD_OUT], 8),
        mask=dict.fromkeys(start, True),
    )


def adam(seed: int, mask: Any) -> Any:
    frozen = {name: not is_trained for name, is_trained in mask.items()}
    return optax.selective_transform(optax.adam(1e-4), freeze_mask=frozen)


CALIBRATED = Contender(
    lambda seed, mask: sj.spsa(method=sj.calibrated(), key=seed, mask=mask),
    sj.calibrated().points_per_step,
)
ADAM = Contender(adam, CALIBRATED.evaluations, backpropagates=True)


def two_point(rate: float, gain: float) -> Contender:
    estimator = sj.two_point(sj.iid("rademacher", rank=1), gain)
    return Contender(lambda seed, mask: sj.spsa(rate, estimator, seed, mask), 2)


def held_out_loss(task: Task, weights: Weights) -> float:
    return float(np.mean([jax.jit(task.loss)(weights, batch) for batch in task.held_out]))


def train(task: Task, contender: Contender, seed: int, budgets: Budgets) -> list[float]:
    """Return the held-out loss after the last whole step within each budget of evaluations."""
    tx = contender.optimizer(seed, task.mask)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(weights: Weights, state: Any, batch: Any) -> Any:
        grads = jax.grad(task.loss)(weights, batch) if contender.backpropagates else None
        updates, state = tx.update(grads, state, weights, value_fn=task.loss, batch=batch)
        return optax.apply_updates(weights, updates), state

    weights = jax.tree.map(jnp.copy, task.start)
    state, rng, losses = tx.init(weights), np.random.default_rng(seed), []
    steps = [budget // contender.evaluations for budget in (0, *budgets)]
    for taken, wanted in itertools.pairwise(steps):
        for _ in range(wanted - taken):
            weights, state = step(weights, state, task.draw(rng))
        losses.append(held_out_loss(task, weights))
    return losses


def pilot() -> None:
    """MiniLM's held-out loss with `two_point` and `rank=1`, on a seed of its own."""
    header("Rate", "Gain", *(f"{count:,} evaluations" for count in EVALUATIONS))
    for gain, rate in itertools.product(GAINS, RATES):
        row(rate, gain, *train(gloss_task("noun"), two_point(rate, gain), PILOT_SEED, EVALUATIONS))


def compare(task: Task, contenders: dict[str, Contender], budgets: Budgets, seeds: range) -> None:
    start = held_out_loss(task, task.start)
    header(f"From {start:.3f}", "Seed", *(f"{count:,} evaluations" for count in budgets))
    for (name, contender), seed in itertools.product(contenders.items(), seeds):
        row(name, seed, *(f"{loss:.3f}" for loss in train(task, contender, seed, budgets)))


def minilm() -> None:
    """MiniLM's held-out loss. Adam takes one step for each of `calibrated`, on the same batch."""
    contenders = {"`calibrated()`": CALIBRATED, "`two_point`": two_point(*TUNED), "Adam": ADAM}
    compare(gloss_task("noun"), contenders, EVALUATIONS, SEEDS)


def distilgpt2() -> None:
    """distilgpt2's held-out loss on Python's manual, with all its weights trained."""
    contenders = {"`calibrated()`": CALIBRATED, "Adam": ADAM}
    compare(manual_task(), contenders, MANUAL_EVALUATIONS, range(1))


if __name__ == "__main__":
    main(__doc__, pilot, minilm, distilgpt2)
