"""`workers=` changes how soon the answer comes, not which problem is solved."""

import functools
import multiprocessing
import os
import random
import sys
import threading
import traceback
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import simulators
from black_boxes import X0, assert_same, bowl, paired, single
from clusters import dask_client

import spsa_jax as sj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def copying_map(function, items):
    """Do to each call what a pool of processes does, without the cost of starting one."""
    return [cloudpickle.loads(cloudpickle.dumps(lambda x=x: function(x)))() for x in items]


def copying_once(function, items):
    """Pickle the function once, and load it for each call, as a store of objects does."""
    stored = cloudpickle.dumps(function)
    return [cloudpickle.loads(stored)(x) for x in items]


def copying_chunk(function, items):
    return list(map(cloudpickle.loads(cloudpickle.dumps(function)), items))


@pytest.fixture(scope="module")
def dask():
    with dask_client(threads_per_worker=1) as client:
        yield client


@pytest.fixture(scope="module")
def spawned():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture
def workers(request):
    name = request.param
    return request.getfixturevalue(name) if isinstance(name, str) else name


def values_of(fun, workers, count=40, **options):
    """Return what the objective gives in some calls."""
    method = single(rate=0.0)
    result = sj.minimize(fun, X0, count, method, workers=workers, record_every=1, **options)
    return result.history.value


def assert_fresh_uniform(values):
    assert len(set(values)) == len(values)
    assert scipy.stats.kstest(values, "uniform").pvalue > 1e-6


@pytest.mark.parametrize("workers", [2, "dask"], indirect=True)
def test_the_readmes_noise_is_not_one_frozen_sample(workers):
    rng = np.random.default_rng(3)

    def fun(x):
        return np.mean((x - rng.normal(1, 1, (4, 3))) ** 2)

    # A distant start or long first steps would add an error that the tolerance does not count.
    start = np.full(3, 1.5)
    method = paired(gain=1.0, rate=sj.power_law(1, 4.5, cap=1.5))
    result = sj.minimize(fun, start, 600, method, workers=workers)
    # The frozen sample's minimum is 0.75 away. The estimate's noise is at most 0.8/(2·1) ξ for
    # each of 300 pairs, and its mean 2/9 (x − 1): an error of 0.4 √(1/3)/(2/9)/√300 = 0.06.
    np.testing.assert_allclose(result.x, 1, atol=5 * 0.06)


class Simulator:
    def __init__(self):
        self.parts = [{"rng": np.random.default_rng(0)}]

    def __call__(self, x):
        return self.parts[0]["rng"].random()


def holding(source, draw):
    return lambda x: draw(source)


NOISE = {
    "object": Simulator,
    "method": lambda: Simulator().__call__,
    "RandomState": lambda: holding(np.random.RandomState(0), lambda r: r.rand()),
    "bound": lambda: holding(np.random.random, lambda draw: draw()),
    "Random": lambda: holding(random.Random(0), lambda r: r.random()),
    "Philox": lambda: holding(np.random.Philox(0), lambda b: np.random.Generator(b).random()),
    "spawn": lambda: holding(np.random.default_rng(0), lambda r: r.spawn(1)[0].random()),
    "scipy": lambda: holding(scipy.stats.uniform(), lambda law: law.rvs()),
}


@pytest.mark.parametrize("make", NOISE.values(), ids=NOISE)
def test_any_generator_gives_each_call_fresh_noise(make):
    assert_fresh_uniform(values_of(make(), copying_map, in_flight=4))


@pytest.mark.parametrize("mapper", [copying_map, copying_once, copying_chunk])
def test_a_generator_in_args_does_however_a_map_copies(mapper):
    rng = np.random.default_rng(0)
    assert_fresh_uniform(values_of(lambda x, rng: rng.random(), mapper, args=rng, in_flight=4))
    assert_fresh_uniform(values_of(lambda x: rng.random(), mapper, in_flight=4))


@pytest.mark.parametrize("fun", [simulators.from_the_module, simulators.from_numpys_own])
def test_workers_that_import_the_objective_do_not_share_its_stream(fun):
    assert_fresh_uniform(values_of(fun, 3))


def test_a_seed_fixes_the_noise_and_a_second_run_gets_other_noise():
    first, second = Simulator(), Simulator()
    noise = values_of(first, copying_map, in_flight=4)
    np.testing.assert_array_equal(values_of(second, copying_map, in_flight=4), noise)
    assert not set(values_of(first, copying_map, in_flight=4)) & set(noise)


def test_without_copies_the_stream_is_the_users_own():
    found = values_of(Simulator(), map, in_flight=4)
    np.testing.assert_array_equal(found, np.random.default_rng(0).random(40))


