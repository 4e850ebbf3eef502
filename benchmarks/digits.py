"""Train a small network on its error rate, which has no gradient.

    python -m benchmarks.digits

The data are scikit-learn's copy of the UCI handwritten digits (E. Alpaydin and C. Kaynak). Each
seed has its own split, start, batches and probes. Each method's learning rate is the one of RATES
that does best on the training images of one further seed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import spsa_jax as sj
from benchmarks.helpers.report import IMAGES, main

HIDDEN = 16
EVALUATIONS = 20_000
EVERY = 500
SHOWN = (2_000, 10_000, 20_000)
RATES = (1e-3, 3e-3, 1e-2, 3e-2)
SEEDS = 5
PILOT_SEED = 1000
BATCHES = {"All 1347 training images": None, "A new batch of 64 each step": 64}


def split(seed):
    """Return the training set and the held-out quarter."""
    images, labels = load_digits(return_X_y=True)
    train_images, test_images, train_labels, test_labels = train_test_split(
        np.float32(images / 16), labels, stratify=labels, random_state=seed
    )
    # Without centring, the start never predicts some digits, and there the error rate is flat.
    mean = train_images.mean(axis=0)
    return (train_images - mean, train_labels), (test_images - mean, test_labels)


def start(key):
    weights = jax.nn.initializers.lecun_normal()
    first, second = jax.random.split(key)
    return [
        (weights(first, (64, HIDDEN)), jnp.zeros(HIDDEN)),
        (weights(second, (HIDDEN, 10)), jnp.zeros(10)),
    ]


def logits(params, images):
    (w1, b1), (w2, b2) = params
    return jnp.tanh(images @ w1 + b1) @ w2 + b2


def error_rate(params, batch):
    images, labels = batch
    return jnp.mean(jnp.argmax(logits(params, images), axis=1) != labels)


def cross_entropy(params, batch):
    images, labels = batch
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, images), labels).mean()


def with_adam(estimator):
    return lambda rate, key: optax.chain(sj.estimate_gradient(estimator, key), optax.adam(rate))


# The default estimator's gain, near enough.
TWO_POINT = sj.two_point(sj.iid("rademacher"), sj.distance_gain(0.05, spread=35))
REFERENCE = "Adam on cross-entropy, true gradient"
UNTUNED = "`spsa(method=auto())`"
PAIRED = "`spsa(method=auto(probes=2))`"


class Contender(NamedTuple):
    """An optimizer as a function of (rate, key), its evaluations in a step, and how it is drawn."""

    make: Callable
    per_step: int
    color: str
    marker: str


# The colours are Okabe and Ito's, which colour-blind readers can tell apart.
METHODS = {
    "`spsa(rate)`": Contender(lambda rate, key: sj.spsa(rate, key=key), 1, "#E69F00", "o"),
    "Default `one_point`, Adam": Contender(with_adam(None), 1, "#D55E00", "s"),
    "`two_point`, Adam": Contender(with_adam(TWO_POINT), 2, "#56B4E9", "v"),
    UNTUNED: Contender(lambda rate, key: sj.spsa(method=sj.auto(), key=key), 1, "#000000", "^"),
    PAIRED: Contender(
        lambda rate, key: sj.spsa(method=sj.auto(probes=2), key=key), 2, "#0072B2", "D"
    ),
    REFERENCE: Contender(lambda rate, key: optax.adam(rate), 1, "#999999", "x"),
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def train(name, batch_size, rate, seed, training, held_out):
    """Return the accuracy on both sets after every EVERY evaluations."""
    method = METHODS[name]
    start_key, probe_key, batch_key = jax.random.split(jax.random.key(seed), 3)
    tx = method.make(rate, probe_key)

    def step(carry, key):
        params, state = carry
        batch = training
        if batch_size is not None:
            chosen = jax.random.randint(key, (batch_size,), 0, len(training[1]))
            batch = jax.tree.map(lambda x: x[chosen], training)
        grads = jax.grad(cross_entropy)(params, batch) if name == REFERENCE else None
        updates, state = tx.update(grads, state, params, value_fn=error_rate, batch=batch)
        return (optax.apply_updates(params, updates), state), None

    def stretch(carry, keys):
        carry, _ = jax.lax.scan(step, carry, keys)
        return carry, [1 - error_rate(carry[0], data) for data in (training, held_out)]

    params = start(start_key)
    keys = jax.random.split(batch_key, (EVALUATIONS // EVERY, EVERY // method.per_step))
    return jax.lax.scan(stretch, (params, tx.init(params)), keys)[1]


def accuracies(name, batch_size, rate, seed):
    return np.array(train(name, batch_size, rate, seed, *split(seed)))


def study(name, batch_size, seeds):
    """Return the chosen rate and each seed's held-out accuracy against evaluations."""

    def on_training(rate):
        return accuracies(name, batch_size, rate, PILOT_SEED)[0, -10:].mean()

    rate = None if name in (UNTUNED, PAIRED) else max(RATES, key=on_training)
    return rate, 100 * np.array([accuracies(name, batch_size, rate, s)[1] for s in range(seeds)])


def print_table(title, results):
    print(f"\n| {title} | Rate | " + " | ".join(f"{count:,}" for count in SHOWN) + " | Range |")
    print("|---" * (len(SHOWN) + 3) + "|")
    for name, (rate, curves) in results.items():
        means = " | ".join(f"{curves[:, count // EVERY - 1].mean():.1f}" for count in SHOWN)
        last = curves[:, -1]
        print(f"| {name} | {rate or 'none'} | {means} | {last.min():.1f} to {last.max():.1f} |")


def draw_curves(ax, results):
    """Draw each method's mean, and to its right the range of its seeds at the end."""
    evaluations = np.arange(EVERY, EVALUATIONS + 1, EVERY)
    for place, (name, (_, curves)) in enumerate(results.items(), start=1):
        style = {"color": METHODS[name].color, "marker": METHODS[name].marker, "markersize": 5}
        label = name.replace("`", "")
        ax.semilogx(evaluations, curves.mean(axis=0), label=label, markevery=0.12, **style)
        last = curves[:, -1]
        position = EVALUATIONS * 1.05 * 1.11**place
        ax.vlines(position, last.min(), last.max(), style["color"])
        ax.plot(position, last.mean(), **style)
    ax.axvline(EVALUATIONS, color="0.8", linewidth=0.8)
    ax.text(
        0.99, 0.02, "range of the\nseeds at\nthe end", transform=ax.transAxes, ha="right", size=8
    )
    ticks = (EVERY, *SHOWN)
    ax.set_xticks(ticks, [f"{count:,}" for count in ticks])
    ax.set_xticks([], minor=True)


def draw(studies, path):
    figure, axes = plt.subplots(
        1, len(studies), figsize=(10, 4.4), sharey=True, layout="constrained"
    )
    for ax, (title, results) in zip(axes, studies.items(), strict=True):
        draw_curves(ax, results)
        ax.set(title=title, xlabel="Evaluations", ylim=(20, 100))
    axes[0].set_ylabel(f"Held-out accuracy in %, mean of {SEEDS} seeds")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def accuracy():
    """Held-out accuracy in % against evaluations: the mean of 5 seeds, and their final range."""
    studies = {}
    for title, batch_size in BATCHES.items():
        studies[title] = {name: study(name, batch_size, SEEDS) for name in METHODS}
        print_table(title, studies[title])
    draw(studies, IMAGES / "digits.png")


if __name__ == "__main__":
    main(__doc__, accuracy)
