"""Inputs on which an optimizer may wreck a model or stall: `python -m benchmarks.safety`.

The optimizer is `calibrated()` unless a row names another. The digits network is a 64-32-10 ReLU
network on scikit-learn's copy of the UCI handwritten digits (E. Alpaydin and C. Kaynak), with a new
batch of 64 in each step. Each seed has its own start, batches and probes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import spsa_jax as sj
from benchmarks.helpers.report import header, main, row

CALIBRATED = sj.calibrated()
SEEDS = 8
BATCH, HIDDEN, FEATURES = 64, 32, 20
EVALUATIONS = 22_000
# A run that closes all but this share of its loss has learned.
LEFT_OVER = 0.05
# Two mean losses within this factor are alike: a fault makes them differ threefold or more.
ALIKE = 1.5
# Three standard errors of an accuracy of 98% on the 1347 training images, in points.
NOISE = 1.1
# About three standard errors of an accuracy of 90% on the 450 held-out images, in points.
HELD_OUT_NOISE = 4


class Row(NamedTuple):
    case: str
    wanted: str
    measured: str
    is_met: bool


def calibrated(seed: Any, mask: Any = None) -> Any:
    return sj.spsa(method=CALIBRATED, key=seed, mask=mask)


def two_point(rate: float, gain: float) -> Callable:
    return lambda seed: sj.spsa(rate, sj.two_point(sj.iid(), gain, probes=5), seed)


def train(make: Callable, loss: Callable, params: Any, steps: Any, seed: Any) -> Any:
    """Return the parameters after so many steps of `make(seed)` on `loss(params, key, step)`."""
    tx = make(seed)
    batches_key = jax.random.fold_in(jax.random.key(seed), 1)

    def step(count: jax.Array, carry: Any) -> Any:
        params, state = carry
        key = jax.random.fold_in(batches_key, count)
        updates, state = tx.update(None, state, params, value_fn=lambda p: loss(p, key, count))
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (params, tx.init(params)))[0]


def over_seeds(run: Callable, seeds: int) -> Callable[..., np.ndarray]:
    """Turn `run(seed, *settings)` into a function of the settings that compiles once."""
    compiled = jax.jit(run)
    return lambda *settings: np.array([compiled(seed, *settings) for seed in range(seeds)])


def spread(values: np.ndarray, unit: str = "") -> str:
    return f"{values.mean():.3g}{unit} ({values.min():.3g} to {values.max():.3g})"


@functools.cache
def digits() -> tuple[Any, Any]:
    """Return the training set and the held-out quarter, with pixels from 0 to 1."""
    images, labels = load_digits(return_X_y=True)
    images = np.float32(images / 16)
    parts = train_test_split(images, labels, stratify=labels, random_state=0)
    return tuple(parts[::2]), tuple(parts[1::2])


def new_network(seed: Any) -> Any:
    weights = jax.nn.initializers.lecun_normal()
    first, second = jax.random.split(jax.random.fold_in(jax.random.key(seed), 2))
    return {
        "hidden": {"w": weights(first, (64, HIDDEN)), "b": jnp.zeros(HIDDEN)},
        "output": {"w": weights(second, (HIDDEN, 10)), "b": jnp.zeros(10)},
    }


def logits(params: Any, images: Any) -> jax.Array:
    hidden = jax.nn.relu(images @ params["hidden"]["w"] + params["hidden"]["b"])
    return hidden @ params["output"]["w"] + params["output"]["b"]


def error_rate(params: Any, data: Any) -> jax.Array:
    images, labels = data
    return jnp.mean(jnp.argmax(logits(params, images), axis=1) != labels)


def cross_entropy(params: Any, data: Any) -> jax.Array:
    images, labels = data
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, images), labels).mean()


def accuracy(params: Any, data: Any) -> jax.Array:
    return 100 * (1 - error_rate(params, data))


def on_batches(loss: Callable, data: Any) -> Callable:
    def on_batch(params: Any, key: jax.Array, count: Any) -> jax.Array:
        chosen = jax.random.randint(key, (BATCH,), 0, len(data[1]))
        return loss(params, jax.tree.map(lambda x: jnp.asarray(x)[chosen], data))

    return on_batch


@jax.jit
def trained_by_adam(seed: int, percent: float) -> Any:
    """Return the first iterate that gets so many of the training images right."""
    training, _ = digits()
    tx = optax.adam(1e-2)

    def step(carry: Any) -> Any:
        params, state = carry
        updates, state = tx.update(jax.grad(cross_entropy)(params, training), state)
        return optax.apply_updates(params, updates), state

    def falls_short(carry: Any) -> jax.Array:
        return accuracy(carry[0], training) < percent

    params = new_network(seed)
    return jax.lax.while_loop(falls_short, step, (params, tx.init(params)))[0]


def bad_batches(seeds: int = SEEDS) -> Iterator[Row]:
    """Linear regression in 20 parameters, with 300 batches that are of use."""
    first_error, useful = 1.86, 300
    answer = np.full(FEATURES, np.sqrt(first_error / FEATURES), np.float32)

    def run(seed: int, value: float, share: float, at_first: int) -> jax.Array:
        def loss(params: jax.Array, key: jax.Array, count: jax.Array) -> jax.Array:
            inputs_key, lot_key = jax.random.split(key)
            inputs = jax.random.normal(inputs_key, (16, FEATURES))
            is_bad = jax.random.bernoulli(lot_key, share) | (count < at_first)
            return jnp.where(is_bad, value, jnp.mean((inputs @ (params - answer)) ** 2))

        steps = at_first + jnp.int32(useful / (1 - share))
        params = train(calibrated, loss, jnp.zeros(FEATURES), steps, seed)
        return jnp.sum((params - answer) ** 2)

    errors_of = over_seeds(run, seeds)
    cases = {
        "98% of batches are empty": (0.0, 0.98, 0),
        "the first 5000 batches are empty": (0.0, 0.0, 5000),
        "80% of batches give NaN": (np.nan, 0.8, 0),
    }
    allowed = LEFT_OVER * first_error
    for case, settings in cases.items():
        errors = errors_of(*settings)
        wanted = f"From an error of {first_error}, each below {allowed:.2g}"
        yield Row(f"Regression: {case}", wanted, spread(errors), errors.max() < allowed)


def rare_rewards(seeds: int = SEEDS) -> Iterator[Row]:
    """A linear policy at 45° to the right one, which is thus right 75% of the time."""
    choices, steps, least = 12, 5000, 82
    # With 20 features rewards soon become common, and with 100 even `two_point` hardly learns.
    features = 60
    right = np.full(features, features**-0.5, np.float32)
    across = right * np.resize([1, -1], features)
    start = jnp.float32(right + across) / np.sqrt(2)

    def loss(params: jax.Array, key: jax.Array, count: jax.Array) -> jax.Array:
        states = jax.random.normal(key, (choices, features))
        are_right = (states @ params > 0) == (states @ right > 0)
        return -jnp.float32(are_right.all())

    def percent_right(make: Callable) -> np.ndarray:
        def run(seed: int) -> jax.Array:
            params = train(make, loss, start, steps, seed)
            angle = jnp.arccos(params @ right / jnp.linalg.norm(params))
            return 100 * (1 - angle / np.pi)

        return over_seeds(run, seeds)()

    found, tuned = percent_right(calibrated), percent_right(two_point(0.003, 0.05))
    yield Row(
        f"A policy is rewarded only if all {choices} choices are right",
        f"From 75% right to {least}%, and none worse. Tuned `two_point`: {spread(tuned, '%')}",
        spread(found, "%"),
        found.mean() >= least and found.min() >= 75,
    )


def good_starts(seeds: int = SEEDS) -> Iterator[Row]:
    """The digits network after Adam, tuned on its error rate."""
    training, _ = digits()

    def run(seed: int, percent: float, bias: float, steps: int) -> jax.Array:
        start = trained_by_adam(seed, percent)
        start["output"]["b"] += bias
        params = train(calibrated, on_batches(error_rate, training), start, steps, seed)
        return accuracy(params, training) - accuracy(start, training)

    gains_of = over_seeds(run, seeds)
    cases = {
        "98% right, after 50 steps": (98.0, 0.0, 50),
        "98% right, after 2000 steps": (98.0, 0.0, 2000),
        "100% right, after 20 steps": (100.0, 0.0, 20),
        "100% right with output biases of 300, after 20 steps": (100.0, 300.0, 20),
        "100% right with output biases of 300, after 500 steps": (100.0, 300.0, 500),
    }
    for case, settings in cases.items():
        gains = gains_of(*settings).round(2)
        wanted = f"None loses more than {NOISE} points"
        yield Row(f"Digits: {case}", wanted, spread(gains, " points"), gains.min() >= -NOISE)


def uneven_leaves(seeds: int = SEEDS) -> Iterator[Row]:
    """A ReLU network computes the same if one layer grows as the next one shrinks."""
    training, _ = digits()

    def run(seed: int, factor: float) -> jax.Array:
        start = new_network(seed)
        start["hidden"]["w"] *= factor
        start["output"]["w"] /= factor
        params = train(calibrated, on_batches(cross_entropy, training), start, 2000, seed)
        return cross_entropy(params, training)

    losses_of = over_seeds(run, seeds)
    even = losses_of(1.0)
    for larger, factor in {"first": 100.0, "second": 0.01}.items():
        uneven = losses_of(factor)
        yield Row(
            f"Digits: the {larger} layer is 1e4 times the other",
            f"The loss with even sizes: {spread(even)}",
            spread(uneven),
            uneven.mean() <= ALIKE * even.mean(),
        )


def tiny_start(seeds: int = SEEDS) -> Iterator[Row]:
    """A bowl around 1, with noise of 0.01 that the points of a step do not share."""
    odd_numbers = 2 * np.random.default_rng(0).integers(2**31, size=FEATURES) + 1

    def error(params: jax.Array) -> jax.Array:
        return jnp.mean((params - 1) ** 2)

    def loss(params: jax.Array, key: jax.Array, count: jax.Array) -> jax.Array:
        # The points of a step share the key, so each one's own bits make its noise differ.
        digest = jax.lax.bitcast_convert_type(params, jnp.uint32) @ np.uint32(odd_numbers)
        return error(params) + 0.01 * jax.random.normal(jax.random.fold_in(key, digest))

    def run(seed: int, size: float) -> jax.Array:
        return error(train(calibrated, loss, jnp.full(FEATURES, size, jnp.float32), 1000, seed))

    errors_of = over_seeds(run, seeds)
    tiny, zeros = errors_of(1e-6), errors_of(0.0)
    yield Row(
        "A start of 1e-6 under noise of 0.01, where the answer is 1",
        f"From an error of 1, each below {LEFT_OVER}. From zeros: {spread(zeros)}",
        spread(tiny),
        tiny.max() < LEFT_OVER,
    )


def held_out_accuracies(make: Callable, steps: int, seeds: int) -> np.ndarray:
    training, held_out = digits()

    def run(seed: int) -> jax.Array:
        params = train(make, on_batches(cross_entropy, training), new_network(seed), steps, seed)
        return accuracy(params, held_out)

    return over_seeds(run, seeds)()


def later_links(seeds: int = SEEDS) -> Iterator[Row]:
    """Links that change the update after it is made, beside the same training without them."""

    def followed_by(link: Any) -> Callable:
        return lambda seed: optax.chain(calibrated(seed), link)

    frozen = optax.freeze({"hidden": True, "output": False})
    masked = functools.partial(calibrated, mask={"hidden": False, "output": True})
    cases = {
        "`freeze` of the first layer": (followed_by(frozen), "`mask=`", masked),
        "`ema(0.9)`": (followed_by(optax.ema(0.9)), "no link", calibrated),
    }
    for case, (make, other, make_other) in cases.items():
        found, expected = (held_out_accuracies(m, 600, seeds) for m in (make, make_other))
        yield Row(
            f"Digits: 600 steps with {case}",
            f"As with {other}: {spread(expected, '%')}",
            spread(found, "%"),
            found.mean() >= expected.mean() - HELD_OUT_NOISE,
        )


def weight_decay(seeds: int = SEEDS) -> Iterator[Row]:
    """`estimate_gradient`, `add_decayed_weights(0.01)` and `sgd`, where half the weights idle."""

    def loss(params: jax.Array, key: jax.Array, count: jax.Array) -> jax.Array:
        return jnp.mean(params[: FEATURES // 2] ** 2)

    def idle_sizes(estimator: Any, rate: float) -> np.ndarray:
        def make(seed: int) -> Any:
            gradient = sj.estimate_gradient(estimator, seed)
            return optax.chain(gradient, optax.add_decayed_weights(0.01), optax.sgd(rate))

        def run(seed: int) -> jax.Array:
            idle = train(make, loss, jnp.ones(FEATURES), 500, seed)[FEATURES // 2 :]
            return jnp.sqrt(jnp.mean(idle**2))

        return over_seeds(run, seeds)()

    cases = {
        "`calibrated()`": (CALIBRATED, 1.0),
        "the default estimator at rate 0.02": (None, 0.02),
    }
    for case, settings in cases.items():
        sizes = idle_sizes(*settings)
        wanted = "Idle weights shrink from 1"
        yield Row(f"Weight decay after {case}", wanted, spread(sizes), sizes.mean() < 1)


def rates(seeds: int = SEEDS) -> Iterator[Row]:
    """One observation a step, each on a new batch."""
    least = 85
    for rate in 1e-3, 1e-2, 1e-1:
        make = functools.partial(sj.spsa, rate, None)
        found = held_out_accuracies(make, EVALUATIONS, seeds)
        case = f"Digits: `spsa({rate:g})`, {EVALUATIONS:,} steps"
        yield Row(case, f"{least}% or more", spread(found, "%"), found.mean() >= least)


def stacked_layers(seeds: int = SEEDS) -> Iterator[Row]:
    """Eight residual layers learn to imitate eight others."""
    shape = 8, 64, 64
    rng = np.random.default_rng(0)
    teacher, start = np.float32(rng.normal(0, 0.02, (2, *shape)))
    inputs = np.float32(rng.normal(size=(8, shape[-1])))

    def layer(hidden: jax.Array, weights: jax.Array) -> tuple[jax.Array, None]:
        return hidden + jnp.tanh(hidden @ weights), None

    def outputs(layers: Any) -> jax.Array:
        if isinstance(layers, list):
            return functools.reduce(lambda h, w: layer(h, w)[0], layers, inputs)
        return jax.lax.scan(layer, inputs, layers)[0]

    targets = outputs(teacher)

    def loss(layers: Any, *batch: Any) -> jax.Array:
        return jnp.mean((outputs(layers) - targets) ** 2)

    def run(seed: int, layers: Any) -> jax.Array:
        return loss(train(calibrated, loss, layers, 300, seed)) / loss(layers)

    shares_of = over_seeds(run, seeds)
    stacked, listed = shares_of(start), shares_of(list(start))
    yield Row(
        f"Layers stacked in a leaf of shape {shape}",
        f"The share of the loss that a list leaves: {spread(listed)}",
        spread(stacked),
        stacked.mean() <= ALIKE * listed.mean(),
    )


def from_scratch(seeds: int = 2 * SEEDS) -> Iterator[Row]:
    """The digits network on its error rate."""
    least = 85
    steps = EVALUATIONS // CALIBRATED.points_per_step

    def run(seed: int, centre: jax.Array) -> jax.Array:
        training, held_out = ((images - centre, labels) for images, labels in digits())
        params = train(calibrated, on_batches(error_rate, training), new_network(seed), steps, seed)
        return accuracy(params, held_out)

    accuracies_of = over_seeds(run, seeds)
    (images, _), _ = digits()
    centres = {"pixels from 0 to 1": np.zeros_like(images[0]), "centred": images.mean(axis=0)}
    for name, centre in centres.items():
        found = accuracies_of(centre)
        case = (
            f"Digits: error rate from scratch, {name}, {EVALUATIONS:,} evaluations, {seeds} seeds"
        )
        yield Row(case, f"{least}% or more", spread(found, "%"), found.mean() >= least)


CASES = (
    bad_batches,
    rare_rewards,
    good_starts,
    uneven_leaves,
    tiny_start,
    later_links,
    weight_decay,
    rates,
    stacked_layers,
    from_scratch,
)


def safety() -> None:
    """The mean of 8 seeds, and their range. Bold marks what falls short."""
    header("Case", "Wanted", "Measured")
    for rows in CASES:
        for case, wanted, measured, is_met in rows():
            row(case, wanted, measured if is_met else f"**{measured}**")


if __name__ == "__main__":
    main(__doc__, safety)
