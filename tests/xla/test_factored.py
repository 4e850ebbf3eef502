"""A loss at W + U Vᵀ has the same value whether or not that sum is made."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from spsa_jax._paper._law import _factor_shapes
from spsa_jax._trees import _low_rank
from spsa_jax._trees._low_rank import LowRank
from spsa_jax._xla import _factored
from spsa_jax._xla._factored import Perturbed


def numbers(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def perturbed(shape, rank=2, dtype=np.float64, size=1.0, layout=None):
    """Return W + Σ u v as its parts, and as NumPy sums it. By default u and v are as drawn."""
    base = numbers(*shape).astype(dtype)
    column, row = layout or _factor_shapes(shape)
    u, v = size * numbers(rank, *column, seed=1), numbers(rank, *row, seed=2)
    offset = LowRank((jnp.asarray(u), jnp.asarray(v)))
    return Perturbed(jnp.asarray(base), offset, np.dtype(dtype)), base + np.sum(u * v, axis=0)


@pytest.fixture
def sums(monkeypatch):
    """The size of each sum that is made."""
    sizes = []
    monkeypatch.setattr(_factored, "stored", lambda x: sizes.append(x.size) or x)
    return sizes


# Each strategy takes the shape of an array, and gives a function of that array.


@st.composite
def reshapes(draw, shape):
    left, lengths = math.prod(shape), []
    for _ in range(draw(st.integers(0, 3))):
        lengths.append(draw(st.sampled_from([n for n in range(1, left + 1) if left % n == 0])))
        left //= lengths[-1]
    return lambda w: w.reshape(*lengths, left)


@st.composite
def selections(draw, shape):
    axis = draw(st.integers(0, len(shape) - 1))
    length = shape[axis]
    start = draw(st.integers(0, length - 1))
    count = draw(st.integers(1, length - start))
    places = np.array(draw(st.lists(st.integers(-length, 2 * length), min_size=1, max_size=3)))
    kinds = [
        lambda w: lax.slice_in_dim(w, start, length, count, axis),
        lambda w: lax.dynamic_slice_in_dim(w, jnp.asarray(places[0]), count, axis),
        lambda w: jnp.take(w, places, axis, mode="clip"),
        lambda w: jnp.take(w, places[None], axis, fill_value=7),
        lambda w: jax.vmap(lambda i: lax.dynamic_index_in_dim(w, i, axis))(places),
        lambda w: w[(places % min(shape[:2]),) * min(w.ndim, 2)],
        lambda w: jnp.split(w, [start], axis)[1],
    ]
    return draw(st.sampled_from(kinds))


def rearrangements(shape):
    others = [
        lambda w: w[None],
        lambda w: jnp.atleast_1d(jnp.squeeze(w)),
        lambda w: jnp.broadcast_to(w, (2, *shape)),
        lambda w: 3 * w,
        lambda w: w / 4,
        lambda w: w[::-1],
        lax.stop_gradient,
        jnp.copy,
        jnp.tanh,
    ]
    transposes = st.permutations(range(len(shape))).map(lambda order: lambda w: w.transpose(order))
    return transposes | reshapes(shape) | selections(shape) | st.sampled_from(others)


@st.composite
def products(draw, shape):
    roles = draw(st.lists(st.sampled_from("sbf"), min_size=len(shape), max_size=len(shape)))
    summed, batch = ([a for a, role in enumerate(roles) if role == kind] for kind in "sb")
    order = draw(st.permutations([*summed, *batch, None]))
    x = numbers(*(3 if axis is None else shape[axis] for axis in order), seed=9)
    theirs = [[order.index(axis) for axis in axes] for axes in (summed, batch)]
    kinds = [
        lambda w: lax.dot_general(x, w, ((theirs[0], summed), (theirs[1], batch))),
        lambda w: lax.dot_general(w, x, ((summed, theirs[0]), (batch, theirs[1]))),
        lambda w: lax.dot_general(w, w, ((summed, summed), (batch, batch))),
    ]
    return draw(st.sampled_from(kinds))


def in_loop(function, w):
    return lax.scan(lambda total, n: (total + n * function(w), None), 0.0, np.arange(1.0, 3))[0]


@st.composite
def losses(draw, shape, depth=4):
    if depth == 0:
        product = draw(products(shape))
        return lambda w: jnp.sum(jnp.sin(y := product(w)) * numbers(*y.shape))
    kind = draw(st.sampled_from(["rearranged"] * 4 + ["call", "layers", "tied"]))
    if kind == "rearranged":
        first = draw(rearrangements(shape))
        rest = draw(losses(jax.eval_shape(first, np.zeros(shape)).shape, depth - 1))
        return lambda w: rest(first(w))
    if kind == "layers" and len(shape) > 1:
        layer, reverse = draw(losses(shape[1:], depth - 1)), draw(st.booleans())

        def step(total, w):
            return total / 2 + layer(w), total

        return lambda w: sum(map(jnp.sum, lax.scan(step, 0.0, w, reverse=reverse)))
    rest = draw(losses(shape, depth - 1))
    if kind == "tied":
        other = draw(losses(shape, 0))
        return lambda w: rest(w) + other(w)
    calls = [jax.jit, jax.checkpoint, lambda function: functools.partial(in_loop, function)]
    return draw(st.sampled_from(calls))(rest)


# The shapes of two factors: a matrix, split columns, and stacks along each place.
LAYOUTS = [
    ((12, 1), (1, 18)),
    ((12, 1, 1), (1, 4, 10)),
    ((4, 12, 1), (4, 1, 10)),
    ((12, 3, 1), (1, 3, 16)),
    ((6, 1, 8, 1), (6, 1, 1, 6)),
    ((2, 14, 1, 2), (2, 1, 18, 2)),
]


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_the_norm_and_the_sum_of_many_terms(layout, x64):
    parts, whole = perturbed(np.broadcast_shapes(*layout), rank=20, layout=layout)
    offset = whole - parts.base
    np.testing.assert_allclose(_low_rank.squared_norm(parts.offset), np.sum(offset**2), 1e-9)
    np.testing.assert_allclose(parts.made, whole, 1e-9)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.data(), st.sampled_from(LAYOUTS), st.integers(1, 2))
def test_generated_losses(data, layout, rank):
    with jax.enable_x64(True):
        shape = np.broadcast_shapes(*layout)
        loss = data.draw(losses(shape))
        parts, whole = perturbed(shape, rank, layout=layout)
        found = jax.jit(functools.partial(_factored.with_factors, loss))(parts)
        np.testing.assert_allclose(found, jax.jit(loss)(whole), rtol=1e-9, atol=1e-9)


X, TOKENS = numbers(2, 3, 24), np.array([[1, 5, 5], [23, 0, -2]])


def stacked_layer(x, w):
    return jnp.tanh(x @ w), None


# What models do with a weight: its shape, and the use.
USES = {
    "right": ((24, 30), lambda w: X @ w),
    "left": ((30, 24), lambda w: w @ X[0].T),
    "transposed": ((30, 24), lambda w: X @ w.T),
    "heads": ((24, 5, 6), lambda w: jnp.einsum("btd,dhk->bhtk", X, w)),
    "merged heads": ((4, 6, 30), lambda w: X @ w.reshape(24, 30)),
    "split heads": ((24, 30), lambda w: jnp.einsum("btd,dhk->bthk", X, w.reshape(24, 5, 6))),
    "experts": ((2, 24, 30), lambda w: jnp.einsum("etd,edf->etf", X, w)),
    "wide": ((24, 15, 20), lambda w: jnp.tensordot(X, w, 1)),
    "wide on the left": ((15, 20, 24), lambda w: jnp.tensordot(w, X.T, 1)),
    "wide experts": ((2, 24, 300), lambda w: jnp.einsum("etd,edf->etf", X, w)),
    "fused": ((24, 90), lambda w: sum(X @ part for part in jnp.split(w, 3, axis=1))),
    "tied": ((24, 30), lambda w: w[TOKENS] @ w.T),
    "take": ((24, 30), lambda w: jnp.take(w, TOKENS, axis=0)),
    "mapped look-up": ((24, 30), lambda w: jax.vmap(lambda i: w[i])(TOKENS[0])),
    "positions": ((30, 24), lambda w: X + w[:3]),
    "scaled": ((24, 30), lambda w: X @ (w / math.sqrt(24) * 2)),
    "named": ((24, 30), lambda w: X @ checkpoint_name(w, "weight")),
    "jit": ((24, 30), jax.jit(lambda w: X @ w)),
    "remat": ((24, 30), jax.checkpoint(lambda w: X @ w)),
    "stacked": ((3, 24, 24), lambda w: lax.scan(jax.checkpoint(stacked_layer), X, w)[0]),
    "unstacked": ((3, 24, 24), lambda w: sum(X @ layer for layer in w)),
    "indexed": (
        (3, 24, 24),
        lambda w: lax.fori_loop(0, 3, lambda i, x: stacked_layer(x, w[i])[0], X),
    ),
    "recurrent": ((24, 24), lambda w: lax.scan(lambda x, _: stacked_layer(x, w), X, length=3)[0]),
    "summed heads": ((2, 12, 30), lambda w: jnp.tensordot(X.reshape(6, 2, 12), w)),
    "chosen experts": ((5, 24, 30), lambda w: jnp.einsum("etd,edf->etf", X, w[TOKENS[0, :2] - 1])),
    "stacked tables": ((3, 24, 30), lambda w: w[np.arange(3), TOKENS]),
}
# Their first axis is short enough to be drawn as layers, so these kernels name their factors.
KERNELS = {"heads": ((24, 1, 1), (1, 5, 6)), "wide": ((24, 1, 1), (1, 15, 20))}


@pytest.mark.parametrize("name", USES)
def test_what_models_do_makes_no_more_than_activations(name, sums, x64):
    shape, use = USES[name]
    parts, whole = perturbed(shape, layout=KERNELS.get(name))
    np.testing.assert_allclose(_factored.with_factors(use, parts), use(jnp.asarray(whole)), 1e-9)
    assert max(sums, default=0) <= TOKENS.size * 30


@pytest.mark.optimized
def test_logits_are_held_once(cpu):
    table, _ = perturbed((5000, 64), rank=1, dtype=np.float32)

    def loss(w, x):
        return jnp.sum(jax.nn.logsumexp(x @ w.T, axis=-1))

    x = np.float32(numbers(4, 16, 64))
    ours = jax.jit(lambda w, x: _factored.with_factors(lambda w: loss(w, x), w)).lower(table, x)
    programs = ours.compile(), jax.jit(loss).lower(table.base, x).compile()
    factored, plain = (program.memory_analysis().temp_size_in_bytes for program in programs)
    logits = 4 * (4 * 16 * 5000)
    assert factored - plain < logits / 2


def test_any_other_use_makes_the_sum_once(sums, x64):
    parts, whole = perturbed((24, 30))

    def loss(w):
        return jnp.sum(jnp.cos(w)) + jnp.sum(X @ w) + jnp.max(w)

    np.testing.assert_allclose(_factored.with_factors(loss, parts), loss(whole), 1e-9)
    assert sums == [whole.size]


@pytest.mark.parametrize("kept_as", [jnp.float32, jnp.bfloat16])
def test_in_bfloat16_an_offset_below_the_rounding_still_shows(kept_as, sums):
    # The offset moves an output by about 1/20 of the spacing of bfloat16 there.
    parts, whole = perturbed((64, 512), rank=1, dtype=kept_as, size=3e-4)
    x = jnp.asarray(numbers(256, 64), jnp.bfloat16)

    def product(w):
        return x @ w.astype(jnp.bfloat16)

    still = Perturbed(parts.base, parts.offset.times(0), parts.dtype)
    found, before = (_factored.with_factors(product, point) for point in (parts, still))
    assert found.dtype == jnp.bfloat16 and not sums
    change = (np.float64(found) - np.float64(before)).ravel()
    truth = (np.float64(x) @ (whole - np.float64(parts.base))).ravel()
    slope = change @ truth / (truth @ truth)
    error = np.linalg.norm((change - slope * truth) * truth) / (truth @ truth)
    assert abs(slope - 1) < 4.5 * error < 0.2


def test_derivatives_pass_through_the_factors(x64):
    parts, whole = perturbed((24, 30))

    def loss(w):
        return jnp.sum(jnp.sin(w[TOKENS] @ lax.stop_gradient(w).T))

    def scaled(s):
        return Perturbed(parts.base, parts.offset.times(s), parts.dtype)

    found = jax.grad(lambda s: _factored.with_factors(loss, scaled(s)))(1.0)
    expected = jax.grad(lambda s: loss(parts.base + s * (whole - parts.base)))(1.0)
    np.testing.assert_allclose(found, expected, 1e-9)


def test_no_probe_is_made_under_remat3(remat3, sums, x64):
    parts, whole = perturbed((24, 30))
    found = _factored.with_factors(jax.checkpoint(lambda w: jnp.tanh(X @ w)), parts)
    np.testing.assert_allclose(found, np.tanh(X @ whole), 1e-9)
    assert not sums
