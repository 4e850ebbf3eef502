"""`tracking` against a transcription of docs/tracking.md in NumPy, and under every front end."""

import jax.numpy as jnp
import numpy as np
import pytest
from optax_loops import train

import spsa_jax as sj


class Surprises:
    def __init__(self):
        self.values, self.scatter, self.moved_at = [], 0.0, -4
        self.means, self.errors = np.zeros(4), np.zeros(4)

    @property
    def is_opening(self):
        return len(self.values) <= 14 or self.scatter == 0

    def __call__(self, y):
        last, before, earlier = [*self.values[:-4:-1], *[(self.values or [y])[0]] * 3][:3]
        if opening := self.is_opening:
            lesser = 1.8 * min(abs(y - last), abs(before - earlier))
            self.scatter += max(1 / max(len(self.values), 1), 0.2) * (lesser - self.scatter)
        limit, b = 4 * self.scatter, self.means[self.errors.argmin()]
        has_moved = abs(last - b) > limit and abs(y - last) < 0.3 * abs(y - b)
        now, self.leap = len(self.values), 1
        if now == self.moved_at + 3:
            self.leap = max((min(y, last, before, earlier) - self.former) / limit, 1)
        elif has_moved and not opening and now > self.moved_at + 3:
            self.moved_at, self.former = now, b
        if opening or has_moved:
            self.means[:] = b = np.median([last, before, earlier]) if opening else last
        deviation = np.clip(y - b, -limit, limit)
        if not opening:
            self.scatter += 0.07 * (1.25 * abs(deviation) - self.scatter)
        misses = b + deviation - self.means
        self.means += np.array([0.5, 0.25, 0.07, 0.02]) * misses
        per_scatter = 1 / self.scatter if self.scatter else 0
        self.errors += 0.016 * (abs(misses) * per_scatter - self.errors)
        self.values.append(y)
        return deviation * per_scatter


class Transcription:
    def __init__(self, x0, max_gain):
        self.x, self.max_gain, d = x0, max_gain, len(x0)
        self.gain, self.rate = 0.24 * max_gain, 1 / (12 + 3 * d)
        self.xi, self.slopes = np.zeros((2, 12, d))
        self.s, self.h, self.agreements = np.zeros((3, 12))
        self.path, self.n, self.surprises = np.zeros(d), 20, Surprises()
        self.followed, self.leaps, self.excesses = 0, [], 0

    @property
    def depth(self):
        return min(0.8, 0.85 / (len(self.x) * self.rate**0.5))

    def response(self):
        longest = max(self.slopes, key=np.linalg.norm)
        length = max(np.linalg.norm(longest), 1)
        beyond = max(length - len(self.x) ** 0.5 - 2.5, 0)
        evidence = 2 * beyond * np.maximum(self.slopes @ longest, 0) / length**2
        evidence += np.maximum(self.n**0.5 * self.h - 1.9, 0)
        w, strength = evidence + 0.28 * 0.76 ** np.arange(12), evidence @ evidence
        return w / np.linalg.norm(w), 0.25 + 0.75 * strength / (strength + 3)

    def step(self, xi, s, y):
        d, a, m, scatter = len(xi), self.rate, self.depth, self.followed
        xi = (1 + m * s) ** 0.5 * xi
        agreement = xi @ self.path / max(np.linalg.norm(self.path), d**0.5)
        self.xi, self.s = np.vstack([xi, self.xi[:-1]]), np.r_[s, self.s[:-1]]
        self.agreements = np.r_[agreement, self.agreements[:-1]]
        opening, z = self.surprises.is_opening, self.surprises(y)
        w, trust = self.response()

        weight, forgets = min(100 * d**2 * a, 1), 0.03 / d
        self.n += weight
        self.h += weight / self.n * (z * self.s - self.h)
        fresh = (forgets * (2 - forgets)) ** 0.5 * np.clip(z, -2, 2) * self.xi
        self.slopes = (1 - forgets) * self.slopes + fresh

        wanted = 0.39 * d * a**0.5 * m
        rest = z - wanted * w @ self.s
        u = rest * w @ self.xi
        self.x = self.x - self.gain * np.clip(1.5 * trust * a**0.5 * u, -0.5, 0.5)
        self.path = (1 - 0.7 * a) * self.path + (0.7 * a * (2 - 0.7 * a)) ** 0.5 * u
        slope = (np.sum((w @ self.slopes) ** 2) - d) / (2 * d) ** 0.5
        time, earlier = 12 + 3 * d, len(self.surprises.values) - 1
        chance = 0.8 + (1.9 + 3 * max(np.log(0.1 / (time * a)), 0)) / d**0.5
        haste = 0.37 * forgets * max(slope - chance, 0)
        urge = 0.45 * a**0.5 * rest * w @ self.agreements + haste
        self.rate = np.clip(a * np.exp(urge), 1 / (time + earlier), 1 / time)
        if self.surprises.leap > 1:
            self.rate = 1 / time
            lifted = min(self.gain * self.surprises.leap**0.5, 0.01 * self.max_gain)
            self.gain = max(self.gain, lifted)
            self.leaps.append(earlier)

        change = np.log(self.rate / a)
        widening = 0.27 * change + 0.08 * max(urge - change, 0)
        self.followed = min(
            self.surprises.scatter, np.inf if opening else scatter * (1 + 0.1 * a**0.5)
        )
        widening += 0 if opening else 0.43 * np.log(self.followed / scatter)
        if self.leaps and earlier < self.leaps[-1] + 200:
            self.followed = max(self.followed, self.surprises.scatter / 3)
        widening += 0.043 * a**0.5 * (wanted - z * w @ self.s)
        excess = max(self.gain * np.exp(widening) / (0.74 * self.max_gain), 1)
        self.gain *= np.exp(widening) / excess
        self.rate /= excess**2
        self.excesses += excess > 1


