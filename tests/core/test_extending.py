"""The code and the claims of docs/extending.md, against Qiskit's SPSA and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from pages import DEFINITIONS, ROOT, run_examples
from qiskit_algorithms.optimizers import spsa as qiskit

import spsa_jax as sj

page = run_examples(ROOT / "docs" / "extending.md", only=DEFINITIONS)

X0 = np.array([1.5, -1.0, 0.5])
RATE = 0.1
GAIN = 0.1
STEPS = 40


def curved(x):
    """Its Hessian varies, and is not diagonal."""
    return np.sum(np.sqrt(1 + (x * [1, 2, 3]) ** 2)) + 0.5 * (x[0] - x[1]) ** 2


def first_order(rate=RATE):
    return sj.descent(sj.two_point(sj.iid("rademacher"), GAIN), optax.sgd(rate))


def visit(method):
    """Return the points of each step, and the answer after each."""
    points, answers = [], []

    def recorded(x):
        points.append(x)
        return curved(x)

    budget = STEPS * method.points_per_step
    sj.minimize(recorded, X0, budget, method, callback=lambda r: answers.append(r.x))
    return np.reshape(points, (STEPS, -1, X0.size)), np.array(answers)


def directions_of(points):
    """Recover each step's ξ from its first two probes, and its η from the other two, if any."""
    rows = [(points[:, 0] - points[:, 1]) / (2 * GAIN)]
    if points.shape[1] == 4:
        rows.append((points[:, 2] - points[:, 0]) / GAIN)
    return np.stack(rows, axis=1).round()


def qiskit_moves(monkeypatch, directions, rate, **options):
    """Return the moves that Qiskit proposes along these directions, and which it accepts."""
    supply = iter(directions.reshape(-1, X0.size))
    monkeypatch.setattr(qiskit, "bernoulli_perturbation", lambda *_: next(supply))
    moves, verdicts = [], []

    def watch(nfev, x, value, length, is_accepted):
        moves.append(x)
        verdicts.append(is_accepted)

    optimizer = qiskit.SPSA(
        len(directions), learning_rate=rate, perturbation=GAIN, callback=watch, **options
    )
    optimizer.minimize(curved, X0)
    return np.array(moves), np.array(verdicts)


def test_second_order_takes_the_steps_of_qiskit(monkeypatch):
    points, answers = visit(page.SecondOrder(RATE, GAIN))
    moves, _ = qiskit_moves(monkeypatch, directions_of(points), RATE, second_order=True)
    np.testing.assert_allclose(answers, moves, atol=1e-6)


# Each rate is large enough that some moves overshoot.
@pytest.mark.parametrize(
    ("second_order", "rate", "allowed_increase"), [(False, 0.2, 0.0), (True, 0.1, 0.05)]
)
def test_blocking_accepts_and_rejects_the_moves_of_qiskit(
    monkeypatch, second_order, rate, allowed_increase
):
    inner = page.SecondOrder(rate, GAIN) if second_order else first_order(rate)
    points, answers = visit(page.Blocking(inner, allowed_increase))
    centers = points[:, 0]
    # Only a step whose centre was accepted proposes a move, which is the next step's centre.
    (proposing,) = np.nonzero(np.all(answers == centers, axis=1)[:-1])

    moves, verdicts = qiskit_moves(
        monkeypatch,
        directions_of(points[proposing, 1:]),
        rate,
        second_order=second_order,
        blocking=True,
        allowed_increase=allowed_increase,
    )
    np.testing.assert_allclose(centers[proposing + 1], moves, atol=1e-6)
    np.testing.assert_allclose(answers[-1], moves[verdicts][-1], atol=1e-6)
    assert min(verdicts.sum(), np.sum(~verdicts)) >= 3
    # A rejected move costs one more step.
    np.testing.assert_array_equal(np.diff(proposing), np.where(verdicts[:-1], 1, 2))


def test_blocking_wraps_a_method_that_does_not_set_probes():
    _, answers = visit(page.Blocking(page.RandomSearch()))
    values = [curved(x) for x in answers]
    assert np.all(np.diff(values) <= 0)
    assert values[-1] < curved(X0)


