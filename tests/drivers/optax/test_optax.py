"""What the optax front end computes: its steps, its defaults, its state and its refusals."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import at, bowl, start, step, trace, train

import spsa_jax as sj

ONE_POINT = sj.one_point(sj.zigzag(), sj.distance_gain(0.2), baseline=0.3)
TWO_POINT = sj.two_point(sj.iid("rademacher"), 0.05)
OBJECTIVE_GAIN = sj.one_point(sj.zigzag("normal"), sj.objective_gain(0.1, 0.0), 1.0, probes=3)


def with_adam(estimator=None, rate=1e-2, **options):
    return optax.chain(sj.estimate_gradient(estimator, **options), optax.adam(rate))


def with_sgd(estimator=None, rate=1e-2, **options):
    return optax.chain(sj.estimate_gradient(estimator, **options), optax.sgd(rate))


both_forms = pytest.mark.parametrize(
    "make",
    [lambda estimator=None, **options: sj.spsa(1e-2, estimator, **options), with_sgd],
    ids=["spsa", "chain"],
)


def read(state, name):
    return optax.tree.get(state, name)


@pytest.mark.parametrize(
    ("tx", "method"),
    [
        (lambda: sj.spsa(0.01, ONE_POINT, 7), lambda: sj.descent(ONE_POINT, optax.sgd(0.01))),
        (
            lambda: sj.spsa(sj.power_law(0.6, 0.02), OBJECTIVE_GAIN, 7),
            lambda: sj.descent(OBJECTIVE_GAIN, optax.sgd(sj.power_law(0.6, 0.02))),
        ),
        (lambda: with_adam(TWO_POINT, key=7), lambda: sj.descent(TWO_POINT, optax.adam(1e-2))),
        pytest.param(lambda: sj.spsa(method=sj.auto(), key=7), sj.auto, marks=pytest.mark.slow),
    ],
    ids=["one_point", "objective_gain", "chain", "auto"],
)
def test_takes_the_steps_of_run(tx, method, x64):
    params, _ = train(tx(), bowl, start(jnp.float64), 60)
    result = sj.run(bowl, start(jnp.float64), method(), steps=60, key=7)
    chex.assert_trees_all_close(params, result.last, rtol=1e-8)
    assert bowl(params) < 0.8 * bowl(start())


def test_default_follows_its_documented_equations(x64):
    """The probes give away ξ; everything else is recomputed in NumPy."""
    seen, rate = [], 0.002
    noise = np.random.default_rng(0).normal(size=120)
    # The loss falls, stays level, and then jumps.
    offsets = noise + np.concatenate([np.linspace(30, 0, 30), np.zeros(40), np.full(50, 100)])

    def loss(x):
        return float(np.mean((x - 1) ** 2) + offsets[len(seen) - 1])

    tx = sj.spsa(rate)
    params = np.tile([2.0, -1.0, 0.5], 100)
    state, level, mean, ceiling = tx.init(params), None, None, None
    count, scatter = 300.0, 0.0
    cases = set()
    for _ in offsets:
        moved, state = step(tx, lambda x: seen.append(np.array(x)) or loss(x), params, state)
        gain = 0.05 * np.sqrt(1 + np.mean(params**2))
        value = loss(seen[-1])
        if level is None:
            level = mean = ceiling = value
        change = -rate * (value - level) * (seen[-1] - params) / gain**2
        window = min(len(seen), 20)
        if value - mean > 4 * scatter > 0:
            cases.add("spike")
        mean += min(value - mean, 4 * scatter) / window
        scatter += (abs(value - level) - scatter) / window
        surprise = min(4, abs(value - level) / scatter) if scatter else 0
        longest = min(1 / 3, surprise * (1000 / 300) / np.sqrt(1 + count))
        excess = np.sqrt(np.mean(change**2)) / (gain * longest) if longest else 0
        np.testing.assert_allclose(moved, params + change / max(1, excess), rtol=1e-10)
        np.testing.assert_allclose([state.loss, state.gain], [value, gain], rtol=1e-12)
        if excess > 1:
            cases.add("cut to ε/3" if longest == 1 / 3 else "cut further")
        elif excess > 0:
            cases.add("whole")

        params, level = np.array(moved), level + 0.3 * (value - level)
        bound = mean + 1.5 * scatter
        if bound < ceiling:
            count *= np.exp((bound - ceiling) / scatter)
            ceiling = bound
            cases.add("fall")
        if window < 20 or mean > ceiling + 3 * scatter:
            ceiling, count = bound, min(count, 300)
            cases.add("start" if window < 20 else "changed loss")
        rise = 0
        if mean > ceiling:
            rise = (mean - ceiling) / scatter
            cases.add("rise")
        count += min(1, excess) ** 2 * (1 + 3000 * rise)
    assert len(seen) == state.steps == 120
    steps = {"whole", "cut to ε/3", "cut further"}
    assert cases == steps | {"start", "fall", "rise", "spike", "changed loss"}


def test_default_estimate_has_the_gradient_as_its_mean():
    slope, steps = np.array([3.0, -1.0, 0.0], np.float32), 40_000
    init, value_and_grad = sj.value_and_grad(lambda x: 100 + x @ slope)

    def body(state, _):
        return value_and_grad(state, jnp.zeros(3))[:0:-1]

    grads = np.asarray(jax.lax.scan(body, init(jnp.zeros(3), 1), length=steps)[1])
    means = grads.reshape(100, -1, 3).mean(axis=1)
    assert np.all(abs(means.mean(axis=0) - slope) < 4 * means.std(axis=0) / 10)


@both_forms
def test_constant_in_the_loss_does_no_harm(make, x64):
    offsets = jnp.array([0.0, 1e4])

    def run(offset):
        return train(make(), lambda p: bowl(p) / 4 + offset, start(jnp.float64), 300)[0]

    params = jax.vmap(run)(offsets)
    chex.assert_trees_all_close(at(params, 0), at(params, 1), atol=1e-6)
    assert bowl(at(params, 1)) < 0.2 * bowl(start())


@pytest.mark.parametrize(
    ("size", "level", "gain"), [(10, 1, 0.0707), (10**6, 1, 0.0508), (10**6, 0, 0.0089)]
)
def test_default_gain_does_not_grow_with_the_dimension(size, level, gain):
    tx, params = sj.spsa(1e-2), jnp.full(size, float(level))
    _, state = jax.jit(functools.partial(step, tx, jnp.mean))(params, tx.init(params))
    assert state.gain == pytest.approx(gain, rel=0.01)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(state._replace(trend=None))) < 64
    assert optax.tree.size(state.trend) == 13


def test_default_trains_whatever_the_scale_of_the_loss():
    """Plain steps at this rate diverge on all but the first."""

    def run(scale):
        return train(sj.spsa(1e-2), lambda p: scale * bowl(p), start(), 3000)[0]

    params = jax.vmap(run)(jnp.array([1.0, 1e2, 1e4, 1e8]))
    assert np.all(jax.vmap(bowl)(params) < 0.01 * bowl(start()))


def test_default_comes_in_from_far_away():
    params, _ = train(sj.spsa(1e-2), bowl, jnp.full(10, 1e4), 5000)
    assert bowl(params) < 0.05


@pytest.mark.parametrize(("estimator", "calls"), [(None, 1), (TWO_POINT, 2), (OBJECTIVE_GAIN, 4)])
def test_numpy_loss_is_really_called(estimator, calls):
    seen = []
    tx = sj.spsa(1e-2, estimator)

    def loss(x):
        seen.append(np.array(x))
        return float(np.sum(seen[-1] ** 2))

    _, state = step(tx, loss, jnp.ones(2), tx.init(jnp.ones(2)))
    assert len(np.unique(seen, axis=0)) == len(seen) == calls
    probes = seen[estimator is OBJECTIVE_GAIN :]
    assert state.loss == pytest.approx(np.mean(np.sum(np.square(probes), axis=1)))


@pytest.mark.parametrize(("estimator", "calls"), [(None, 1), (TWO_POINT, 2)])
def test_callback_runs_once_for_each_point_under_jit(estimator, calls):
    seen = []

    def simulate(x):
        seen.append(x)
        return np.sum(np.square(x))

    def loss(x):
        return jax.pure_callback(simulate, jax.ShapeDtypeStruct((), jnp.float32), x)

    jax.block_until_ready(train(sj.spsa(1e-2, estimator), loss, jnp.ones(2), 5))
    assert len(seen) == 5 * calls


@both_forms
def test_keywords_reach_a_loss_that_names_them(make):
    tx = make()

    def loss(params, shift, *, scale=1.0):
        return scale * shift

    keywords = {"shift": 3.0, "scale": 2.0, "unknown": "ignored", "value": 0.0}
    for value_fn in (loss, jax.jit(loss)):
        _, state = step(tx, value_fn, jnp.ones(2), tx.init(jnp.ones(2)), **keywords)
        assert read(state, "loss") == 6


def loss_seen(value_fn, **keywords):
    tx = sj.spsa(0.1)
    return step(tx, value_fn, jnp.ones(2), tx.init(jnp.ones(2)), **keywords)[1].loss


def with_a_default(params, target=1.0):
    return target


def test_keywords_reach_a_loss_that_takes_any():
    def forwarding(params, **kwargs):
        return with_a_default(params, **kwargs)

    for value_fn in (forwarding, jax.jit(forwarding), lambda *a, **k: with_a_default(*a, **k)):
        assert loss_seen(value_fn, target=3.0, value=0.0, grad=None) == 3
    with pytest.raises(TypeError, match=r"takes `\*\*kwargs`"):
        loss_seen(forwarding, unknown=3.0)


def test_a_keyword_that_cannot_arrive_is_pointed_out():
    with pytest.warns(UserWarning, match="`targets`.*`target`"):
        loss_seen(with_a_default, targets=3.0)
    with pytest.raises(TypeError, match="by position only"):
        loss_seen(lambda params, target=1.0, /: target, target=3.0)


def test_a_loss_that_returns_more_is_led_to_has_aux():
    def loss(params):
        return params.sum(), {"accuracy": 1.0}

    with pytest.raises(TypeError, match="has_aux"):
        loss_seen(loss)
    init, value_and_grad = sj.value_and_grad(loss)
    with pytest.raises(TypeError, match="has_aux"):
        value_and_grad(init(jnp.ones(2)), jnp.ones(2))


def test_every_spelling_of_a_key_gives_the_same_probes():
    def probe(key):
        tx = sj.estimate_gradient(key=key)
        return step(tx, jnp.sum, jnp.ones(2), tx.init(jnp.ones(2)))[1].loss

    assert probe(3) == probe(jax.random.key(3)) == probe(jax.random.PRNGKey(3)) != probe(4)


@both_forms
def test_failed_observations_are_skipped_and_the_loop_recovers(make):
    faults = np.zeros(700, np.float32)
    faults[[0, 5, 7]] = np.nan, np.inf, -np.inf
    faults[20:170] = np.nan
    params, states = trace(make(), lambda p, fault: bowl(p) / 2 + fault, start(), faults)
    chex.assert_tree_all_finite((params, states))
    state = states if hasattr(states, "inner") else states[0]
    kept = (params, state.inner, state.loss, state.gain)
    for before, after in [(4, 5), (6, 7), (19, 169)]:
        chex.assert_trees_all_equal(at(kept, before), at(kept, after))
    np.testing.assert_array_equal(state.skipped, np.cumsum(~np.isfinite(faults)))
    np.testing.assert_array_equal(np.flatnonzero(state.status), np.arange(29, 170))
    assert (state.status[169], state.streak[169]) == (sj.Status.NOT_FINITE, 150)
    assert bowl(at(params, -1)) < 0.1 * bowl(start())


@both_forms
@pytest.mark.parametrize(
    ("gain", "value", "status"),
    [
        (optax.constant_schedule(0.0), 1.0, sj.Status.BAD_GAIN),
        (sj.objective_gain(0.1, floor=2.0), 1.0, sj.Status.BELOW_FLOOR),
        (1e-4, 1e38, sj.Status.DIVERGED),
    ],
)
def test_status_names_a_fault(make, gain, value, status):
    tx = make(sj.one_point(sj.iid(), gain))
    params, state = train(tx, lambda p: value + 0 * p.sum(), jnp.ones(2), 12)
    assert (read(state, "status"), read(state, "skipped")) == (status, 12)
    np.testing.assert_array_equal(params, 1)


def test_gain_below_the_resolution_is_reported():
    _, state = train(sj.spsa(1e-3, TWO_POINT), jnp.sum, jnp.full(2, 1e8), 2)
    assert state.status == sj.Status.UNRESOLVED


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_updates_below_half_precision_add_up(dtype):
    """Each update is a tenth of the spacing of float16 at 1, and their sum is known."""
    tx = sj.spsa(1e-4, sj.two_point(sj.iid("rademacher"), 0.25))
    params, state = train(tx, lambda x: -x.astype(jnp.float32), jnp.ones((), dtype), 3000)
    assert params.dtype == dtype
    assert float(params) == pytest.approx(1.3, abs=float(jnp.finfo(dtype).eps))
    assert float(params) + state.rounding == pytest.approx(1.3, abs=1e-3)


def test_half_precision_does_not_drift():
    params = jnp.linspace(-3, 3, 50, dtype=jnp.bfloat16)
    np.testing.assert_array_equal(train(sj.spsa(0.0), bowl, params, 200)[0], params)


def test_float16_stops_short_of_overflow():
    tx = sj.spsa(40_000.0, sj.two_point(sj.iid("rademacher"), 128.0))
    params, state = train(tx, lambda x: -x.astype(jnp.float32), jnp.float16(0), 3)
    assert (params, state.status) == (40_000, sj.Status.DIVERGED)


def test_probe_is_not_drawn_again_for_each_row_of_a_batch(cpu):
    """No kernel both draws (shifts bits) and works on the batch."""
    tx, bias = sj.spsa(1e-2), jnp.ones(16)

    def update(state, rows):
        return step(tx, lambda b: jnp.tanh(rows + b).sum(), bias, state)

    program = jax.jit(update).lower(tx.init(bias), jnp.ones((500, 16))).compile().as_text()
    drawing = [kernel for kernel in program.split("\n\n") if "shift-left(" in kernel]
    assert drawing and not any("tanh(" in kernel for kernel in drawing)


def test_chain_reports_half_precision_leaves_that_stall():
    params = {"large": jnp.full(3, 4, jnp.bfloat16), "small": jnp.zeros(3, jnp.bfloat16)}

    def run(rate):
        return train(with_adam(rate=rate.astype(jnp.bfloat16)), bowl, params, 120)

    ends, states = jax.vmap(run)(jnp.array([1e-3, 1e-1]))
    assert read(states, "status").tolist() == [sj.Status.STALLED, sj.Status.OK]
    assert np.all(ends["large"][0] == 4) and np.any(abs(ends["small"][0]) > 0)


@both_forms
@pytest.mark.parametrize(
    "mask",
    [
        {"free": True, "frozen": False, "index": True, "flag": True, "none": None},
        lambda params: {name: name != "frozen" for name in params},
    ],
    ids=["tree", "function"],
)
def test_fixed_leaves_are_neither_perturbed_nor_updated(make, mask):
    fixed = {"frozen": start(), "index": jnp.array(2**24 + 1), "none": None}
    fixed["flag"] = jnp.array([True, False])
    tx = make(mask=mask)
    if make is with_sgd:
        # optax's own scaling would turn the integer's update into a float.
        scaled = {name: name == "free" for name in ["free", *fixed]}
        tx = optax.chain(sj.estimate_gradient(mask=mask), optax.masked(optax.sgd(1e-2), scaled))

    def loss(params):
        chex.assert_trees_all_equal({name: params[name] for name in fixed}, fixed)
        return bowl(params["free"])

    params = {"free": jnp.zeros(2), **fixed}
    state = tx.init(params)
    for _ in range(3):
        params, state = step(tx, loss, params, state)
    assert np.all(abs(params["free"]) > 0) and abs(loss(params) - 2) < 1


def test_complex_and_python_parameters_train():
    def loss(p):
        return abs(p[0] - (1 - 1j)) ** 2 + (p[1] - 1) ** 2

    tx = sj.spsa(2e-2)
    params = (0j, 0.0)
    state, update = tx.init(params), jax.jit(functools.partial(step, tx, loss))
    for _ in range(500):
        params, state = update(params, state)
    np.testing.assert_allclose(params, [1 - 1j, 1], atol=0.05)


@pytest.mark.parametrize("estimator", [ONE_POINT, TWO_POINT, OBJECTIVE_GAIN])
def test_value_and_grad_matches_estimate_gradient(estimator):
    def loss(p, shift, *, scale):
        return scale * bowl(p) + shift, {"plain": bowl(p)}

    init, value_and_grad = sj.value_and_grad(loss, estimator, has_aux=True)
    tx, params = sj.estimate_gradient(estimator, key=5), start()

    @jax.jit
    def both(ours, theirs):
        def value_fn(p):
            return 2 * bowl(p) + 1

        return (
            value_and_grad(ours, params, 1.0, scale=2.0),
            tx.update(None, theirs, params, value_fn=value_fn),
        )

    state, tx_state = init(params, 5), tx.init(params)
    for _ in range(2):
        ((value, aux), grads, state), (estimate, tx_state) = both(state, tx_state)
    chex.assert_trees_all_close(
        (grads, state, value), (estimate, tx_state, tx_state.loss), rtol=1e-4
    )
    assert optax.tree.norm(grads) > 0
    if estimator is ONE_POINT:
        assert 2 * aux["plain"] + 1 == pytest.approx(value)
    if estimator is OBJECTIVE_GAIN:
        assert aux["plain"] == bowl(params)


def test_value_and_grad_passes_on_a_failure_with_zero_grads():
    init, value_and_grad = sj.value_and_grad(lambda x: jnp.nan, TWO_POINT)
    value, grads, state = value_and_grad(init(jnp.ones(2)), jnp.ones(2))
    assert np.isnan(value) and grads.tolist() == [0, 0] and state.skipped == 1


def one_step(tx, params=None, loss=bowl):
    params = start() if params is None else params
    return step(tx, loss, params, tx.init(params))


def one_estimate(loss, **options):
    init, value_and_grad = sj.value_and_grad(loss, **options)
    return value_and_grad(init(start()), start())


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: sj.spsa(-0.1), "`learning_rate` must be"),
        (lambda: sj.spsa(np.nan), "`learning_rate` must be"),
        (lambda: sj.spsa(ONE_POINT), r"spsa\(rate, estimator\)"),
        (lambda: sj.spsa(optax.adam(0.1)), r"chain\(estimate_gradient"),
        (lambda: sj.spsa(estimator=ONE_POINT), "needs a `learning_rate`"),
        (lambda: sj.spsa(0.1, method=sj.auto()), "not both"),
        (lambda: sj.spsa(method=ONE_POINT), "`method` must be"),
        (lambda: sj.spsa(0.1, sj.zigzag()), "`estimator` must be"),
        (lambda: sj.estimate_gradient(0.1), "`estimator` must be"),
        (lambda: sj.spsa(0.1, key=0.5), "`key` must be"),
        (lambda: sj.value_and_grad(1.0), "`loss` must be a function"),
        (lambda: one_step(sj.spsa(0.1), loss=1.0), "`value_fn` must be a function"),
        (lambda: one_step(sj.spsa(0.1), loss=lambda p: p["b"]), "one real number"),
        (lambda: one_step(sj.spsa(0.1), jnp.arange(3)), "no floating-point number"),
        (lambda: one_step(sj.spsa(0.1, mask=False)), "nothing to train"),
        (lambda: one_step(sj.spsa(0.1, mask={"w": True})), "pytree like `params`"),
        (lambda: one_step(sj.spsa(0.1, mask={"w": True, "b": np.ones(2, bool)})), "one bool"),
        (lambda: sj.spsa(0.1).update(None, None, value_fn=bowl), "needs the parameters"),
        (lambda: train(sj.spsa(0.1), lambda x: float(x[0]), jnp.ones(2), 1), "pure_callback"),
        (lambda: one_estimate(bowl, has_aux=True), r"pair \(value, aux\)"),
        (lambda: sj.value_and_grad(bowl)[1](start(), 1.0), "`state` must be"),
    ],
)
def test_misuse_is_explained(misuse, message):
    with pytest.raises((TypeError, ValueError), match=message):
        misuse()