@pytest.mark.parametrize(("max_gain", "meets_limit"), [(0.5, False), (0.25, True)])
def test_it_follows_its_equations_through_a_delay_a_spike_and_a_jump(max_gain, meets_limit):
    rng, x0 = np.random.default_rng(0), np.array([1.0, -1.0])
    optimizer, truth = sj.Optimizer(x0, sj.tracking(max_gain=max_gain)), Transcription(x0, max_gain)
    late, dithers = [2.0, 2.0], []
    for n in range(1200):
        point = optimizer.ask()
        xi, s = np.sign(point - truth.x), np.sign(abs(point - truth.x)[0] - truth.gain)
        expected = truth.x + truth.gain * (1 + truth.depth * s) ** 0.5 * xi
        np.testing.assert_allclose(point, expected, rtol=0, atol=1e-7, err_msg=f"step {n}")
        late.append(np.sum((point - (n > 700)) ** 2))
        y = late[-3] + 0.01 * rng.normal() + 50 * (n == 300)
        optimizer.tell(y)
        truth.step(xi, s, y)
        dithers.append(s * np.r_[1, xi])

    learned = optimizer.result.method_state
    np.testing.assert_allclose([learned.gain, learned.rate], [truth.gain, truth.rate], rtol=1e-6)
    np.testing.assert_allclose(learned.response, truth.response()[0], atol=1e-6)
    assert learned.response.argmax() == 2
    assert truth.leaps and bool(truth.excesses) == meets_limit
    # The dither is a fair sign, independent of the direction.
    assert np.all(abs(np.mean(dithers, axis=0)) < 4 / 1200**0.5)


def test_every_front_end_makes_one_observation_a_step_and_the_same_steps(x64):
    def fun(x):
        return ((x - 1) ** 2).sum()

    x0, method = np.array([2.0, 0.5]), sj.tracking()
    ran = sj.run(fun, x0, method, steps=200)
    assert ran.nfev == 200 and fun(ran.x) < 0.1 * fun(x0)
    swept = sj.sweep(fun, x0, lambda _: method, {"_": [0, 1]}, steps=200)
    others = [
        swept.x[1],
        sj.minimize(fun, x0, 200, sj.Wrapper(method)).x,
        train(sj.spsa(method=method), fun, jnp.asarray(x0), 200)[0],
    ]
    np.testing.assert_allclose(others, [ran.x] * 3, rtol=1e-6)
