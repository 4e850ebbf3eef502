"""Any method, bare or wrapped, has the same result and the same memory under every front end."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import step, train
from pages import DEFINITIONS, ROOT, run_examples

import spsa_jax as sj

page = run_examples(ROOT / "docs" / "extending.md", only=DEFINITIONS)

X0 = np.full(3, 2.0)
BOUNDS = (0.97, 3)
STEPS = 30
same = functools.partial(np.testing.assert_allclose, rtol=1e-8)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def steep(x):
    return (np.array([1, 3, 10]) * (x - 1) ** 2).sum()


class Counting(sj.Wrapper):
    """Writes every hook, and changes nothing but a count of its own."""

    def init(self, params):
        return {"count": 0, "key": jax.random.key(0)}

    def propose(self, center, draws):
        return super().propose(center, draws)

    def update(self, center, query, values):
        move, state = super().update(center, query, values)
        key, _ = jax.random.split(state.own["key"])
        return move, state._replace(own={"count": state.own["count"] + 1, "key": key})

    def report(self, state, params, space):
        return super().report(state, params, space)

    def after_failure(self, center, streak, values):
        return super().after_failure(center, streak, values)


def plain(rate=0.01, gain=0.1):
    return sj.descent(sj.two_point(sj.iid("rademacher"), gain), optax.sgd(rate))


def averaged():
    estimator = sj.one_point(sj.zigzag(), sj.objective_gain(0.03, 0), baseline=0.3, probes=2)
    return sj.descent(estimator, optax.adamw(0.02, weight_decay=0.1), 10, error_bars=True)


METHODS = {
    "descent": averaged,
    "calibrated": lambda: sj.calibrated(probes=3),
    "auto": lambda: sj.auto(model=False),
    "tracking": sj.tracking,
    "ask and tell": page.RandomSearch,
    "hooks": page.Central,
}
FIELDS = ["x", "last", "fun", "nfev", "nit", "skipped", "status", "improved", "uncertainty"]


def assert_same_result(found, expected):
    for name in FIELDS:
        jax.tree.map(
            functools.partial(same, err_msg=name), getattr(found, name), getattr(expected, name)
        )


@pytest.mark.parametrize("name", METHODS)
def test_every_front_end_gives_the_same_result_bare_or_wrapped(name, x64):
    bare = METHODS[name]()
    options = {"bounds": BOUNDS, "scale": [0.5, 1, 0.3]}
    expected = sj.run(steep, X0, bare, steps=STEPS, **options)
    evaluations = int(expected.nfev)
    assert steep(expected.x) < steep(X0)

    for wrapped in Counting(bare), sj.Wrapper(sj.Wrapper(bare)):
        assert_same_result(sj.minimize(steep, X0, evaluations, wrapped, **options), expected)
    result = sj.run(steep, X0, Counting(bare), steps=STEPS, **options)
    assert_same_result(result, expected)
    assert result.method_state.own["count"] == STEPS

    unbounded = sj.minimize(steep, X0, evaluations, bare, jit=True)
    for method in bare, Counting(bare):
        params, state = train(sj.spsa(method=method), steep, jnp.asarray(X0), STEPS)
        # In an optax loop `calibrated` fits what becomes of its steps, which moves them a little.
        np.testing.assert_allclose(
            params, unbounded.last, rtol=1e-3 if name == "calibrated" else 1e-8
        )
    assert state.method_state.own["count"] == STEPS


def test_a_bound_near_the_optimum_does_not_hold_a_wrapper(x64):
    run = functools.partial(sj.run, steep, X0, steps=2000, runs=2, bounds=BOUNDS, record_every=20)
    found, expected = run(Counting(plain())), run(plain())
    np.testing.assert_allclose(found.x, 1, atol=1e-6)
    jax.tree.map(same, found.history, expected.history)


def layers(count=3):
    return [jax.ShapeDtypeStruct((512, 512), jnp.float32)] * count


def deep(params):
    return functools.reduce(lambda x, w: jnp.tanh(x @ w), params, jnp.ones((2, 512))).sum()


def scratch(function, *args, **options):
    """Return the compiler's count, in copies of the parameters."""
    memory = jax.jit(function, **options).lower(*args).compile().memory_analysis()
    return memory.temp_size_in_bytes / sum(4 * x.size for x in layers())


