"""`run` accepts whatever `jit(vmap(fun))` accepts, and agrees with it."""

import functools

import diffrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from jax import lax
from jax.experimental import io_callback

import spsa_jax as sj
from spsa_jax._drivers._run import _chunks

pytestmark = pytest.mark.optimized

X0 = np.array([0.3, -0.7, 1.1])
MATRIX = np.random.default_rng(0).normal(size=(3, 3))
SCALAR = jax.ShapeDtypeStruct((), np.float32)
GAIN, RATE, STEPS, RUNS = 0.25, 0.01, 3, 7
METHOD = sj.descent(sj.one_point(sj.iid(), GAIN), optax.sgd(RATE))


def assert_agrees_with_the_plain_loop(fun):
    """Fed the same ξ, a Python loop around `jit(vmap(fun))` takes the steps of `run`."""
    run = functools.partial(sj.run, x0=X0, method=METHOD, steps=STEPS, runs=RUNS, record_every=1)
    # On Γ = 1, a step moves θ by −α ξ/ε.
    flat = np.asarray(run(lambda x: 1.0).history.x)
    xis = -np.diff(flat, axis=1, prepend=np.tile(X0, (RUNS, 1, 1))) * GAIN / RATE
    plain, x, found = jax.jit(jax.vmap(fun)), np.tile(X0, (RUNS, 1)), run(fun).history
    for step in range(STEPS):
        values = np.asarray(plain(x + GAIN * xis[:, step]))
        x = x - RATE * xis[:, step] * values[:, None] / GAIN
        assert np.isfinite(values).all()
        np.testing.assert_allclose(found.value[:, step], values, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(found.x[:, step], x, rtol=1e-8, atol=1e-10)


@jax.custom_jvp
def odd_slope(x):
    return jnp.sin(x)


odd_slope.defjvps(lambda dot, answer, x: 3 * dot)


@jax.custom_batching.custom_vmap
def with_a_shared_result(x):
    return x + 1, jnp.ones(())


with_a_shared_result.def_vmap(lambda size, mapped, x: ((x + 1, jnp.ones(())), (True, False)))


def needs_a_shared_input(x):
    y, shared = with_a_shared_result(x)
    return y * eqx.internal.nonbatchable(shared)


def through_a_mutable_array(x):
    total = jax.new_ref(x)
    total[0] += x[1]
    return total[...]


def key_from(x):
    return jax.random.fold_in(jax.random.key(0), jnp.argmax(x) + (x[0] > 0.3))


# Each maps three numbers to three.
PIECES = {
    "cond": lambda x: lax.cond(x[0] > 0.3, jnp.sin, jnp.cos, x),
    "switch": lambda x: lax.switch(jnp.argmin(abs(x)), [jnp.sin, jnp.square, jnp.flip], x),
    "while": lambda x: lax.while_loop(lambda y: y @ y < 4, lambda y: 1.3 * abs(y) + 0.1, x),
    "scan": lambda x: lax.scan(lambda c, v: ((c[0] + v, c[1] + 1), c[0] * c[1]), (0.5, 1), x)[1],
    "gather": lambda x: x[jnp.argsort(x)] * jnp.asarray(MATRIX)[jnp.argmax(x)],
    "scatter": lambda x: x.at[jnp.argmin(x)].add(x[0]).at[1:].max(x[:2]),
    "slice": lambda x: lax.dynamic_slice(jnp.pad(x, 1), ((x[2] > 1).astype(int),), (3,)),
    "layout": lambda x: (x[:, None] * x[None]).T.reshape(1, 9)[0, ::3] + jnp.cumsum(x[::-1]),
    "product": lambda x: jnp.einsum("ij,j,k->i", MATRIX, x, x),
    "solve": lambda x: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(3), x),
    "eigh": lambda x: jnp.linalg.eigvalsh(jnp.diag(x) + MATRIX @ MATRIX.T),
    "complex": lambda x: jnp.fft.fft(jnp.exp(1j * x)).imag,
    "choice": lambda x: jnp.where(x > x.mean(), jnp.clip(x, -0.5, x[0]), jnp.log1p(x**2)) ** 3,
    "integers": lambda x: x + (jnp.floor(4 * x).astype(jnp.int32) % 3 << 1),
    "custom_jvp": lambda x: jax.grad(lambda y: odd_slope(y) @ y)(x) + jax.nn.relu(x),
    "remat": jax.checkpoint(jax.nn.softmax),
    "inner vmap": jax.vmap(lambda v: lax.cond(v > 0, jnp.exp, jnp.negative, v)),
    "custom_vmap": needs_a_shared_input,
    "error_if": lambda x: eqx.error_if(x, jnp.any(x > 1e6), "too large"),
    "mutable": through_a_mutable_array,
    "random": lambda x: x + jax.random.normal(key_from(x), (3,)),
    "shuffle": lambda x: jax.random.permutation(key_from(x), x),
    "callback": lambda x: (
        x * jax.pure_callback(np.signbit, jax.typeof(x > 0), x, vmap_method="expand_dims")
    ),
}
NAMES = list(PIECES)


