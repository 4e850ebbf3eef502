"""Flax NNX, with the real package."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax_loops import INPUTS, import_nnx, rounded_error, step

import spsa_jax as sj

nnx = import_nnx()


@pytest.mark.parametrize("rate", [1e-2, pytest.param(None, marks=pytest.mark.slow)])
def test_flax_nnx(rate):
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, sj.spsa(rate), wrt=nnx.Param)
    before = rounded_error(model(INPUTS))

    @nnx.jit
    def update(model, optimizer):
        graph, params, rest = nnx.split(model, nnx.Param, ...)

        def loss(params, inputs):
            return rounded_error(nnx.merge(graph, params, rest)(inputs))

        optimizer.update(model, params, value_fn=loss, inputs=INPUTS)

    for _ in range(600):
        update(model, optimizer)
    assert rounded_error(model(INPUTS)) < 0.15 * before
    assert optimizer.opt_state.steps[...] == 600


class Stateful(nnx.Module):
    def __init__(self, rngs):
        self.norm = nnx.BatchNorm(3, momentum=0.5, rngs=rngs)
        self.dropout = nnx.Dropout(0.5, rngs=rngs)

    def __call__(self, inputs):
        return self.norm(inputs), self.dropout(jnp.ones(64))


def tells_the_mask(model):
    """It reads the parameters, but its value does not change with them."""
    normalized, kept = model(INPUTS)
    return kept @ jnp.arange(64.0) + 0 * normalized.sum()


def assert_one_state_in_each_step(model, one_step):
    twin = Stateful(nnx.Rngs(0))
    losses = [float(one_step()) for _ in range(3)]
    # The mean of a step's equal values may be rounded. Those of two masks differ by 2 or more.
    np.testing.assert_allclose(losses, [tells_the_mask(twin) for _ in range(3)], atol=1e-3)
    assert len(set(losses)) == 3
    np.testing.assert_array_equal(model.norm.scale[...], 1)
    np.testing.assert_allclose(model.norm.mean[...], (1 - 0.5**3) * INPUTS.mean(0), rtol=1e-5)


jitted_or_not = pytest.mark.parametrize("wrap", [nnx.jit, lambda f: f], ids=["jit", "eager"])
FOUR_POINTS = sj.two_point(sj.iid(), 0.1, probes=2)


@jitted_or_not
@pytest.mark.parametrize("probes", [1, 2])
def test_the_points_of_a_step_share_the_state_of_an_nnx_model(probes, wrap):
    model, twin = Stateful(nnx.Rngs(0)), Stateful(nnx.Rngs(0))
    tx = sj.spsa(0.1, sj.two_point(sj.iid(), 0.1, probes))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    loss = tells_the_mask

    @wrap
    def update(model, optimizer):
        graph, params, rest = nnx.split(model, nnx.Param, ...)
        optimizer.update(model, params, value_fn=lambda p: loss(nnx.merge(graph, p, rest)))

    losses = []
    for _ in range(3):
        update(model, optimizer)
        losses.append(float(optimizer.opt_state.loss[...]))
    assert losses == [loss(twin) for _ in range(3)] and len(set(losses)) == 3
    np.testing.assert_array_equal(model.norm.scale[...], 1)
    np.testing.assert_allclose(model.norm.mean[...], (1 - 0.5**3) * INPUTS.mean(0), rtol=1e-5)


@pytest.mark.parametrize(
    ("tx", "wrap"),
    [
        (sj.spsa(0.1, FOUR_POINTS), lambda f: f),
        (sj.spsa(method=sj.calibrated()), nnx.jit),
    ],
    ids=["eager", "calibrated"],
)
@pytest.mark.parametrize("form", ["in a dict", "pure dict", "keyword"])
def test_nnx_state_is_shared_however_it_arrives(form, tx, wrap):
    model = Stateful(nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    def as_params(state):
        return {"model": state} if form == "in a dict" else nnx.to_pure_dict(state)

    @wrap
    def update(model, optimizer, opt_state):
        graph, state, rest = nnx.split(model, nnx.Param, ...)

        def loss(p, rest=rest):
            return tells_the_mask(nnx.merge(graph, p.get("model", p), rest))

        if form == "keyword":
            optimizer.update(model, state, value_fn=loss, rest=rest)
            return nnx.as_pure(optimizer.opt_state)
        return step(tx, loss, as_params(state), opt_state)[1]

    states = [tx.init(as_params(nnx.state(model, nnx.Param)))]

    def one_step():
        states.append(update(model, optimizer, states[-1]))
        return states[-1].loss

    assert_one_state_in_each_step(model, one_step)


@jitted_or_not
@pytest.mark.parametrize("form", ["argument", "closed-over model", "whole model"])
def test_value_and_grad_shares_nnx_state_and_returns_it_as_aux(form, wrap):
    model = Stateful(nnx.Rngs(0))

    @wrap
    def update(model):
        graph, params, rest = nnx.split(model, nnx.Param, ...)

        def loss(p, rest):
            used = p if form == "whole model" else nnx.merge(graph, p, rest)
            if form == "closed-over model":
                nnx.update(model, p)
                used = model
            return tells_the_mask(used), nnx.state(used, nnx.BatchStat)

        def is_param(model):
            return jax.tree.map(lambda x: isinstance(x, nnx.Param), model, is_leaf=is_variable)

        given = model if form == "whole model" else params
        init, value_and_grad = sj.value_and_grad(loss, FOUR_POINTS, has_aux=True, mask=is_param)
        return value_and_grad(init(given), given, rest)[0]

    def one_step():
        value, statistics = update(model)
        chex.assert_trees_all_equal(statistics, nnx.state(model, nnx.BatchStat))
        return value

    assert_one_state_in_each_step(model, one_step)


def is_variable(item):
    return isinstance(item, nnx.Variable)


def test_the_search_for_state_leaves_a_list_of_data_alone():
    opened = []

    class Example:
        def __getstate__(self):
            opened.append(self)

    examples = [Example() for _ in range(2000)]
    counts = [nnx.Variable(0) for _ in range(2000)]

    def loss(x):
        counts[-1].set_value(counts[-1].get_value() + 1)
        return x.sum() / len(examples)

    tx = sj.spsa(0.1, FOUR_POINTS)
    step(tx, loss, jnp.ones(2), tx.init(jnp.ones(2)))
    assert len(opened) == 1 and counts[-1].get_value() == 1
