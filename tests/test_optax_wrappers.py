"""Each row of the compatibility table in docs/optax.md."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import bowl, start, step, trace, train

import spsa_jax as sj

LABELS = {"b": "slow", "w": "fast"}
ESTIMATOR = sj.two_point(sj.iid("rademacher"), 0.05)
sgd = optax.sgd(5e-3)

AFTER_THE_ESTIMATOR = {
    "clipping": optax.chain(optax.clip_by_global_norm(10.0), sgd),
    "weight_decay": optax.adamw(1e-2, weight_decay=1e-3),
    "partition": optax.partition({"slow": sgd, "fast": optax.adam(1e-2)}, LABELS),
    "masked": optax.chain(optax.masked(optax.scale(0.5), {"b": True, "w": False}), sgd),
    "MultiSteps": optax.MultiSteps(optax.sgd(2e-2), 4),
    "apply_if_finite": optax.apply_if_finite(sgd, 3),
    "schedule_free": optax.contrib.schedule_free(optax.sgd(1e-2), 1e-2),
    "flatten": optax.flatten(sgd),
}


@pytest.mark.parametrize("rest", AFTER_THE_ESTIMATOR.values(), ids=AFTER_THE_ESTIMATOR)
def test_wrapper_after_the_estimator_trains(rest):
    params, state = train(optax.chain(sj.estimate_gradient(), rest), bowl, start(), 1500)
    assert bowl(params) < 0.01 * bowl(start())
    assert state[0].steps == 1500


def test_multi_steps_after_the_estimator_uses_every_evaluation():
    """In one dimension each estimate of a linear loss is exactly its slope."""
    tx = optax.chain(sj.estimate_gradient(ESTIMATOR), optax.MultiSteps(optax.sgd(1.0), 3))
    params, _ = trace(tx, jnp.multiply, jnp.zeros(()), jnp.array([1.0, 2.0, 6.0]))
    np.testing.assert_allclose(params, [0, 0, -3], rtol=1e-5)


def test_momentum_coasts_through_a_skipped_step_unless_it_is_part_of_the_method():
    momentum, slopes = optax.sgd(1.0, momentum=0.5), jnp.array([1.0, jnp.nan, 1.0])

    def path(tx):
        return trace(tx, jnp.multiply, jnp.zeros(()), slopes)[0]

    chained = optax.chain(sj.estimate_gradient(ESTIMATOR), momentum)
    np.testing.assert_allclose(path(chained), [-1, -1.5, -2.75], rtol=1e-4)
    whole = sj.spsa(method=sj.descent(ESTIMATOR, momentum))
    np.testing.assert_allclose(path(whole), [-1, -1, -2.5], rtol=1e-4)


def test_lookahead_trains_with_value_and_grad():
    init, value_and_grad = sj.value_and_grad(bowl)
    tx = optax.lookahead(sgd, 5, 0.8)

    def body(carry, _):
        params, opt_state, state = carry
        _, grads, state = value_and_grad(state, params.fast)
        updates, opt_state = tx.update(grads, opt_state, params)
        return (optax.apply_updates(params, updates), opt_state, state), None

    params = optax.LookaheadParams.init_synced(start())
    carry, _ = jax.lax.scan(body, (params, tx.init(params), init(params.fast)), length=1500)
    assert bowl(carry[0].slow) < 0.01 * bowl(start())


@pytest.mark.parametrize("inner", [sj.spsa(1e-2), sj.estimate_gradient()], ids=["spsa", "estimate"])
@pytest.mark.parametrize(
    ("wrap", "spelling"),
    [
        (lambda tx: optax.masked(tx, {"b": False, "w": True}), r"spsa\(\.\.\., mask=mask\)"),
        (
            lambda tx: optax.partition({"slow": sgd, "fast": tx}, LABELS),
            r"chain\(estimate_gradient\(\), optax.partition",
        ),
        (optax.flatten, r"chain\(estimate_gradient\(\), optax.flatten"),
    ],
    ids=["masked", "partition", "flatten"],
)
def test_wrapper_that_reshapes_the_parameters_gives_the_working_spelling(inner, wrap, spelling):
    tx = wrap(inner)
    with pytest.raises((TypeError, ValueError), match=spelling):
        tx.update(start(), tx.init(start()), start(), value_fn=lambda p: jnp.sum(p["w"]))


def test_lookahead_around_or_after_us_gives_the_working_spelling():
    params = optax.LookaheadParams.init_synced(start())
    around = optax.lookahead(sj.spsa(1e-2), 5, 0.5)
    with pytest.raises(TypeError, match=r"spsa_jax\.value_and_grad"):
        around.update(None, around.init(params), params)
    with pytest.raises(TypeError, match=r"spsa_jax\.value_and_grad"):
        optax.chain(sj.estimate_gradient(), optax.lookahead(sgd, 5, 0.5)).init(params)


@pytest.mark.parametrize(
    ("wrap", "expected"),
    [
        (lambda tx: optax.MultiSteps(tx, 3), [0, 0, -6]),
        (lambda tx: optax.apply_if_finite(tx, 1), [-1, -3, -9]),
        (lambda tx: optax.chain(optax.clip(0.1), tx), [-1, -3, -9]),
        (lambda tx: optax.chain(tx, optax.clip(1.5)), [-1, -2.5, -4]),
    ],
    ids=["MultiSteps_drops_evaluations", "apply_if_finite", "before_is_ignored", "after_applies"],
)
def test_wrapper_that_cannot_be_seen_acts_as_documented(wrap, expected):
    tx = wrap(sj.spsa(1.0, ESTIMATOR))

    def body(carry, slope):
        params, state = carry
        updates, state = tx.update(0 * params, state, params, value_fn=lambda x: slope * x)
        return (params + updates, state), params + updates

    carry = jnp.zeros(()), tx.init(jnp.zeros(()))
    _, path = jax.lax.scan(body, carry, jnp.array([1.0, 2.0, 6.0]))
    np.testing.assert_allclose(path, expected, rtol=1e-4)


def test_schedule_free_around_spsa_trains():
    tx = optax.contrib.schedule_free(sj.spsa(1e-2), 1e-2)
    params, state = train(tx, bowl, start(), 1500)
    assert bowl(optax.contrib.schedule_free_eval_params(state, params)) < 0.01 * bowl(start())


@pytest.mark.parametrize("rule", [optax.polyak_sgd(0.02), optax.contrib.momo(0.02)])
def test_rule_that_needs_the_value_trains_given_a_true_one(rule):
    tx = optax.chain(sj.estimate_gradient(ESTIMATOR), rule)

    def body(carry, _):
        return step(tx, bowl, *carry, value=bowl(carry[0])), None

    (params, _), _ = jax.lax.scan(body, (start(), tx.init(start())), length=1000)
    assert bowl(params) < 0.01 * bowl(start())


def test_line_search_is_refused():
    tx = sj.spsa(method=sj.descent(ESTIMATOR, optax.lbfgs()))
    with pytest.raises(TypeError, match="drop the line search"):
        train(tx, bowl, start(), 1)
    with pytest.raises(TypeError, match="grad"):
        train(optax.chain(sj.estimate_gradient(), optax.lbfgs()), bowl, start(), 1)


def test_weight_decay_after_the_estimator_needs_the_mask_too():
    mask = {"b": False, "w": True}
    for decay_mask, moves in [(None, True), (mask, False)]:
        tx = optax.chain(sj.estimate_gradient(mask=mask), optax.adamw(0.1, mask=decay_mask))
        params, _ = train(tx, bowl, start(), 3)
        assert np.isfinite(params["b"]).all() and np.any(params["b"] != start()["b"]) == moves
