"""`run` and `sweep` work in the units of `scale`, as `minimize` does."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import X0, bowl, paper_method

import spsa_jax as sj

# A change to these units rounds nothing.
UNITS = np.float32([2**10, 1, 2**-10])


def stretched(x):
    return bowl(x / UNITS)


def two_point(rate=0.05):
    return sj.descent(sj.two_point(sj.iid(), 0.1), optax.sgd(rate))


@pytest.mark.parametrize("make", [two_point, sj.calibrated])
def test_a_run_is_that_of_the_problem_in_those_units(make):
    plain = sj.run(bowl, X0, make(), steps=60, runs=2, bounds=(-2, 2))
    bounds = sj.Box(-2 * UNITS, 2 * UNITS)
    found = sj.run(stretched, X0 * UNITS, make(), steps=60, runs=2, bounds=bounds, scale=UNITS)
    np.testing.assert_allclose(found.x / UNITS, plain.x, atol=1e-4)


@pytest.mark.parametrize("method", [paper_method(), sj.auto(model=False)], ids=["paper", "auto"])
def test_the_steps_are_those_of_minimize(method):
    found = sj.run(stretched, 0 * X0, method, steps=12, scale=UNITS)
    expected = sj.minimize(stretched, 0 * X0, 12, method, scale=UNITS)
    np.testing.assert_allclose(found.last / UNITS, expected.last / UNITS, atol=1e-4)


def test_a_sweep_of_a_tree_takes_a_prefix():
    x0, scale = {"a": [0.0, 0.0], "b": 0.0}, {"a": 1e3, "b": 1e-3}

    def fun(x):
        return bowl(x["a"] / 1e3) + bowl(x["b"] / 1e-3)

    result = sj.sweep(fun, x0, two_point, {"rate": [0.05, 0.1]}, steps=500, scale=scale)
    np.testing.assert_allclose(result.x["a"], 1e3, rtol=1e-3)
    np.testing.assert_allclose(result.x["b"], 1e-3, rtol=1e-3)


def test_a_traced_scale_has_a_derivative_and_a_bad_one_a_status():
    method = sj.descent(sj.two_point(sj.iid("rademacher"), 0.1), optax.sgd(0.1))

    def one_step(scale):
        result = sj.run(jnp.square, 1.0, method, steps=1, scale=scale)
        return result.x, result.status

    slopes, statuses = jax.vmap(jax.grad(one_step, has_aux=True))(jnp.array([2.0, 0.0]))
    # The step ends at 1 − 0.2 scale².
    assert slopes[0] == pytest.approx(-0.8, rel=1e-4)
    assert statuses.tolist() == [sj.Status.OK, sj.Status.BAD_START]
    with pytest.raises(ValueError, match="`scale` must be finite and greater than 0"):
        one_step(0.0)


def test_a_checkpoint_belongs_to_its_scale(tmp_path):
    def run(steps, scale, checkpoint=tmp_path / "run"):
        return sj.run(bowl, X0, two_point(), steps=steps, scale=scale, checkpoint=checkpoint)

    run(5, 2.0)
    for other in (None, 3.0):
        with pytest.raises(ValueError, match="`scale`"):
            run(9, other)
    np.testing.assert_array_equal(run(9, 2.0).x, run(9, 2.0, checkpoint=None).x)
