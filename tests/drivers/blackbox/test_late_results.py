"""Ask and tell with many points out: late, out of order, never, or never asked for."""

import numpy as np
import pytest
from black_boxes import EVALUATIONS_PER_STEP, X0, assert_same, bowl, centered, paired, single

import spsa_jax as sj
from spsa_jax._drivers._blackbox._pending import CAPACITY

every_method = pytest.mark.parametrize("make", EVALUATIONS_PER_STEP)


def shuffled(optimizer, count, out, lost=0.0):
    """Keep `out` points out, and bring them back in a random order, or lose them."""
    rng, points = np.random.default_rng(0), optimizer.ask(out)
    for _ in range(count):
        x = points.pop(rng.integers(out))
        if rng.random() >= lost:
            optimizer.tell(bowl(x), x=x.tolist())
        points += optimizer.ask(1)
    return points


@every_method
def test_one_at_a_time_is_the_plain_loop(make):
    optimizer = sj.Optimizer(X0, make())
    for _ in range(12):
        (x,) = optimizer.ask(1)
        optimizer.tell(bowl(x), x=x)
    np.testing.assert_allclose(optimizer.result.last, sj.minimize(bowl, X0, 12, make()).last)
    assert (optimizer.result.nfev, optimizer.result.nit) == (12, 12 // EVALUATIONS_PER_STEP[make])


@pytest.mark.parametrize("make", [sj.auto, lambda: single(rate=0.005), paired, centered])
def test_any_order_converges_though_some_never_come_back(make):
    optimizer = sj.Optimizer(X0, make())
    shuffled(optimizer, 2500, out=8, lost=0.05)
    assert optimizer.result.success and bowl(optimizer.result.last) < 0.02 * bowl(X0)


def test_pairs_stay_together():
    optimizer = sj.Optimizer(X0, paired(gain=0.1, rate=0.3))
    points = optimizer.ask(8)
    for index in (7, 0, 5, 2, 6, 3, 1, 4):
        optimizer.tell(points[index] @ [1, 2, 3], x=points[index])
    xi = (np.array(points)[[0, 1, 4, 5]] - X0) / 0.1
    np.testing.assert_allclose(optimizer.result.last, X0 - 0.3 * xi.T @ (xi @ [1, 2, 3]) / 2)


@every_method
def test_pending_points_survive_a_save(make, tmp_path):
    optimizer = sj.Optimizer(X0, make())
    in_turn = optimizer.ask()
    points = shuffled(optimizer, 21, out=6)
    optimizer.save(tmp_path / "run")
    loaded = sj.Optimizer.load(tmp_path / "run", make())
    for twin in (optimizer, loaded):
        twin.tell(bowl(in_turn))
        for x in points:
            twin.tell(bowl(x), x=x)
    assert_same(loaded.result, optimizer.result)
    assert loaded.result.nfev == 28


def test_lost_points_take_no_more_and_more_memory():
    optimizer = sj.Optimizer(X0, single())
    first, *_, last = (optimizer.ask(1)[0] for _ in range(CAPACITY + 50))
    assert len(optimizer.result.state.tickets) == len(optimizer._pending._by_point) == CAPACITY
    optimizer.tell(1.0, x=last)
    with pytest.raises(ValueError, match="not a pending point"):
        optimizer.tell(1.0, x=first)


def test_earlier_data_is_a_warm_start():
    optimizer = sj.Optimizer(X0)
    for x in np.random.default_rng(0).uniform(-3, 3, (25, 3)):
        optimizer.tell(bowl(x), x=x)
    for _ in range(12):
        optimizer.tell(bowl(optimizer.ask()))
    assert optimizer.result.fun < 1e-3 * sj.minimize(bowl, X0, 12).fun


@pytest.mark.parametrize("method", [sj.auto(), sj.auto(model=False)])
def test_the_settings_that_were_really_applied(method):
    optimizer = sj.Optimizer(X0 + 0.004, method)
    for _ in range(600):
        applied = optimizer.ask(1)[0].round(2)
        optimizer.tell(bowl(applied), x=applied)
    np.testing.assert_allclose(optimizer.result.x, 1, atol=0.011)


@pytest.mark.parametrize(
    ("x", "words"),
    [
        ([1, 2], "shape"),
        ({"a": X0}, "like `x0`"),
        ([1, np.nan, 1], "NaN"),
        ([9, 0, 0], "outside"),
        (X0, "Only `auto"),
    ],
)
def test_a_bad_point_changes_nothing(x, words):
    optimizer, twin = (sj.Optimizer(X0, paired(), bounds=(-5, 5)) for _ in range(2))
    with pytest.raises(ValueError, match=words):
        optimizer.tell(1.0, x=x)
    assert_same(optimizer.result, twin.result)
    np.testing.assert_array_equal(optimizer.ask(5), twin.ask(5))


def test_asking_twice_is_warned_of_once():
    optimizer = sj.Optimizer(X0, single())
    with pytest.warns(UserWarning, match=r"ask\(n\).*tell\(value, x=") as caught:
        for _ in range(3):
            optimizer.ask(), optimizer.ask(), optimizer.tell(1.0)
    assert len(caught) == 1
