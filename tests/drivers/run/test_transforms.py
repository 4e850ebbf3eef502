"""`run` inside the caller's jit, vmap, jvp and grad."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import X0, bowl, paper_method

import spsa_jax as sj

POINT = {"eps": 0.2, "lr": 0.01, "start": 1.5, "shift": 0.3}


def smooth(x, key, shift):
    return jnp.sum((x - shift) ** 2 + jnp.sin(x) / 3)


def failing(x, key, shift):
    # A third of the values are NaN, and so are their derivatives by `x` and by `shift`.
    sign = jnp.where(jax.random.uniform(key) < 1 / 3, -1, 1)
    return jnp.sqrt(sign * (2 + smooth(x, key, shift)))


def run(point, fun=smooth, **options):
    estimator = sj.one_point(sj.zigzag(), sj.distance_gain(point["eps"]), baseline=0.2)
    method = sj.descent(estimator, optax.sgd(point["lr"], momentum=0.5), average_from=20)
    options = {"steps": 70, "runs": 2, "has_key": True, "args": (point["shift"],), **options}
    return sj.run(fun, point["start"] * jnp.array([1, -0.5]), method, observe=bowl, **options)


@pytest.mark.parametrize("fun", [pytest.param(smooth, marks=pytest.mark.slow), failing])
def test_derivatives_match_finite_differences(fun, x64):
    def loss(point):
        result = run(point, fun, record_every=30)
        return jnp.sum(result.x**2) + jnp.sum(result.observed) + jnp.sum(result.history.x)

    assert (run(POINT, fun, record_every=30).skipped > 10).all() == (fun is failing)

    def moved(name, by):
        return loss({**POINT, name: POINT[name] + by})

    expected = {name: float(moved(name, 1e-6) - moved(name, -1e-6)) / 2e-6 for name in POINT}
    assert jax.grad(loss)(POINT) == pytest.approx(expected, rel=1e-6)
    _, slope = jax.jvp(loss, (POINT,), (dict.fromkeys(POINT, 1.0),))
    assert slope == pytest.approx(sum(expected.values()), rel=1e-6)


def test_an_objective_with_a_branch_can_be_differentiated():
    def fun(x):
        return jax.lax.cond(x > 0, jnp.square, jnp.abs, x)

    method = sj.descent(sj.two_point(sj.iid("rademacher"), 0.5), optax.sgd(0.25))
    assert jax.grad(lambda x0: sj.run(fun, x0, method, steps=2, runs=3).x.sum())(3.0) == 0.75


def test_a_diverged_run_does_not_poison_the_gradient_of_the_others():
    def loss(shift, rates):
        def make(lr):
            return sj.descent(sj.two_point(sj.iid(), 0.1), optax.sgd(lr))

        result = sj.sweep(lambda x, s: (x - s) ** 4, 1.0, make, {"lr": rates}, steps=40, args=shift)
        return result.x[0], result.success

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    with_failure, success = gradient(0.2, jnp.array([0.01, 1e3]))
    assert success.tolist() == [True, False]
    assert with_failure == gradient(0.2, jnp.array([0.01, 0.02]))[0] > 0


def test_jit_and_vmap_take_the_same_steps(x64):
    def traced(eps, key):
        return run({**POINT, "eps": eps}, failing, key=key, record_every=30)

    batch = jax.jit(jax.vmap(traced))(jnp.array([0.1, 0.2]), jnp.array([4, 5]))
    second, expected = jax.tree.map(lambda x: x[1], batch), traced(0.2, 5)
    for found, wanted in zip(jax.tree.leaves(second), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9)


def test_state_carries_through_a_scan_and_into_a_jit(x64):
    whole = run(POINT, steps=100, record_every=15)
    state = run(POINT, steps=20, record_every=15).state

    def step(state, _):
        return run(POINT, steps=40, state=state).state, None

    scanned, _ = jax.lax.scan(step, state, length=2)
    np.testing.assert_allclose(run(POINT, steps=0, state=scanned).x, whole.x, rtol=1e-9)
    rest = jax.jit(lambda: run(POINT, steps=80, state=state, record_every=15))()
    np.testing.assert_array_equal(rest.history.step, whole.history.step[1:])
    np.testing.assert_allclose(rest.history.x, whole.history.x[:, 1:], rtol=1e-9)


def test_reverse_mode_keeps_about_the_root_of_the_steps():
    def scratch(steps):
        def loss(eps):
            return sj.run(bowl, jnp.ones(500), paper_method(eps), steps=steps).x.sum()

        return jax.jit(jax.grad(loss)).lower(0.1).compile().memory_analysis().temp_size_in_bytes

    assert scratch(250_000) <= 10 * scratch(2500)


# Only the model of `auto` needs a library: it factors matrices, on the device.
FACTORIZATIONS = {"cusolver_potrf_ffi", "cusolver_syevd_ffi"}


@pytest.mark.parametrize(
    ("method", "libraries"),
    [
        (paper_method(), set()),
        (sj.descent(sj.two_point(sj.iid("normal", rank=1), 0.1), optax.adam(0.1)), set()),
        (sj.auto(model=False), set()),
        (sj.auto(), FACTORIZATIONS),
    ],
    ids=["paper", "two_point", "ranks", "auto"],
)
def test_the_program_for_a_gpu_has_no_host_calls(method, libraries):
    def fun(x):
        return bowl(jnp.sin(x))

    def solve(x0):
        return sj.run(fun, x0, method, steps=100, runs=8, record_every=10).x

    text = jax.export.export(jax.jit(solve), platforms=["cuda"])(X0).mlir_module()
    assert "stablehlo.while" in text and "stablehlo.sine" in text
    assert "callback" not in text and "optimization_barrier" not in text
    targets = re.findall(r"custom_call @([^(]+)", text)
    assert len(targets) == text.count("custom_call") and set(targets) == libraries


@pytest.mark.parametrize("name", ["set_mesh", "disable_jit", "debug_nans"])
@pytest.mark.slow
def test_the_callers_context_is_respected(name):
    def solve():
        return sj.run(bowl, X0, paper_method(), steps=4, runs=2).x

    with getattr(jax, name)(jax.make_mesh((1,), ("data",)) if name == "set_mesh" else True):
        found = solve()
    np.testing.assert_allclose(found, solve(), rtol=1e-5)


def test_what_tracing_cannot_do_is_refused(tmp_path):
    with pytest.raises(ValueError, match="`checkpoint`"):
        jax.jit(lambda: run(POINT, checkpoint=tmp_path / "run.npz"))()
    with pytest.raises(TypeError, match="`steps`"):
        jax.jit(lambda steps: run(POINT, steps=steps))(5)


def test_bad_values_under_jit_become_a_status():
    def status(x0, eps, upper):
        return sj.run(bowl, x0, paper_method(eps), steps=5, bounds=sj.Box(None, upper)).status

    status = jax.jit(status)
    assert status(X0, 0.1, 3.0) == sj.Status.OK
    assert status(X0, -0.1, 3.0) == sj.Status.BAD_GAIN
    assert status(X0, 0.1, 1.0) == status(X0 * np.nan, 0.1, 3.0) == sj.Status.BAD_START
