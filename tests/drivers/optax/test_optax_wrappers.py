"""The tables under "Chains" in docs/optax.md, and the lines that errors and warnings name.

Each test evaluates the line as it stands in the table or the message.
"""

import functools
import re
from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import bowl, start, trace, train
from pages import ROOT

import spsa_jax as sj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ESTIMATOR = sj.two_point(sj.iid("rademacher"), 0.05)
STEPS = 1000
START = {**start(), "idle": jnp.ones(2)}
MASK = {"b": False, "w": True, "idle": True}
GROUPS = {"b": "freeze", "w": "train", "idle": "train"}
NAMES = {
    "optax": optax,
    "spsa_jax": sj,
    "spsa": sj.spsa,
    "calibrated": sj.calibrated,
    "decay": 1e-3,
    "steps": STEPS - 50,
    "longest": 0.05,
    "k": 3,
    "gain": 0.01,
    "mask": MASK,
    "frozen": {"b": True, "w": False, "idle": False},
    "groups": GROUPS,
    "labels": GROUPS,
    "transforms": {"train": optax.sgd(1.0), "freeze": optax.set_to_zero()},
    "link": optax.clip(0.05),
    "sync_period": 5,
    "slow_step_size": 0.8,
}


def tables():
    """Return the rows of each table in the section, without its head."""
    page = (ROOT / "docs" / "optax.md").read_text("utf-8")
    section = page.split("\n## Chains\n")[1].split("\n## ")[0]
    blocks = re.findall(r"(?:^\|.*\n)+", section, re.MULTILINE)
    return [[cells(line) for line in block.splitlines()[2:]] for block in blocks]


def cells(line):
    return [cell.strip(" `") for cell in line.split("|")[1:-1]]


LINKS, ARRANGEMENTS = tables()


def compiled(tx):
    """Compile a link once, for all the chains that it is part of."""
    update = jax.jit(optax.with_extra_args_support(tx).update, static_argnames="value_fn")
    return optax.GradientTransformationExtraArgs(tx.init, update)


@functools.cache
def product(name):
    """Return the names that stand for a method in the tables."""
    if name == "calibrated":
        return SimpleNamespace(
            rate=1.0,
            first=compiled(sj.estimate_gradient(sj.calibrated())),
            tx=compiled(sj.spsa()),
            make_tx=lambda gain: sj.spsa(method=sj.calibrated(max_gain=gain)),
        )
    return SimpleNamespace(
        rate=4e-3,
        first=compiled(sj.estimate_gradient(ESTIMATOR)),
        tx=compiled(sj.spsa(4e-3, ESTIMATOR)),
        make_tx=lambda gain: sj.spsa(4e-3, sj.two_point(sj.iid("rademacher"), gain)),
    )


both_methods = pytest.mark.parametrize("method", ["calibrated", "two_point"])


def evaluate(line, method="calibrated", **names):
    return eval(line, NAMES | vars(product(method)) | names)


def after_the_estimator(line, method):
    return optax.chain(product(method).first, compiled(evaluate(line, method)))


def loss(params, factor=1.0):
    return factor * bowl([params["b"], params["w"]])


true_loss = jax.jit(loss)
apply_updates = jax.jit(optax.apply_updates)


def follow(tx, factors=(1.0,) * STEPS):
    """Return the parameters before and after each step, and the last state."""
    zeros = optax.tree.zeros_like(START)
    path = [START]
    state = tx.init(START)
    for factor in factors:
        params = path[-1]
        keywords = {"value_fn": loss, "factor": factor, "value": true_loss(params)}
        updates, state = tx.update(zeros, state, params, **keywords)
        path.append(apply_updates(params, updates))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *path), state


def moves(path):
    return np.diff(np.hstack([leaf.reshape(len(leaf), -1) for leaf in path.values()]), axis=0)


def assert_learns(path, *leaves):
    for leaf in leaves or ("b", "w"):
        assert bowl(path[leaf][-1]) < 0.01 * bowl(START[leaf])


def learns(tx, method):
    assert_learns(follow(tx)[0])


def decays(tx, method):
    path, _ = follow(tx)
    assert_learns(path)
    kept = 1 - product(method).rate * NAMES["decay"]
    np.testing.assert_allclose(path["idle"][-1], kept**STEPS, rtol=1e-4)