def test_blocking_fails_openly_if_a_move_lands_on_nan():
    def fenced(x):
        return curved(x) if np.abs(x).max() < 5 else np.nan

    result = sj.minimize(fenced, X0, 60, page.Blocking(first_order(rate=100.0)))
    assert result.status == sj.Status.NOT_FINITE


def test_the_hessian_samples_of_a_pytree_average_to_the_hessian():
    hessian = np.array([[4.0, 1.0], [1.0, -3.0]])

    def quadratic(params):
        x = jnp.array([params["a"], params["b"][0]])
        return x @ hessian @ x / 2

    method = page.SecondOrder(RATE, GAIN)
    params = {"a": jnp.array(0.3), "b": jnp.array([-0.2])}

    def sample(signs):
        pair = {"a": signs[:2], "b": signs[2:, None]}
        state = {**method.init(params), "samples": 0}
        values = jax.vmap(quadratic)(method.ask(state, params, pair, 0))
        return method.tell(state, params, pair, values, 0)[1]["hessian"]

    every_sign = 2.0 * np.array(list(np.ndindex(2, 2, 2, 2))) - 1
    np.testing.assert_allclose(jax.jit(jax.vmap(sample))(every_sign).mean(0), hessian, atol=1e-4)


def test_the_chain_gives_each_leaf_its_own_draws_and_then_reverses_them():
    chain = sj.markov(page.first_state, page.next_direction)
    method = sj.descent(sj.one_point(chain, 1.0, probes=4), optax.sgd(RATE))
    points = sj.Optimizer({"a": np.zeros(3), "b": np.zeros(3)}, method).ask_all()
    xi = np.array([[point["a"], point["b"]] for point in points])
    np.testing.assert_array_equal(xi[1::2], -xi[::2])
    assert np.unique(xi[::2]).size == xi[::2].size


class CountSteps(sj.Method):
    """It moves by `step`, wherever it observes."""

    exploration = sj.iid()

    def ask(self, state, params, xi, step):
        return params + xi

    def tell(self, state, params, xi, values, step):
        return params + step, state


def iterates_with_a_failed_second_step(method):
    values = iter([1.0, np.nan, 1.0, 1.0])
    return sj.minimize(lambda x: next(values), 0.0, 4, method, record_every=1).history


def test_step_counts_from_0_and_includes_skipped_steps():
    history = iterates_with_a_failed_second_step(CountSteps())
    assert history.step.tolist() == [1, 2, 3, 4]
    assert history.x.tolist() == [0, 0, 2, 5]


def test_a_skipped_step_advances_the_schedule_of_a_gain_but_not_of_an_optimizer():
    def schedule(count):
        return 1 / (count + 1)

    estimator = sj.one_point(sj.iid("rademacher"), schedule)
    history = iterates_with_a_failed_second_step(sj.descent(estimator, optax.sgd(schedule)))
    # Each move has the length α/ε.
    lengths = np.abs(np.diff(history.x, prepend=0))
    np.testing.assert_allclose(lengths, [1 / 1, 0, 3 / 2, 4 / 3], rtol=1e-6)


def test_what_probes_counts():
    def points(kind):
        return sj.descent(kind(sj.iid(), GAIN, probes=6), optax.sgd(RATE)).points_per_step

    assert [points(kind) for kind in (sj.one_point, sj.two_point, page.FourPoint)] == [6, 12, 24]
    assert sj.calibrated(probes=6).points_per_step == 9
    assert sj.auto(probes=6).points_per_step == 6
    assert sj.auto(probes=6).probes == 3


def test_value_fn_serves_a_method_of_ones_own_as_fun_does():
    method = page.Blocking(first_order())
    tx = sj.spsa(method=method)
    params = jnp.asarray(X0, jnp.float32)

    @jax.jit
    def step(params, state):
        updates, state = tx.update(None, state, params, value_fn=page.loss, target=2.0)
        return optax.apply_updates(params, updates), state

    state = tx.init(params)
    for _ in range(5):
        params, state = step(params, state)
    result = sj.minimize(page.loss, X0.astype(np.float32), 15, method, args=(2.0,))
    np.testing.assert_allclose(params, result.last, atol=1e-4)
    assert not np.allclose(params, result.x, atol=1e-2)
