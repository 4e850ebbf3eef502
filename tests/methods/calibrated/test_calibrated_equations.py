"""`calibrated` against a NumPy transcription of docs/calibrated.md."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import step

import spsa_jax as sj
from spsa_jax._core import _random

KEY = 7


def first_reaches(leaves):
    """Return each leaf's reach and ceiling."""
    alike, usual = (
        max(len(leaves) / 2, 1),
        sorted(x.size for x in leaves)[(len(leaves) - 1) * 3 // 4],
    )
    shares = np.array([0.5 * min(1, (1000 / (alike * max(x.size, usual))) ** 0.25) for x in leaves])
    deviations = np.array([x.std() for x in leaves])
    own = shares * (deviations if deviations.any() else [abs(x.mean()) for x in leaves])
    if not own.any():
        return own + 0.1, own
    ceilings = np.where(own > 0, 0, np.quantile(own[own > 0], 0.5, method="lower"))
    return own + ceilings / 100, ceilings


def transcription(loss, leaves, draws, seen):
    """Yield (θ, ε, α) after each step, and add to `seen` what occurred. `draws[t]` is k × d."""
    theta, sizes = np.concatenate([x.ravel() for x in leaves]), np.array([x.size for x in leaves])
    (k, d), count = draws[0].shape, len(leaves)
    R, ceilings = first_reaches(leaves)
    eps, responses, D = R / 4, np.zeros(count), np.zeros(d)
    n = j = S = B = P = N = rho = sure = L = drop = ties = noise = made = flats = flat_run = 0
    levels = opening = recent = scatter = 0
    V, leap, has_jumped, turns = 1 / (k - 1), 4, False, count + 1 if count > 1 else 1

    def mean_of_logs(x):
        return np.exp(sizes @ np.log(x) / d)

    def fitting(wanted, bend):
        return max(wanted / max(bend, wanted / 50), 1 / 50) if wanted else 1 / 50

    def is_coarse():
        return ties > 0.2 or has_jumped or noise > 0.3

    def is_rough():
        return is_coarse() or d <= 500

    def room():
        return fitting(S / 5 + (50 if is_rough() else 2) * N, P + 2 * N)

    for t, xi in enumerate(draws):
        rate, gain = (n + 1) / (n + 1 + flats - flat_run), mean_of_logs(eps)
        leaf = made % turns - 1
        if n == 0 or flat_run * rate >= 2:
            trial, pair = "far", np.outer([leap, -leap], xi[0])
        elif made >= np.ceil(min(0.3 * n, 1.5 * np.sqrt((count - 1 + 0.1) * n))):
            trial, pair = None, np.outer([1, -1], D)
        elif leaf < 0:
            trial, pair = "close", np.outer([1 / 64, 0], xi[0])
        else:
            trial, pair = "leaf", np.outer([1, -1], D * np.repeat(np.arange(count) == leaf, sizes))
        widths = np.repeat(eps, sizes)
        y0 = loss(theta, t)
        rises, y = (np.array([loss(theta + widths * x, t) for x in rows]) for rows in (pair, xi))
        rises = rises - y0
        m, b = (rises[0] - rises[1]) / 2, rises.mean()

        if np.all(y == y0):
            flats, flat_run = flats + 1, flat_run + 1
            if trial == "far":
                leap = max(leap / 2, 4) if rises.any() else leap * 4**rate
                if rises.min() < 0:
                    eps, R = 2 * eps, np.maximum(R, 2 * eps)
                    seen.add("plateau")
            yield theta, gain, 0
            continue

        z = (y - y[0]) - (y - y[0]).mean()
        length = np.linalg.norm(z)
        s = length / np.sqrt(k - 1)
        has_tie = any(np.any(y[lag:] == y[:-lag]) for lag in range(1, min(k, 5)))
        beta = max(0.3 * sure, 0.3 * (1 - 3 * room()), np.clip(0.03, 1 / (j + 1), 30 / (j + 1)))
        S += beta * (s - S)
        if trial is None:
            j += 1
            B, N = B + beta * (b - B), N + beta * (max(-b, 0) - N)
            P += beta * (b + max(1 - 8 / k, 0) * (y.mean() - y0 - b) - P)
            w = 4 / (j + 4 + 60 / k)
            surprise = (m + drop - rho * L) / max(np.sqrt(k - 1) * S, L)
            rho, V = rho + w * surprise, V + w * (surprise**2 - V)
            sure = np.clip(rho - (2.5 if is_coarse() else 1.75) * np.sqrt(w * V / 2), 0, 1)

        widening, headroom = np.ones(count), R / eps
        if trial == "close":
            near, repeat = abs(rises) / max(S, s)
            has_jumped |= near > 1 / 8
            noise += (0.3 if made else 1) * (max(repeat, near * (not has_tie)) - noise)
        if trial == "leaf":
            response = (abs(m) + abs(b)) / S
            remembered = max(response, 0.8 * responses[leaf])
            fair = np.sqrt(sizes[leaf] / d)
            wanted = fair / max(8 * response if made < turns else remembered, fair / 16)
            crookedness = max(abs(b) + noise * S * (noise > 0.3), 1e-300)
            beyond = min(ceilings[leaf] / eps[leaf], 3) if has_tie else abs(m) / 20 / crookedness
            widening[leaf] = max(min(wanted, max(headroom[leaf], beyond)), 1)
            responses[leaf] = widening[leaf] * remembered
            seen |= {"widened"} if widening[leaf] > 1 else set()
        if n == 0 and not has_tie:
            widening, R = np.maximum(ceilings / 4 / eps, 1), np.maximum(R, ceilings)
        n, flat_run, leap, made = n + 1, 0, 4, made + (trial in ("close", "leaf"))
        ties += max(1 / n, 0.03) * (has_tie - ties)

        if length:
            levels += 1
            scatter += max(1 / levels, 0.1) * (abs(y0 - recent) * (levels > 1) - scatter)
            recent += max(1 / levels, 0.1) * (y0 - recent)
            opening = recent if levels <= 6 else opening
        W = max(opening - recent - (2 if ties > 0.2 else 0.75) * scatter, 0)

        trust = min(max(W / S, (d / 1e6) ** 0.25), 1)
        c = 0.5 / np.sqrt(k * (n + 150)) if is_rough() else 2 * trust / np.sqrt(k * (n + 30))
        tau = max(sure, c) * length / (2 * max(B, S / 5))
        if is_rough() and noise <= 0.3:
            r = (0.65 if ties > 0.2 else min(100 * N / S, 1)) / (1 + (20 / d) ** 2)
            bold = r * min(W / S, 1) * min(s / S, 1) * 9 / np.sqrt(n + 150)
            seen |= {"bold"} if bold > tau else set()
            tau = max(tau, bold)
        is_linear = j >= 4 and B + 2 * N < S / 20
        is_saturated = y.mean() - y0 > 1.5 * (s + W) and 0.7 * (S + W) < B
        is_saturated &= is_coarse() and noise <= 0.3
        may_step = j and not is_saturated
        tau = min(tau, max(mean_of_logs(headroom), 4 if is_linear else 1)) if may_step else 0
        if length:
            D, L, drop = z @ xi / length, length, 2 * B * tau
            theta = theta - tau * widths * D
        yield theta, gain, (k - 1) * tau * gain**2 / length if length else 0

        u = max(room(), 2.7 * has_tie)
        if noise <= 0.3:
            u = min(u, fitting(0.7 * (S + W), P))
        q = min(max(u, 2 * sure) ** beta, 4) if may_step else 1
        eps = widening * eps
        R = np.maximum(R, eps)
        if is_linear and not has_tie:
            R = np.maximum(R, q * eps)
        elif has_tie or noise > 0.3:
            R = np.maximum(np.maximum(R, np.minimum(q * eps, R + R / (n + 3))), 0.1 * (noise > 0.3))
        eps = eps / 2 if is_saturated else eps
        flags = {
            "saturated": is_saturated,
            "linear": is_linear,
            "noisy": noise > 0.3,
            "smooth": not is_rough(),
        }
        seen |= {name for name, flag in flags.items() if flag}
        q, eps = mean_of_logs(np.minimum(q, R / eps)), np.minimum(q * eps, R)
        L, drop = q * L, q * drop
        S, (B, P, N) = min(q, 1) * S, min(q, 1) ** 2 * np.array([B, P, N])


def flat(leaves, xp=np):
    return xp.concatenate([xp.ravel(x) for x in leaves])


def draws_of(method, like, steps):
    """The stream itself is tested in test_random.py. Here it is `iid` times √3."""
    key = _random.run_key(_random.key_data(KEY))
    exploration = sj.iid(rank=1 if like[0].size >= 4096 else None)
    sample = jax.jit(lambda t: exploration.sample(None, key, t, like, method.probes)[0])
    rows = ([np.reshape(x, (method.probes, -1)) for x in sample(t)] for t in range(steps))
    return [np.sqrt(3) * np.hstack(parts) for parts in rows]


def wavy(xp, x, t):
    """Not convex, and with another batch in each step."""
    return xp.sum((x - 2 - xp.sin(7.0 * t)) ** 2 + xp.cos(5 * x))


def stairs(xp, x, t):
    return xp.floor(xp.sum(abs(x - 30)) / 6 + 0.5)


def kinked(xp, x, t):
    return xp.sum(abs(x - 0.5))


def uneven(xp, x, t):
    """The last two parameters are in units of 1000."""
    return xp.sum((x[:-2] - 1) ** 2) + xp.sum((x[-2:] / 1000 - 1) ** 2)


def noisy(xp, x, t):
    """The sine is noise to any probe. It soon magnifies rounding too, so few steps can agree."""
    return xp.sum((x - 1) ** 2) + 0.1 * xp.sin(4e9 * xp.sum(x))


def counted(xp, x, t):
    return xp.sum(abs(x - 2 - 0.3 * xp.sin(7.0 * t)) > 1.5) / 3


def at_its_best(xp, x, t):
    targets = xp.linspace(-1, 1, 20) + 0.022 * xp.sin(7.0 * t + xp.arange(20))
    return xp.sum(abs(x - targets) > 0.02) / 16


# Each has its loss, its start, its probes, and what must occur in it.
CASES = {
    "wavy": (wavy, [np.linspace(-1, 1, 30)], 8, {"bold"}),
    "many probes": (wavy, [np.linspace(-1, 1, 30)], 12, set()),
    "flat at first": (stairs, [np.zeros(4)], 5, {"plateau"}),
    "ties": (counted, [np.linspace(-1, 1, 40), np.zeros(6)], 8, {"bold", "widened"}),
    "uneven": (
        uneven,
        [np.linspace(100, 101, 6).reshape(2, 3), np.zeros(2)],
        3,
        {"linear", "widened"},
    ),
    "good start": (at_its_best, [np.linspace(-1, 1, 20)], 8, {"saturated"}),
    "noisy": (noisy, [np.full(3, 1e-6)], 8, {"noisy"}),
    "large": (wavy, [np.linspace(-1, 1, 80 * 60).reshape(80, 60), np.zeros(5)], 8, {"smooth"}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_steps_are_those_of_the_equations(name, x64):
    loss, x0, probes, expected = CASES[name]
    method, steps, seen = sj.calibrated(probes=probes), 7 if name == "noisy" else 60, set()
    tx = sj.spsa(method=method, key=KEY)
    update = jax.jit(lambda x, state, t: step(tx, lambda x: loss(jnp, flat(x, jnp), t), x, state))
    params, state = x0, tx.init(x0)
    truth = transcription(functools.partial(loss, np), x0, draws_of(method, x0, steps), seen)
    for t, (theta, gain, rate) in enumerate(truth):
        params, state = update(params, state, t)
        np.testing.assert_allclose(flat(params), theta, rtol=1e-6, atol=1e-9)
        assert state.gain == pytest.approx(gain, rel=1e-6)
        assert optax.tree.get(state, "step_size") == pytest.approx(rate, rel=1e-6)
    assert t == steps - 1 and np.all(flat(params) != flat(x0)) and expected <= seen


@pytest.mark.parametrize("shape", [(2, 3), (80, 60)], ids=["full draws", "rank 1"])
@pytest.mark.parametrize("front_end", ["run", "minimize", "eager optax"])
def test_every_front_end_takes_those_steps(front_end, shape, x64):
    loss, probes = kinked, 3
    x0 = [np.linspace(1, 2, np.prod(shape)).reshape(shape), np.zeros(2)]
    method, steps, calls = sj.calibrated(probes=probes), 25, []

    def plain(x):
        calls.append(x)
        return float(loss(np, flat(x), 0))

    if front_end == "run":
        result = sj.run(lambda x: loss(jnp, flat(x, jnp), 0), x0, method, steps=steps, key=KEY)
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
        functools.partial(loss, np), x0, draws_of(method, x0, steps), set()
    )
    np.testing.assert_allclose(flat(found), theta, rtol=1e-6)
    assert count == steps * method.points_per_step == steps * (probes + 3)