def coasts(tx, method):
    """A skipped step has no estimate, so it moves by momentum alone."""
    learns(tx, method)
    *_, before, skipped = moves(follow(tx, [1.0] * 5 + [np.nan])[0])
    assert before.any()
    np.testing.assert_allclose(skipped, 0.9 * before, atol=1e-6)


def stops_with_the_schedule(tx, method):
    path, _ = follow(tx)
    assert_learns(path)
    assert not moves(path)[NAMES["steps"] :].any()


def is_clipped(tx, method):
    path, _ = follow(tx)
    assert_learns(path)
    assert np.linalg.norm(moves(path), axis=1).max() == pytest.approx(NAMES["longest"], rel=1e-3)


def trains_only_w(tx, method):
    path, _ = follow(tx)
    assert_learns(path, "w")
    assert np.all(path["b"] == START["b"])


def averages_k_estimates(tx, method):
    k = NAMES["k"]
    path, _ = follow(tx, [1.0] * k * STEPS)
    assert_learns(path)
    assert not moves(path).reshape(STEPS, k, -1)[:, :-1].any()
    _, state = follow(optax.chain(product(method).first, summing()), [1.0] * k)
    expected = START["w"] - product(method).rate * state[1]["w"] / k
    np.testing.assert_allclose(path["w"][k], expected, atol=1e-6)


def summing():
    """A link that takes no step, and adds up its estimates."""

    def update(estimate, total, params):
        return optax.tree.zeros_like(estimate), optax.tree.add(total, estimate)

    return optax.GradientTransformation(optax.tree.zeros_like, update)


def steps_as_spsa(tx, method):
    learns(tx, method)
    few = [1.0] * 5
    chex.assert_trees_all_close(follow(tx, few)[0], follow(product(method).tx, few)[0], atol=1e-3)


OF_LINKS = {
    "Weight decay": decays,
    "Momentum": coasts,
    "Adam": learns,
    "A schedule": stops_with_the_schedule,
    "Clipping": is_clipped,
    "Groups of leaves": trains_only_w,
    "Accumulation": averages_k_estimates,
    "No schedule": learns,
    "One flat array": steps_as_spsa,
    "A rate in the state": steps_as_spsa,
    "Polyak's step": learns,
}


@both_methods
@pytest.mark.parametrize(("purpose", "line", "note"), LINKS, ids=[row[0] for row in LINKS])
def test_each_link_does_its_work(purpose, line, note, method):
    OF_LINKS[purpose](after_the_estimator(line, method), method)


DEFAULT = compiled(sj.estimate_gradient())
OF_ONE_OBSERVATION = {
    "clipping": optax.chain(DEFAULT, optax.clip_by_global_norm(10.0), optax.sgd(5e-3)),
    "weight decay": optax.chain(DEFAULT, optax.adamw(1e-2, weight_decay=1e-3)),
    "MultiSteps": optax.chain(DEFAULT, optax.MultiSteps(optax.sgd(2e-2), 4)),
    "schedule_free": optax.contrib.schedule_free(sj.spsa(1e-2), 1e-2),
}


@pytest.mark.parametrize("tx", OF_ONE_OBSERVATION.values(), ids=OF_ONE_OBSERVATION)
def test_the_default_estimator_trains_through_links(tx):
    params, _ = train(tx, bowl, start(), 1500)
    assert bowl(params) < 0.01 * bowl(start())


def test_momo_trains_given_the_value():
    learns(after_the_estimator("optax.contrib.momo(0.02)", "two_point"), "two_point")


def skips_a_failed_step(tx, method):
    path, state = follow(compiled(tx), [np.nan] + [1.0] * STEPS)
    assert_learns(path)
    assert not moves(path)[0].any()
    assert (state.total_notfinite, state.inner_state.skipped) == (0, 1)


def has_the_injected_gain(tx, method):
    path, state = follow(compiled(tx))
    assert_learns(path)
    assert 0 < state.inner_state.gain <= NAMES["gain"] * (1 + 1e-6)


def grows_the_weights(tx, method):
    after_adam = optax.chain(optax.adam(1e-2), optax.add_decayed_weights(NAMES["decay"]))
    for optimizer in (tx, after_adam):
        path, _ = follow(optimizer, [1.0] * 10)
        np.testing.assert_allclose(path["idle"][-1], (1 + NAMES["decay"]) ** 10, rtol=1e-5)


def lines_in(message):
    """Return the calls that a message says to write."""
    return re.findall(
        r"`((?:optax\.chain|spsa_jax\.value_and_grad)\(.*?\)|spsa\(mask=mask\))`", message
    )


