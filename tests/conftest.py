"""Fixtures that the whole suite shares."""

import os

import jax
import matplotlib
import pytest

matplotlib.use("Agg")
# Thousands of tiny programs are quickest on the CPU. `JAX_PLATFORMS=cuda,cpu` tests a GPU instead,
# which the workers and their subprocesses then share.
jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


@pytest.fixture(autouse=True)
def settings_are_left_alone():
    """Fail the test that leaves float64 enabled, rather than a later one."""
    yield
    assert not jax.enable_x64.value


@pytest.fixture
def x64():
    """Run the test with float64 enabled."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cpu():
    """Run the test on the CPU, since it counts what that compiler makes."""
    with jax.default_device("cpu"):
        yield


@pytest.fixture
def strict():
    """Run the test with implicit dtype and rank promotion turned into errors."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def remat3():
    """Run the test with the coming form of `jax.checkpoint`."""
    if not hasattr(jax.config, "jax_remat3"):
        pytest.skip("This JAX has one form of remat.")
    before = jax.config.jax_remat3
    jax.config.update("jax_remat3", True)
    yield
    jax.config.update("jax_remat3", before)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def is_optimized(item):
    return item.get_closest_marker("optimized") is not None


def pytest_collection_modifyitems(items):
    """Run the optimized tests first. The others can then share their programs."""
    items.sort(key=is_optimized, reverse=True)


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Most programs here are tiny: optimizing them takes far longer than running them."""
    is_quick = not is_optimized(request.node)
    if jax.config.read("jax_disable_most_optimizations") and not is_quick:
        jax.clear_caches()  # which do not tell a quick program from an optimized one
    jax.config.update("jax_disable_most_optimizations", is_quick)