LEAN = {
    "calibrated": sj.calibrated,
    "descent": lambda: sj.descent(sj.two_point(sj.iid(rank=1), 0.1), optax.sgd(sj.power_law(0.6))),
}


@pytest.mark.optimized
@pytest.mark.parametrize("wrap", [lambda method: method, Counting], ids=["bare", "wrapped"])
@pytest.mark.parametrize("name", LEAN)
def test_no_front_end_holds_a_point_of_a_large_model(name, wrap, cpu):
    method = wrap(LEAN[name]())
    tx = sj.spsa(method=method)
    state = jax.eval_shape(tx.init, layers())
    assert scratch(functools.partial(step, tx, deep), layers(), state, donate_argnums=(0, 1)) < 0.2
    assert scratch(lambda x0: sj.run(deep, x0, method, steps=9).x, layers()) < 1.2


@pytest.mark.parametrize("name", LEAN)
@pytest.mark.parametrize("options", [{}, {"bounds": (-0.1, 0.1), "scale": 0.5}])
def test_run_takes_the_same_steps_with_its_points_in_turn(name, options, monkeypatch, x64):
    def fun(x, key):
        return jnp.sum(jnp.tanh(jnp.ones(64) @ x["w"] + x["b"] - 1) ** 2) + jax.random.normal(key)

    x0 = {"w": np.random.default_rng(0).uniform(-0.1, 0.1, (64, 64)), "b": np.zeros(64)}
    run = functools.partial(sj.run, fun, x0, steps=6, runs=2, has_key=True, **options)
    expected = run(LEAN[name]())
    monkeypatch.setattr("spsa_jax._drivers._run._problem._MOST_BYTES_OF_POINTS", 0)
    close = functools.partial(np.testing.assert_allclose, atol=1e-8)
    jax.tree.map(close, run(Counting(LEAN[name]())).x, expected.x)


def fragile(x):
    return np.nan if x.max() > 2.001 else steep(x)


@pytest.mark.parametrize("name", ["descent", "auto"])
def test_a_wrapper_changes_nothing_under_failures_or_late_results(name):
    options = {"bounds": BOUNDS, "scale": [0.5, 1, 0.3]}
    for fun, more in (fragile, {}), (steep, {"workers": map, "in_flight": 6}):
        found, expected = (
            sj.minimize(fun, X0, 60, method, **options, **more)
            for method in (Counting(METHODS[name]()), METHODS[name]())
        )
        assert (found.skipped > 6) == (fun is fragile)
        assert_same_result(found, expected)


@pytest.mark.slow
def test_a_wrapper_of_auto_keeps_its_model_its_pairs_and_its_use_for_any_point():
    class Watching(sj.Wrapper):
        def update(self, center, query, values):
            return super().update(center, query, values)

    def told(method):
        optimizer = sj.Optimizer(X0, method)
        optimizer.tell(steep(X0 / 2), x=X0 / 2 + 0.1)
        for _ in range(20):
            optimizer.tell(steep(optimizer.ask()))
        return optimizer.result

    assert_same_result(told(Watching(sj.auto())), told(sj.auto()))
    paired = sj.minimize(
        lambda x, seed: steep(x), X0, 8, Watching(sj.auto(model=False)), has_seed=True
    )
    assert paired.nit == 4
    late = functools.partial(sj.minimize, steep, X0, 25, bounds=BOUNDS, workers=map, in_flight=2)
    found, expected = late(Watching(sj.auto())), late(sj.auto())
    np.testing.assert_allclose([found.x, found.last], [expected.x, expected.last], rtol=1e-6)


def test_the_numbers_of_a_wrapper_are_swept_and_never_stale(x64, compilations):
    @dataclasses.dataclass(frozen=True)
    class Shortened(sj.Wrapper):
        inner: sj.Method
        share: float

        def update(self, center, query, values):
            return super().update(center, query, self.share * factor * values)

    sweep = functools.partial(sj.sweep, steep, X0, grid={"rate": [0.01, 0.02]}, steps=20)
    factor = 1.0
    same(sweep(lambda rate: Shortened(plain(1.0), rate)).x, sweep(plain).x)
    expected = sweep(lambda rate: plain(rate / 2)).x
    compilations.clear()
    factor = 0.5
    same(sweep(lambda rate: Shortened(plain(1.0), rate)).x, expected)
    assert not compilations