@pytest.mark.usefixtures("x64")
@settings(
    max_examples=8,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
@given(st.lists(st.tuples(st.sampled_from(NAMES), st.integers(0, 9)), min_size=3, max_size=6))
@example([(name, 9) for name in NAMES if name not in ("mutable", "callback")])
@example([("mutable", 0), ("error_if", 1)])
@pytest.mark.slow
def test_random_objectives(recipe):
    def fun(x):
        values = [x]
        for name, source in recipe:
            values.append(jnp.tanh(PIECES[name](values[min(source, len(values) - 1)])) + values[-1])
        return values[-1] @ values[len(values) // 2]

    assert_agrees_with_the_plain_loop(fun)


def ode(x):
    term = diffrax.ODETerm(lambda t, y, rates: -jnp.exp(rates) * y)
    steps = diffrax.PIDController(rtol=1e-5, atol=1e-7)
    solution = diffrax.diffeqsolve(
        term, diffrax.Bosh3(), 0, 1, None, jnp.ones(3), x, stepsize_controller=steps
    )
    return solution.ys.sum()


def root(x):
    solver = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda y, a: y**3 + y - a, solver, jnp.zeros(3), x).value.sum()


def equinox_module(x):
    model = eqx.nn.MLP(3, "scalar", 4, 1, key=jax.random.key(0))
    return eqx.filter_jit(model)(x)


def flax_module(x):
    model = nn.Sequential([nn.Dense(4), nn.LayerNorm(), nn.gelu, nn.Dense(1)])
    return model.apply(model.init(jax.random.key(0), jnp.ones(3)), x)[0]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("fun", [ode, root, equinox_module, flax_module])
@pytest.mark.slow
def test_objectives_from_other_libraries(fun, compilations):
    assert_agrees_with_the_plain_loop(fun)
    compilations.clear()
    sj.run(fun, X0, METHOD, steps=STEPS, runs=RUNS, record_every=1)
    assert not compilations


def test_an_error_that_is_due_is_raised():
    with pytest.raises(Exception, match="too large"):
        sj.run(lambda x: eqx.error_if(x, x > 0, "too large"), 5.0, METHOD, steps=1, runs=2)


def test_sin_cos_and_log_are_jaxs_own(x64):
    def start(key):
        return jax.random.uniform(key, (), minval=1, maxval=50)

    method = sj.descent(sj.one_point(sj.iid(), 1e-300), optax.sgd(0.0))
    for fun in (jnp.sin, jnp.cos, jnp.log):
        seen = sj.run(lambda x: 1.0, start, method, steps=1, runs=64, observe=fun)
        np.testing.assert_array_equal(seen.observed, jax.jit(fun)(seen.x))


CALLS = {
    "pure": lambda f, x: jax.pure_callback(f, SCALAR, x),
    "ordered": lambda f, x: io_callback(f, SCALAR, x, ordered=True),
    "unordered": lambda f, x: io_callback(f, SCALAR, x),
}


@pytest.mark.parametrize("kind", CALLS)
@pytest.mark.parametrize(("runs", "wrap"), [(None, lambda f: f), (3, lambda f: f), (3, jax.jit)])
@pytest.mark.slow
def test_a_callback_is_called_as_often_as_nfev_says(kind, runs, wrap):
    seen = []

    def on_host(y):
        seen.append(y)
        return np.float32(y**2)

    def fun(x):
        return CALLS[kind](on_host, x)

    method = sj.descent(sj.two_point(sj.iid("rademacher"), 0.5), optax.sgd(0.5))
    result = jax.block_until_ready(wrap(lambda: sj.run(fun, 3.0, method, steps=5, runs=runs))())
    assert len(seen) == np.sum(result.nfev) == 10 * (runs or 1)
    np.testing.assert_array_equal(result.x, 0)


def rosenbrock(rows):
    """Takes a point or rows of points, as a simulator of quantum circuits does."""
    a, b = rows.T
    return (b - a**2) ** 2 + (1 - a) ** 2


def call_back(shapes, rows, **options):
    def python(rows):
        shapes.add(rows.shape[:-1])
        return rosenbrock(rows)

    return jax.pure_callback(python, jax.typeof(rows[..., 0]), rows, **options)


def by_callback(shapes, method="expand_dims"):
    return functools.partial(call_back, shapes, vmap_method=method)


def by_batching_rule(shapes):
    fun = jax.custom_batching.custom_vmap(rosenbrock)
    fun.def_vmap(lambda size, is_batched, rows: (call_back(shapes, rows), True))
    return fun


def pairs(probes=1):
    return sj.descent(sj.two_point(sj.iid(), 0.1, probes), optax.sgd(0.01))


@pytest.mark.parametrize(
    "make",
    [by_callback, functools.partial(by_callback, method="broadcast_all"), by_batching_rule],
    ids=["expand_dims", "broadcast_all", "custom_vmap"],
)
@pytest.mark.parametrize(("runs", "probes"), [(4, 1), (None, 3)])
def test_a_batched_callback_sees_one_batch_axis(make, runs, probes, x64):
    shapes = set()
    run = functools.partial(sj.run, x0=X0[:2], method=pairs(probes), steps=20, runs=runs)
    np.testing.assert_allclose(run(make(shapes)).x, run(rosenbrock).x, rtol=1e-10)
    assert set(map(len, shapes)) == {1}


@pytest.mark.slow
def test_it_does_within_the_callers_vmap_too(x64):
    def ends(fun):
        def shifted(x, shift):
            return fun(x - shift)

        def end(shift):
            return sj.run(shifted, X0[:2], pairs(), steps=20, runs=2, args=shift).x

        return jax.vmap(end)(jnp.array([0.0, 0.5]))

    shapes = set()
    np.testing.assert_allclose(ends(by_callback(shapes)), ends(rosenbrock), rtol=1e-10)
    assert shapes == {(8,)}


@pytest.mark.slow
def test_it_does_under_a_gradient_too(x64):
    shapes = set()
    fun = jax.custom_jvp(lambda x: by_callback(shapes)(x))
    fun.defjvps(lambda dot, answer, x: jax.grad(rosenbrock)(x) @ dot)

    def slope(f):
        return jax.grad(lambda x0: sj.run(f, x0, pairs(), steps=5, runs=2).x.sum())(X0[:2])

    np.testing.assert_allclose(slope(fun), slope(rosenbrock), rtol=1e-10)
    assert set(map(len, shapes)) == {1}


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_an_objective_reads_what_a_mutable_array_holds_now(wrap, x64):
    target = jax.new_ref(jnp.ones(3))
    fun = wrap(lambda x: jnp.sum((x - target[...]) ** 2) + target[jnp.argmax(x)])
    assert_agrees_with_the_plain_loop(fun)
    target[...] = jnp.arange(3.0)
    assert_agrees_with_the_plain_loop(fun)


def test_a_mutable_array_in_args_is_read_and_one_that_is_written_is_refused(tmp_path):
    target = jax.new_ref(jnp.ones(3))
    run = functools.partial(sj.run, x0=X0, method=METHOD, steps=STEPS, checkpoint=tmp_path / "run")
    found = run(lambda x, ref: x @ ref[...], args=target)
    np.testing.assert_allclose(found.x, run(jnp.sum, checkpoint=None).x, rtol=1e-5)

    def counting(x):
        target[0] += 1
        return x @ x

    with pytest.raises(TypeError, match=r"writes to a `jax\.new_ref`"):
        run(counting)


def test_a_run_that_has_stopped_calls_nothing():
    seen = []

    def on_host(y):
        seen.append(y)
        return np.float32("nan")

    def fun(x):
        return io_callback(on_host, SCALAR, x)

    assert sj.run(fun, 3.0, METHOD, steps=500).nfev == len(seen) == 100


@pytest.mark.slow
def test_a_callback_with_a_derivative_can_be_differentiated():
    square = jax.custom_jvp(lambda x: jax.pure_callback(np.square, SCALAR, x))
    square.defjvps(lambda dot, answer, x: 2 * x * dot)
    method = sj.descent(sj.two_point(sj.iid("rademacher"), 0.5), optax.sgd(0.25))
    assert jax.grad(lambda x0: sj.run(square, x0, method, steps=2).x)(3.0) == 0.25


def test_chunks_are_sized_by_the_compilers_count(monkeypatch, cpu):
    table, scratch, compile_parts = jnp.ones(2**22), [], _chunks.Chunks._compile

    def fun(x):
        def read(i, total):
            return total + table[(1000 * abs(x) + i).astype(int)]

        return lax.cond(x > 0, lambda: lax.fori_loop(0, 3, read, x), lambda: x)

    def note(parts, size):
        compile_parts(parts, size)
        scratch.append(parts.program.scratch_bytes)

    def advance(*args):
        raise InterruptedError

    monkeypatch.setattr(_chunks.Chunks, "_compile", note)
    monkeypatch.setattr(_chunks.Chunks, "advance", advance)
    with pytest.raises(InterruptedError):
        sj.run(fun, 1.0, METHOD, steps=1, runs=1024)
    assert scratch[-1] <= 2**28