@functools.cache
def follow_advice(line, check):
    """Check a line that a message names, once for all the messages that name it."""
    chain = re.fullmatch(r"optax\.chain\(estimate_gradient\(calibrated\(\)\), (.*)\)", line)
    if chain is None:
        check(compiled(evaluate(line)), "calibrated")
    else:
        check(after_the_estimator(chain[1], "calibrated"), "calibrated")


def warns_and_advises(check):
    def outcome(tx, method):
        with pytest.warns(UserWarning, match="Put the estimator first") as caught:
            tx.init(START)
        (warning,) = caught
        assert warning.filename == __file__
        (line,) = lines_in(str(warning.message))
        follow_advice(line, check)

    return outcome


def is_clipped_by_entry(tx, method):
    path, _ = follow(tx)
    assert_learns(path)
    assert abs(moves(path)).max() == pytest.approx(0.05, rel=1e-3)


def refuses_holes(tx, method):
    with pytest.raises(ValueError, match="holes") as caught:
        tx.init(START)
    masking, partitioning = lines_in(str(caught.value))
    follow_advice(masking, trains_only_w)
    follow_advice(partitioning, trains_only_w)


def refuses_lookahead(tx, method):
    params = optax.LookaheadParams.init_synced(START)
    with pytest.raises(TypeError, match="needs the loss") as caught:
        tx.update(None, tx.init(params), params)
    assert_grads_train(str(caught.value), loss)


@functools.cache
def assert_grads_train(message, function):
    """Train with the `value_and_grad` and the optimizer that a message names."""
    (line,) = lines_in(message)
    init, value_and_grad = evaluate(line, loss=function)
    tx = evaluate(re.search(r"pass them to `(.*?)`", message)[1])
    looks_ahead = "params.fast" in message

    def fast(params):
        return params.fast if looks_ahead else params

    def body(carry, _):
        params, opt_state, state = carry
        _, grads, state = value_and_grad(state, fast(params))
        updates, opt_state = tx.update(grads, opt_state, params)
        return (optax.apply_updates(params, updates), opt_state, state), fast(params)

    params = optax.LookaheadParams.init_synced(START) if looks_ahead else START
    _, path = jax.lax.scan(body, (params, tx.init(params), init(START)), length=STEPS)
    assert_learns(path)


OF_ARRANGEMENTS = {
    ("freeze", "Works"): trains_only_w,
    ("ema", "Works"): learns,
    ("schedule_free", "Works"): learns,
    ("apply_if_finite", "Works"): skips_a_failed_step,
    ("inject_hyperparams", "Works"): has_the_injected_gain,
    ("link", "A warning"): warns_and_advises(is_clipped_by_entry),
    ("MultiSteps", "A warning"): warns_and_advises(averages_k_estimates),
    ("flatten", "A warning"): warns_and_advises(steps_as_spsa),
    ("masked", "An error"): refuses_holes,
    ("partition", "An error"): refuses_holes,
    ("lookahead", "An error"): refuses_lookahead,
    ("add_decayed_weights", "No warning"): grows_the_weights,
}


def part_in(line):
    """Return the first name in a line that is neither ours nor a way to join it."""
    names = re.findall(r"\w+", line)
    return next(name for name in names if name not in ("optax", "contrib", "chain", "tx"))


@both_methods
@pytest.mark.parametrize(
    ("line", "outcome"), ARRANGEMENTS, ids=[part_in(line) for line, _ in ARRANGEMENTS]
)
def test_each_arrangement_has_its_outcome(line, outcome, method):
    verdict = re.search(r"[\w ]+", outcome)[0]
    OF_ARRANGEMENTS[part_in(line), verdict](evaluate(line, method), method)


def test_each_case_has_a_row():
    assert (len(LINKS), len(ARRANGEMENTS)) == (len(OF_LINKS), len(OF_ARRANGEMENTS))


def test_an_estimator_refuses_holes_too():
    refuses_holes(optax.masked(sj.estimate_gradient(), MASK), "calibrated")


def test_the_advice_for_lookahead_after_the_estimator_works():
    tx = optax.chain(sj.estimate_gradient(), optax.lookahead(optax.sgd(1.0), 5, 0.5))
    with pytest.raises(TypeError, match="LookaheadParams") as caught:
        tx.init(optax.LookaheadParams.init_synced(START))
    assert_grads_train(str(caught.value), loss)


