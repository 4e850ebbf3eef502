"""Policy search on gymnax environments, beside evosax: `python -m benchmarks.policies`.

The loss is minus the return of one episode, and the policy is a network with 16 hidden units that
acts without noise. The points of a step share their episode's key. A method with a learning rate
gets its best setting for each environment, on seeds that are not reported.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import Open_ES

import spsa_jax as sj
from benchmarks.helpers.report import header, main, row

ENVIRONMENTS = ("CartPole-v1", "Acrobot-v1", "Pendulum-v1", "MountainCarContinuous-v0")
HIDDEN, POPULATION = 16, 32
EPISODES, EVERY, TEST_EPISODES = 8192, 256, 16
SEEDS, PILOT_SEEDS = range(8), range(100, 102)
UNTUNED, PEER = "`spsa(method=auto(probes=2))`", "`Open_ES`"
# Each form of `calibrated`, with its probes.
CALIBRATED = {"`spsa()`": 8, "`calibrated(probes=29)`": 29, "`calibrated(probes=61)`": 61}
WIDE_PEER, WIDE_POPULATION, WIDE_SETTING = "`Open_ES`, 64 members", 64, (0.05, 0.1)
LONG_EPISODES = 16_384
# (learning rate, standard deviation of the probes)
SETTINGS = {
    "`spsa()`": [(0.0, 0.0)],
    UNTUNED: [(0.0, 0.0)],
    "`spsa(rate)`": [(rate, 0.0) for rate in (1e-5, 1e-4, 1e-3, 1e-2)],
    PEER: list(itertools.product((0.01, 0.03, 0.1), (0.1, 0.3, 1.0))),
}


def task(name: str) -> tuple[Any, Any]:
    """Return `start(key) -> policy` and `loss(policy, key)`."""
    env, settings = gymnax.make(name)
    actions = env.action_space(settings)
    discrete = hasattr(actions, "n")
    sizes = env.observation_space(settings).shape[0], HIDDEN, actions.n if discrete else 1

    def start(key: jax.Array) -> Any:
        weights, shapes = jax.nn.initializers.lecun_normal(), itertools.pairwise(sizes)
        pairs = zip(jax.random.split(key), shapes, strict=True)
        return [(weights(key, shape), jnp.zeros(shape[1])) for key, shape in pairs]

    def loss(policy: Any, episode: jax.Array) -> jax.Array:
        (w1, b1), (w2, b2) = policy

        def act(carry: Any, _: None) -> Any:
            seen, state, over = carry
            output = jnp.tanh(seen @ w1 + b1) @ w2 + b2
            action = jnp.argmax(output) if discrete else actions.high * jnp.tanh(output)
            # These environments are random only in their start.
            seen, state, reward, done = env.step_env(episode, state, action, settings)[:4]
            return (seen, state, over | done), jnp.where(over, 0, reward)

        carry = *env.reset(episode, settings), False
        return -jax.lax.scan(act, carry, length=settings.max_steps_in_episode)[1].sum()

    return start, loss


def optimizer(method: str, setting: Any, key: jax.Array, policy: Any, loss: Any) -> tuple[Any, ...]:
    """Return a first state, `step(state, key)`, the episodes in a step, and `answer(state)`."""
    rate, deviation = setting
    if method in (PEER, WIDE_PEER):
        population = POPULATION if method == PEER else WIDE_POPULATION
        peer = Open_ES(
            population, policy, optimizer=optax.adam(rate), std_schedule=lambda _: deviation
        )

        def generation(state: Any, key: jax.Array) -> Any:
            ask_key, episode = jax.random.split(key)
            members, state = peer.ask(ask_key, state, peer.default_params)
            values = jax.vmap(loss, (0, None))(members, episode)
            return peer.tell(key, members, values, state, peer.default_params)[0]

        return peer.init(key, policy, peer.default_params), generation, population, peer.get_mean

    untuned = {name: sj.calibrated(probes=probes) for name, probes in CALIBRATED.items()}
    chosen = (untuned | {UNTUNED: sj.auto(probes=2)}).get(method)
    tx = sj.spsa(method=chosen, key=key) if chosen else sj.spsa(rate, key=key)
    episodes = chosen.points_per_step if chosen else 1

    def step(carry: Any, key: jax.Array) -> Any:
        updates, state = tx.update(None, carry[1], carry[0], value_fn=loss, episode=key)
        return optax.apply_updates(carry[0], updates), state

    return (policy, tx.init(policy)), step, episodes, lambda carry: carry[0]


def train(
    name: str, method: str, setting: Any, seed: jax.Array, episodes: int = EPISODES
) -> jax.Array:
    """Return the mean return on held-out episodes, after every `EVERY` training episodes."""
    start, loss = task(name)
    start_key, method_key, train_key, test_key = jax.random.split(jax.random.key(seed), 4)
    state, step, per_step, answer = optimizer(method, setting, method_key, start(start_key), loss)
    tests = jax.random.split(test_key, TEST_EPISODES)

    def stretch(state: Any, keys: jax.Array) -> Any:
        state, _ = jax.lax.scan(lambda state, key: (step(state, key), None), state, keys)
        return state, -jax.vmap(loss, (None, 0))(answer(state), tests).mean()

    keys = jax.random.split(train_key, (episodes // EVERY, EVERY // per_step))
    return jax.lax.scan(stretch, state, keys)[1]


def study(name: str, method: str) -> tuple[Any, np.ndarray]:
    """Return the chosen setting, and each seed's curve."""
    program = jax.jit(jax.vmap(functools.partial(train, name, method)))

    def curves(pairs):
        return np.asarray(program(*map(np.array, zip(*pairs, strict=True))))

    settings = SETTINGS[method]
    best = settings[0]
    if len(settings) > 1:
        pilot = curves(itertools.product(settings, PILOT_SEEDS)).reshape(len(settings), -1)
        best = settings[pilot.mean(1).argmax()]
    return best, curves((best, seed) for seed in SEEDS)


def returns() -> None:
    """The held-out return, as the median of 8 seeds, with their range at the end."""
    header("Environment", "Method", "Rate, deviation", "1024 episodes", "8192 episodes", "Range")
    for name in ENVIRONMENTS:
        for method in SETTINGS:
            setting, curves = study(name, method)
            median, last = np.median(curves, axis=0), curves[:, -1]
            chosen = ", ".join(f"{x:g}" for x in setting if x) or "none"
            row(
                name,
                method,
                chosen,
                *(f"{median[i]:z.0f}" for i in (1024 // EVERY - 1, -1)),
                f"{last.min():z.0f} to {last.max():z.0f}",
            )


def pendulum() -> None:
    """Pendulum's held-out return after 16,384 episodes, for 8 seeds. `Open_ES` has 32 pairs."""
    header("Method", "Median", "Range")
    for method in *CALIBRATED, WIDE_PEER:
        run = functools.partial(train, "Pendulum-v1", method, WIDE_SETTING, episodes=LONG_EPISODES)
        last = np.asarray(jax.jit(jax.vmap(run))(np.array(SEEDS)))[:, -1]
        row(method, f"{np.median(last):.0f}", f"{last.min():.0f} to {last.max():.0f}")


if __name__ == "__main__":
    main(__doc__, returns, pendulum)