def test_tell_is_given_the_points_that_were_evaluated():
    class Keeping(page.RandomSearch):
        def init(self, params):
            return params[None]

        def ask(self, state, params, xi, step):
            return params + 10 * xi

        def tell(self, state, params, xi, values, step, points):
            return params, points

    optimizer = sj.Optimizer(X0, Keeping(), bounds=BOUNDS, scale=2.0)
    point = optimizer.ask()
    optimizer.tell(1.0)
    assert set(point) & set(BOUNDS)
    same(2.0 * optimizer.result.method_state, [point])


def test_the_points_of_a_hook_stay_within_the_bounds():
    class Far(sj.Wrapper):
        def propose(self, center, draws):
            query = super().propose(center, draws)
            return query._replace(points=jax.tree.map(lambda x: 100 * x, query.points.made()))

    assert np.max(sj.Optimizer(X0, Far(plain()), bounds=BOUNDS).ask_all()) == BOUNDS[1]


def test_probes_survive_half_precision():
    x0, loss = jnp.full(3, 30, jnp.bfloat16), lambda x: steep(x.astype(float))
    method = plain(gain=0.01)
    found, expected = (train(sj.spsa(method=m), loss, x0, 9)[0] for m in (Counting(method), method))
    np.testing.assert_array_equal(found, expected)
    assert np.all(found != x0)


def test_a_gain_of_zero_is_reported():
    method = Counting(plain(gain=optax.linear_schedule(0.1, 0.0, 5)))
    assert sj.run(steep, X0, method, steps=9).status == sj.Status.BAD_GAIN


def test_a_new_injected_rate_takes_effect(x64):
    def go(wrap):
        inject = optax.inject_hyperparams(optax.sgd)
        first, second = (wrap(sj.descent(plain().estimator, inject(r))) for r in (0.01, 0.02))
        return sj.run(steep, X0, second, steps=5, state=sj.run(steep, X0, first, steps=5).state).x

    same(go(Counting), go(lambda method: method))


def test_a_checkpoint_knows_a_wrapper_by_its_numbers_its_method_and_its_code(tmp_path):
    def go(method, steps):
        return sj.run(steep, X0, method, steps=steps, checkpoint=tmp_path / "run")

    go(page.Blocking(plain(), 0.5), 5)
    np.testing.assert_array_equal(
        go(page.Blocking(plain(), 0.5), 9).x,
        sj.run(steep, X0, page.Blocking(plain(), 0.5), steps=9).x,
    )
    with pytest.raises(ValueError, match=r"Blocking\(.*allowed_increase=0.5"):
        go(page.Blocking(plain(), 0.6), 12)
    with pytest.raises(ValueError, match="the optimizer"):
        go(page.Blocking(plain(0.02), 0.5), 12)

    class Edited(page.Blocking):
        def answer(self, state, params):
            return params

    with pytest.warns(UserWarning, match="`method.*changed"):
        go(Edited(plain(), 0.5), 12)


def altered(base, **changes):
    return type("Mine", (base,), changes)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (altered(sj.Method, exploration=sj.iid())(), "`ask` and `tell`, or else `propose`"),
        (altered(page.RandomSearch, ask=plain().ask)(), "subclass `spsa_jax.Wrapper`"),
        (altered(sj.Wrapper, ask=lambda *_: None)(plain()), "not `ask` or `tell`"),
        (altered(sj.Wrapper, __init__=lambda _: None)(), r"super\(\).__init__"),
        (altered(sj.Wrapper, points_per_step=3)(plain()), "2 points, but `points_per_step` is 3"),
        (altered(sj.Wrapper, propose=lambda _, c, draws: draws.all())(plain()), "`center.probe`"),
        (altered(sj.Wrapper, update=lambda _, c, *rest: c.params)(plain()), r"\(move, state\)"),
        (altered(sj.Wrapper, update=lambda _, c, *rest: (0, c.state))(plain()), r"shape \(3,\)"),
    ],
)
def test_a_faulty_method_is_named(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.run(steep, X0, method, steps=1)
