"""What `tracking` achieves, and what keeps equipment safe."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from optax_loops import train

import spsa_jax as sj

X0, MAX_GAIN = np.array([1.0, 40.0]), np.array([0.2, 4.0])
BOUNDS = (0.0, 3.0), (0.0, 50.0)
OPTIMUM = np.array([2.0, 50.0])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def step(state, x, key, delay, lag, speed, jump):
    time, lagged, queue = state
    gap = jnp.sum((x - speed * time - jump * (time > 3000)) ** 2)
    lagged += (gap - lagged) / (1 + lag)
    queue = jnp.append(lagged, queue[:-1])
    return 5 + queue[delay] + 0.02 * jax.random.normal(key), (time + 1, lagged, queue)


PLANT = sj.Plant(lambda key, x0: (0.0, 2.0, jnp.full(9, 2.0)), step)


def simulate(delay=0, lag=0.0, speed=0.0, jump=0.0, steps=6000):
    options = {"steps": steps, "runs": 16, "record_every": 100, "args": (delay, lag, speed, jump)}
    return sj.run(PLANT, [1.0, -1.0], sj.tracking(), **options)


@pytest.mark.parametrize(("delay", "lag"), [(0, 0.0), (1, 0.0), (8, 0.0), (0, 8.0), (3, 2.0)])
def test_it_follows_a_drift_and_learns_the_response(delay, lag):
    result = simulate(delay, lag, speed=2e-4)
    # The optimum has gone 1.2 in each coordinate.
    assert result.success.all() and np.abs(result.x - 1.2).max() < 0.3
    after = np.arange(12) - delay
    true = np.where(after >= 0, (lag / (1 + lag)) ** np.maximum(after, 0), 0)
    # The baseline takes up the tail of a lag. One sample alone would give 0.47 for a lag of 8.
    least = 0.65 if lag else 0.95
    assert np.median(result.method_state.response @ true) > least * np.linalg.norm(true)


def test_it_recovers_from_a_jump():
    history = simulate(delay=2, jump=1.0).history
    assert np.abs(history.x[:, 29]).max() < 0.2
    assert np.abs(history.x[:, np.array([32, 39])] - 1).max() < 0.2


def test_its_own_steps_seldom_send_it_uphill():
    # At d = 1 a long step would show in the next value more than the probe did.
    def hill(x, key):
        return -2 * jnp.exp(-(x**2) / 2) + 0.003 * jax.random.normal(key)

    options = {"steps": 300, "runs": 2000, "has_key": True, "record_every": 1}
    paths = sj.run(hill, 0.25, sj.tracking(max_gain=1.3), **options).history.x
    assert np.abs(paths[:, -1]).max() < 0.25
    # One run in 1000 strays so far. With no limit on a step or on a surprise in a slope, 3% do.
    assert np.mean(np.abs(paths).max(axis=1) > 1.5) < 0.01


def test_it_converges_when_nothing_drifts():
    history = simulate(steps=100_000).history
    errors = np.median(np.sum(history.x**2, axis=-1), axis=0)
    early, middle, late = (errors[n // 2 : n].mean() for n in (10, 100, 1000))
    assert early > 1.5 * middle > 1.5**2 * late


def test_heavy_tails_do_not_pass_for_jumps():
    def fun(x, key):
        return x @ x + 0.02 * jax.random.cauchy(key)

    options = {"steps": 50_000, "runs": 32, "has_key": True, "record_every": 1000}
    history = sj.run(fun, [1.0, -1.0], sj.tracking(), **options).history
    errors = np.median(np.sum(history.x**2, axis=-1), axis=0)
    assert errors[2:5].mean() > 2 * errors[25:].mean()


@pytest.mark.parametrize(("power", "rise"), [(1.0, 1.0), (2.0, 0.0), (3.0, 0.0)])
def test_with_no_noise_it_stays_at_a_flat_minimum_and_after_a_rise_of_the_level(power, rise):
    def exact(time, x, key, power, rise):
        return (x @ x) ** power + rise * (time > 2000), time + 1

    plant, options = sj.Plant(lambda key, x0: 0, exact), {"runs": 16, "record_every": 5}
    result = sj.run(plant, [1.0, -1.0], sj.tracking(), steps=6000, args=(power, rise), **options)
    assert result.success.all() and np.abs(result.history.x[:, 500:]).max() < 0.01


def test_with_no_noise_it_soon_settles_again_after_a_jump():
    plant = sj.Plant(lambda key, x0: 0, lambda n, x, key: (jnp.sum((x - (n > 3000)) ** 2), n + 1))
    result = sj.run(plant, [1.0, -1.0], sj.tracking(max_gain=0.5), steps=4500, runs=16)
    assert np.abs(result.x - 1).max() < 1e-3 and result.method_state.gain.max() < 1e-3


def test_a_limit_far_wider_than_the_bounds_does_no_harm():
    def fun(x, key):
        return (x - 0.2) ** 2 + 0.01 * jax.random.normal(key)

    options = {"steps": 2000, "runs": 16, "has_key": True, "bounds": (0, 1)}
    assert np.abs(sj.run(fun, 0.7, sj.tracking(max_gain=10.0), **options).x - 0.2).max() < 0.05


def test_a_limit_below_the_precision_is_no_success():
    optimizer = sj.Optimizer(np.float32(1e7), sj.tracking(max_gain=0.3))
    rng = np.random.default_rng(0)
    for _ in range(150):
        optimizer.tell(optimizer.ask() - 1e7 + rng.normal())
    assert optimizer.result.status == sj.Status.STALLED


def test_the_plot_shows_the_gain_the_rate_and_the_response():
    result = simulate(delay=1)
    panels = sj.plots.adaptation(result)
    shown = result.history.gain, result.history.rate, result.method_state.response
    for panel, values in zip(panels, shown, strict=True):
        median = np.quantile(values, 0.5, axis=0, method="nearest")
        np.testing.assert_array_equal(panel.lines[0].get_ydata(), median)
    plt.close("all")


def gap(x):
    return np.sum(((x - OPTIMUM) / [1, 20]) ** 2)


def live(optimizer, steps, sensor=lambda value: value, applied=lambda x: x):
    """Run a noisy system, hold each step to the promises, and return the path of θ."""
    rng, path = np.random.default_rng(steps), [optimizer.result.last]
    for _ in range(steps):
        point = optimizer.ask()
        assert np.all(point >= 0) and np.all(point <= [3, 50])
        x = applied(point)
        optimizer.tell(sensor(gap(x) + 0.01 * rng.normal()), x=x)
        path.append(optimizer.result.last)
        assert np.all(abs(point - path[-2]) <= MAX_GAIN)
        assert np.all(abs(path[-1] - path[-2]) <= MAX_GAIN)
    return np.array(path)


def fresh():
    return sj.Optimizer(X0, sj.tracking(max_gain=MAX_GAIN), bounds=BOUNDS)


FAULTS = {
    "spike": (1, 1e12),
    "spike down": (1, -1e300),
    "stuck": (400, 0.7),
    "gap": (400, np.nan),
    "None": (150, None),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("before", [0, 3, 600])
def test_a_fault_of_the_sensor_moves_nothing_far_and_it_carries_on(fault, before):
    optimizer, (steps, reading) = fresh(), FAULTS[fault]
    live(optimizer, before)
    path = live(optimizer, steps, lambda value: reading)
    path = np.vstack([path, live(optimizer, 2)])
    assert np.all(np.ptp(path, axis=0) < MAX_GAIN)
    live(optimizer, 800)
    assert optimizer.result.success and gap(optimizer.result.x) < 0.02


@pytest.mark.parametrize(("reading", "status"), [(None, "NOT_FINITE"), (0.7, "STALLED")])
def test_a_gap_or_a_stuck_sensor_is_no_success_while_it_lasts(reading, status):
    optimizer = fresh()
    live(optimizer, 30)
    live(optimizer, 30, lambda value: reading)
    assert optimizer.result.success
    live(optimizer, 120, lambda value: reading)
    assert optimizer.result.status == sj.Status[status] and not optimizer.result.success


def test_an_optax_state_shows_a_stuck_sensor_too():
    _, state = train(sj.spsa(method=sj.Wrapper(sj.tracking())), lambda x: 0 * x.sum(), X0, 150)
    assert state.status == sj.Status.STALLED


def faulty_step(state, x, key, share, bad, every, quantum):
    """The meter is a sample late, is read every so often, and gives a share of bad values."""
    time, late, held = state
    noise, fault = jax.random.split(key)
    value = 5 + late + 0.02 * jax.random.normal(noise)
    held = jnp.where(time % every == 0, quantum * jnp.round(value / quantum), held)
    return jnp.where(jax.random.uniform(fault) < share, bad, held), (time + 1, x @ x, held)


@pytest.mark.parametrize(
    "meter",
    [
        pytest.param((0.8, np.nan, 1, 1e-6), id="mostly NaN"),
        pytest.param((0.2, 0.0, 1, 1e-6), id="some zeros"),
        pytest.param((0.8, 0.0, 1, 1e-6), id="mostly zeros"),
        pytest.param((0.05, 0.0, 4, 1e-6), id="slow, with zeros"),
        pytest.param((0.2, 0.0, 1, 0.02), id="coarse, with zeros"),
        pytest.param((0.0, 0.0, 20, 1e-6), id="very slow"),
    ],
)
def test_a_late_meter_may_have_other_faults(meter):
    plant, method = sj.Plant(lambda key, x0: (0, 2.0, 7.0), faulty_step), sj.tracking(max_gain=0.5)
    result = sj.run(plant, [1.0, -1.0], method, steps=10_000, runs=16, args=meter)
    assert result.success.all() and np.abs(result.x).max() < 0.15
    assert np.median(result.method_state.gain) < 0.1


ACTUATORS = {
    "quantized": lambda x, last: np.round(x / [0.25, 2]) * [0.25, 2],
    "slow": lambda x, last: last + np.clip(x - last, -MAX_GAIN / 10, MAX_GAIN / 10),
    "lagging": lambda x, last: 0.2 * x + 0.8 * last,
    "offset": lambda x, last: np.minimum(x + np.array([0.3, 0]), [3, 50]),
}


@pytest.mark.parametrize("actuator", ACTUATORS)
def test_it_is_told_what_an_actuator_really_applied(actuator):
    inputs = [X0]

    def applied(x):
        inputs.append(ACTUATORS[actuator](x, inputs[-1]))
        return inputs[-1]

    live(fresh(), 2000, applied=applied)
    assert np.mean(list(map(gap, inputs[-500:]))) < 0.05 * gap(X0)


def test_it_waits_where_an_actuator_is_stuck():
    optimizer = fresh()
    path = live(optimizer, 300, applied=lambda x: np.array([1.0, x[1]]))
    assert np.ptp(path[30:, 0]) == 0 and path[-1, 1] > 45
    assert optimizer.result.method_state.waiting and optimizer.result.status == sj.Status.STALLED


def test_a_meter_may_refresh_slowly():
    optimizer, readings = fresh(), []

    def held(value):
        readings.append(value)
        return readings[(len(readings) - 1) // 4 * 4]

    live(optimizer, 2000, held)
    assert gap(optimizer.result.x) < 0.05 * gap(X0)


@pytest.mark.parametrize("has_asked", [False, True])
def test_a_new_limit_holds_at_once(has_asked):
    optimizer = fresh()
    live(optimizer, 20)
    if has_asked:
        optimizer.ask()
    before, tighter = optimizer.result, sj.tracking(max_gain=MAX_GAIN / 100)
    point = sj.Optimizer(X0, tighter, bounds=BOUNDS, state=before.state).ask()
    assert np.all(abs(point - before.last) <= MAX_GAIN / 100)


def test_a_live_loop_does_not_compile_and_carries_on_after_a_restart(tmp_path, compilations):
    optimizer = fresh()
    live(optimizer, 2)
    compilations.clear()
    live(optimizer, 200)
    live(optimizer, 20, lambda value: None)
    assert not compilations
    optimizer.save(tmp_path / "run")
    loaded = sj.Optimizer.load(tmp_path / "run", sj.tracking(max_gain=MAX_GAIN))
    np.testing.assert_array_equal(live(loaded, 50), live(optimizer, 50))

    optimizer.ask()
    optimizer.save(tmp_path / "run")
    loaded = sj.Optimizer.load(tmp_path / "run", sj.tracking(max_gain=MAX_GAIN))
    for either in loaded, optimizer:
        either.tell(0.1)
    np.testing.assert_array_equal(live(loaded, 50), live(optimizer, 50))


@pytest.mark.parametrize("max_gain", [0, -1.0, np.nan, [1.0, 0.0], [1.0, 1.0, 1.0], "wide"])
def test_a_bad_limit_is_named(max_gain):
    with pytest.raises((TypeError, ValueError), match="max_gain"):
        sj.Optimizer(X0, sj.tracking(max_gain=max_gain))