def test_the_advice_for_a_loss_with_further_outputs_works():
    def with_aux(params):
        return loss(params), params["b"]

    tx = sj.spsa()
    with pytest.raises(TypeError, match="got a pair") as caught:
        tx.update(None, tx.init(START), START, value_fn=with_aux)
    assert_grads_train(str(caught.value), with_aux)


def test_a_loss_that_fails_on_a_flat_array_gets_the_advice_of_the_warning():
    tx = optax.flatten(sj.spsa(1e-2))
    with pytest.warns(UserWarning, match="flat array") as warned:
        state = tx.init(START)
    with pytest.raises(TypeError) as caught:
        tx.update(START, state, START, value_fn=loss)
    assert lines_in(caught.value.__notes__[-1]) == lines_in(str(warned[0].message))


@pytest.mark.parametrize(
    ("wrap", "expected"),
    [
        (lambda tx: optax.MultiSteps(tx, 3), [0, 0, -6]),
        (lambda tx: optax.chain(optax.clip(0.1), tx), [-1, -3, -9]),
        (optax.flatten, [-1, -3, -9]),
    ],
    ids=["MultiSteps", "link", "flatten"],
)
def test_a_program_that_is_warned_of_still_runs(wrap, expected):
    """In one dimension each estimate of a linear loss is exactly its slope."""
    tx = wrap(sj.spsa(1.0, ESTIMATOR))

    def body(carry, slope):
        params, state = carry
        updates, state = tx.update(0 * params, state, params, value_fn=lambda x: slope * x.sum())
        return (params + updates, state), params + updates

    with pytest.warns(UserWarning, match="Put the estimator first"):
        carry = jnp.zeros(()), tx.init(jnp.zeros(()))
    _, path = jax.lax.scan(body, carry, jnp.array([1.0, 2.0, 6.0]))
    np.testing.assert_allclose(path, expected, rtol=1e-4)


@pytest.mark.parametrize(
    "line",
    [
        "optax.chain(link, optax.chain(first, link))",
        "optax.chain(optax.chain(link, first), link)",
        "optax.named_chain(('clip', link), ('spsa', tx))",
        "optax.chain(link, optax.apply_if_finite(tx, 5))",
        "optax.MultiSteps(optax.chain(first, link), k).gradient_transformation()",
        "optax.inject_hyperparams(lambda gain: optax.chain(link, make_tx(gain)))(gain)",
    ],
)
def test_a_mistake_is_seen_through_other_parts_and_under_jit(line):
    with pytest.warns(UserWarning, match="Put the estimator first"):
        jax.eval_shape(evaluate(line, "two_point").init, START)


def test_a_first_link_and_a_link_of_the_user_are_not_warned_of():
    first = product("two_point").first
    own = optax.GradientTransformationExtraArgs(lambda params: first.init(params), first.update)
    link = NAMES["link"]
    optax.chain(optax.chain(first, link), link).init(START)
    optax.named_chain(("estimate", first), ("clip", link)).init(START)
    optax.chain(link, own).init(START)


def test_momentum_waits_in_a_skipped_step_if_it_is_part_of_the_method():
    tx = sj.spsa(method=sj.descent(ESTIMATOR, optax.sgd(1.0, momentum=0.5)))
    path, _ = trace(tx, jnp.multiply, jnp.zeros(()), jnp.array([1.0, jnp.nan, 1.0]))
    np.testing.assert_allclose(path, [-1, -1, -2.5], rtol=1e-4)


def test_line_search_is_refused():
    tx = sj.spsa(method=sj.descent(ESTIMATOR, optax.lbfgs()))
    with pytest.raises(TypeError, match="drop the line search"):
        train(tx, bowl, start(), 1)
    with pytest.raises(TypeError, match="grad"):
        train(optax.chain(sj.estimate_gradient(), optax.lbfgs()), bowl, start(), 1)


def test_weight_decay_after_the_estimator_needs_the_mask_too():
    mask = {"b": False, "w": True}
    for decay_mask, has_moved in [(None, True), (mask, False)]:
        tx = optax.chain(sj.estimate_gradient(mask=mask), optax.adamw(0.1, mask=decay_mask))
        params, _ = train(tx, bowl, start(), 3)
        assert np.isfinite(params["b"]).all()
        assert np.any(params["b"] != start()["b"]) == has_moved
