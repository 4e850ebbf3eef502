"""`calibrated` against a NumPy transcription of docs/calibrated.md."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import step

import spsa_jax as sj
from spsa_jax._util import _random

KEY = 7


def transcription(loss, theta, draws):
    """Yield (θ, ε, α) after each step. `draws[t]` holds the k directions of step t, from t = −1."""
    k, d = draws[0].shape

    def reach():
        return 0.4 * min(1, (1000 / d) ** 0.25) * np.sqrt(np.mean(theta**2))

    eps = reach() / 4 if theta.any() else 0.03
    R = max(eps, reach())
    n = S = B = N = rho = L = drop = 0
    D, has_tied = draws[0][0], False

    def weight():
        return 4 / (max(n, 1) + 3)

    def sure():
        return np.clip(rho - np.sqrt(weight() / (2 * (k - 1))), 0, 1)

    def share():
        return max(sure(), 2 / np.sqrt(k * (n + 30)))

    def room():
        return np.clip((S / 5 + 50 * N) / max(B + 2 * N, 1e-300), 1 / 50, 50)

    w = np.eye(k)[0]
    for t, xi in enumerate(draws[1:]):
        y0, plus, minus = (loss(theta + s * eps * D, t) for s in (0, 1, -1))
        y = np.array([loss(theta + eps * x, t) for x in xi])
        z, m, b = y - y.mean(), (plus - minus) / 2, (plus + minus) / 2 - y0
        length = np.linalg.norm(z) if np.ptp(y) else 0
        n += length > 0
        calm = np.clip(0.03, 1 / max(n, 1), 30 / max(n, 1))
        beta = max(0.3 * share(), 0.3 * (1 - 3 * room()), calm)
        if length:
            S += beta * (length / np.sqrt(k - 1) - S)
            B += beta * (b - B)
            N += beta * (max(-b, 0) - N)
            rho += L * (m + drop - rho * L) / max((k - 1) * S**2 / weight(), L**2)
            w = z / length
        D, has_tie = w @ xi, len(set(y)) < k
        is_linear = n >= 4 and not has_tie and B + 2 * N < S / 20
        if n == 0 and t >= 20:
            R *= 2
        else:
            R = max(R, reach() if is_linear else min(reach(), R * (1 + 2 / max(n, 1))))
        tau = min(share() * length / (2 * max(B, S / 5)), max(R / eps, 1)) if length else 0
        least = 2 * np.finfo(float).eps * np.sqrt(np.mean(theta**2))
        theta = theta - tau * eps * D
        rate = (k - 1) * tau * eps**2 / length if length else 0

        q = min(max(room(), 2 * sure(), np.e if has_tie else 0) ** beta, 4)
        has_tied |= has_tie
        widest = R * (1 + has_tied * 100 / (n + 100))
        q = max(q if is_linear else min(q, widest / eps), least / eps)
        yield theta, eps, rate
        eps, L, drop = q * eps, q * length, q * 2 * B * tau
        S, B, N = min(q, 1) * S, min(q, 1) ** 2 * B, min(q, 1) ** 2 * N


def draws_of(method, like, steps):
    """The stream itself is tested in test_random.py. Here it is `iid` times √3."""
    key = _random.run_key(_random.key_data(KEY))
    exploration = sj.iid(rank=1 if like.size >= 4096 else None)
    sample = jax.jit(lambda t: exploration.sample(None, key, t, like, method.probes)[0])
    rows = (np.asarray(sample(t)).reshape(method.probes, -1) for t in range(-1, steps))
    return [np.sqrt(3) * row for row in rows]


def wavy(xp, x, t):
    """Not convex, and with another batch in each step."""
    return xp.sum((x - 2 - xp.sin(7.0 * t)) ** 2 + xp.cos(5 * x))


def stairs(xp, x, t):
    return xp.floor(xp.sum(abs(x - 30)) / 6 + 0.5)


def kinked(xp, x, t):
    return xp.sum(abs(x - 0.5))


CASES = {
    "wavy": (wavy, np.linspace(-1, 1, 6), 8),
    "flat at first": (stairs, np.zeros(4), 5),
    "kinked": (kinked, np.linspace(1, 2, 6).reshape(2, 3), 3),
    "large": (wavy, np.linspace(-1, 1, 80 * 60).reshape(80, 60), 8),
}


@pytest.mark.parametrize("name", CASES)
def test_the_steps_are_those_of_the_equations(name, x64):
    loss, x0, probes = CASES[name]
    method, steps = sj.calibrated(probes=probes), 60
    tx = sj.spsa(method=method, key=KEY)
    update = jax.jit(lambda x, state, t: step(tx, lambda x: loss(jnp, x, t), x, state))
    params, state = jnp.asarray(x0), tx.init(x0)
    truth = transcription(functools.partial(loss, np), x0.ravel(), draws_of(method, x0, steps))
    for t, (theta, gain, rate) in enumerate(truth):
        params, state = update(params, state, t)
        np.testing.assert_allclose(params.ravel(), theta, rtol=1e-6, atol=1e-9)
        assert state.gain == pytest.approx(gain, rel=1e-6)
        assert optax.tree.get(state, "step_size") == pytest.approx(rate, rel=1e-6)
    assert t == steps - 1 and np.all(params != x0)


@pytest.mark.parametrize("shape", [(2, 3), (80, 60)], ids=["full draws", "rank 1"])
@pytest.mark.parametrize("front_end", ["run", "minimize", "eager optax"])
def test_every_front_end_takes_those_steps(front_end, shape, x64):
    loss, probes = kinked, 3
    x0 = np.linspace(1, 2, np.prod(shape)).reshape(shape)
    method, steps, calls = sj.calibrated(probes=probes), 25, []

    def plain(x):
        calls.append(x)
        return float(loss(np, np.asarray(x), 0))

    if front_end == "run":
        result = sj.run(lambda x: loss(jnp, x, 0), x0, method, steps=steps, key=KEY)
        found, count = result.x, result.nfev
        assert optax.tree.get(result.state, "step_size") > 0
    elif front_end == "minimize":
        budget = steps * method.points_per_step
        found, count = (
            sj.minimize(plain, x0, method=method, max_evals=budget, key=KEY).last,
            len(calls),
        )
    else:
        tx = sj.spsa(method=method, key=KEY)
        found, state = x0, tx.init(x0)
        for _ in range(steps):
            found, state = step(tx, plain, found, state)
        count = len(calls)
    *_, (theta, _, _) = transcription(
        functools.partial(loss, np), x0.ravel(), draws_of(method, x0, steps)
    )
    np.testing.assert_allclose(np.ravel(found), theta, rtol=1e-6)
    assert count == steps * method.points_per_step == steps * (probes + 3)