def splitting():
    holder = types.SimpleNamespace(key=jax.random.key(0))

    def fun(x):
        holder.key, key = jax.random.split(holder.key)
        return jax.random.uniform(key)

    return fun


class Lazy:
    @functools.cached_property
    def rng(self):
        return np.random.default_rng(0)

    def __call__(self, x):
        return self.rng.random()


@pytest.mark.parametrize(
    "make",
    [
        Lazy,
        simulators.Counting,
        splitting,
        lambda: holding(iter(np.arange(99.0).tolist()), next),
        lambda: holding([0.1, 0.2, 0.3], list.pop),
        lambda: holding(np.random.SeedSequence(0), lambda s: s.spawn(1)[0].generate_state(1)[0]),
    ],
)
def test_other_sources_of_noise_are_warned_of_once(make):
    with pytest.warns(UserWarning, match="has_seed") as caught:
        values_of(make(), copying_map, count=8, in_flight=4)
    assert len(caught) == 1


@pytest.mark.parametrize("workers", [1, "dask", "spawned"], indirect=True)
def test_the_warning_comes_from_real_workers_too(workers):
    with pytest.warns(UserWarning, match="`seed`.*has_seed"):
        values_of(simulators.Counting(), workers, count=2)


def test_a_cache_or_a_work_space_changes_nothing():
    cache, space = {}, np.zeros(3)

    def fun(x):
        space[:] = x
        return cache.setdefault(x.tobytes(), bowl(space))

    assert_same(
        sj.minimize(fun, X0, 8, paired(), workers=copying_map), sj.minimize(bowl, X0, 8, paired())
    )


def test_workers_load_neither_jax_nor_the_package():
    def loaded(x):
        return sum(name in sys.modules for name in ("jax", "spsa_jax"))

    assert not values_of(loaded, 1, count=2).any()


def test_our_workers_compute_in_the_callers_precision(x64):
    target = jnp.ones(3)

    def fun(x):
        return 1e8 + jnp.sum((jnp.asarray(x) - target) ** 2)

    np.testing.assert_allclose(sj.minimize(fun, X0, 800, paired(), workers=2).x, 1, atol=1e-3)


def test_our_workers_have_all_the_callers_settings():
    def fun(x, settings):
        import jax

        assert jax.config.values == settings
        return 0.0

    with jax.default_matmul_precision("highest"), jax.default_prng_impl("rbg"):
        assert sj.minimize(fun, X0, 1, single(), args=dict(jax.config.values), workers=1).success


def test_threads_compute_in_the_callers_precision(x64):
    with ThreadPoolExecutor(1) as pool:
        assert values_of(lambda x: jnp.asarray(x).itemsize, pool, count=1) == 8


@pytest.mark.parametrize("workers", [2, "dask", "spawned"], indirect=True)
def test_an_exception_with_a_constructor_of_its_own_is_raised(workers):
    with pytest.raises(simulators.SolverError, match=r"^code 7: the mesh is bad") as caught:
        sj.minimize(simulators.failing, X0, 8, single(), workers=workers)
    assert caught.value.code == 7
    assert "in failing" in "".join(traceback.format_exception(caught.value))


def test_an_exception_that_cannot_be_pickled_is_raised():
    class Prefixed(OSError):
        def __init__(self, text):
            super().__init__(5, f"instrument: {text}")
            self.lock = threading.Lock()

    def fun(x):
        raise Prefixed("offline")

    with pytest.raises(Prefixed, match=r"^\[Errno 5\] instrument: offline"):
        sj.minimize(fun, X0, 8, single(), workers=1)


def test_a_value_that_cannot_be_unpickled_is_no_death():
    with pytest.raises(RuntimeError, match="un-serialize"):
        sj.minimize(lambda x: simulators.SolverError(1, ""), X0, 8, single(), workers=1)


@pytest.mark.parametrize("key", range(3))
def test_tol_is_not_met_by_steps_that_were_in_flight_together(key):
    # Twelve batches are too few to get within 1e-8, let alone to stay there for twenty.
    result = sj.minimize(bowl, X0, 3000, key=key, workers=map, in_flight=256, tol=1e-8)
    assert (result.status, result.nfev) == (sj.Status.OK, 3000)


def test_tol_is_still_met_with_many_in_flight():
    result = sj.minimize(bowl, X0, 20_000, paired(), workers=map, in_flight=32, tol=1e-8)
    assert result.status == sj.Status.CONVERGED and np.abs(result.x - 1).max() < 1e-8


def test_every_core_means_those_that_the_process_may_use(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 3)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0}, raising=False)
    assert len(set(values_of(lambda x: os.getpid(), -1, count=6))) == 1
