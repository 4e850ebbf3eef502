"""A job that is too large is refused at once, with advice that works. A long one shows progress."""

import re
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import X0, Recorded, bowl, single

import spsa_jax as sj
from spsa_jax import theory
from spsa_jax._drivers._run import _hardware
from spsa_jax.theory import _integration, _mean_field

ESTIMATOR = sj.two_point(sj.iid(), 0.1)
FRONT_ENDS = {
    "minimize": lambda x0, method: sj.minimize(bowl, x0, 9, method),
    "Optimizer": sj.Optimizer,
    "scipy": lambda x0, method: sj.scipy_method(bowl, x0, method=method),
    "run": lambda x0, method: sj.run(bowl, lambda key: x0, method, steps=9),
    "optax": lambda x0, method: sj.spsa(method=method).init(x0),
}


@pytest.mark.parametrize("name", FRONT_ENDS)
@pytest.mark.parametrize(
    ("option", "d", "size"), [("model", 300, "45,451"), ("full_matrix", 6000, "72,000,000")]
)
def test_auto_refuses_a_vast_model_or_matrix(name, option, d, size):
    with pytest.raises(ValueError, match=f"With {d:,}, .* {size} .* Leave `{option}` out"):
        FRONT_ENDS[name](jnp.zeros(d), sj.auto(**{option: True}))


def test_a_history_that_cannot_fit_is_refused_before_any_evaluation(monkeypatch):
    monkeypatch.setattr(_hardware, "host_memory", lambda: 10_000)
    fun = Recorded()
    with pytest.raises(MemoryError, match=r"96 records.*enough for 48\. Raise `record_every`"):
        sj.minimize(fun, X0, 96, single(), record_every=1)
    assert not fun.points
    assert len(sj.minimize(fun, X0, 96, single(), record_every=2).history.x) == 48


def test_a_run_that_may_stop_early_goes_on_until_its_history_is_full(monkeypatch):
    monkeypatch.setattr(_hardware, "host_memory", lambda: 10_000)
    seen = []
    with pytest.raises(MemoryError, match="49 records") as caught:
        sj.minimize(bowl, X0, 10**9, single(), record_every=1, callback=seen.append)
    np.testing.assert_array_equal(caught.value.result.history.x, [step.last for step in seen])
    assert len(seen) == 48


def test_the_history_is_held_once():
    x0 = np.zeros(2000)
    sj.minimize(bowl, x0, 1, single(rate=1e-4), record_every=1)
    tracemalloc.start()
    sj.minimize(bowl, x0, 200, single(rate=1e-4), record_every=1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.3 * 200 * 3 * x0.nbytes


@pytest.mark.parametrize(
    ("function", "d"), [(theory.predict, 1025), (theory.mean_field, 2**23 + 1)]
)
def test_the_theory_refuses_too_many_parameters(function, d):
    with pytest.raises(ValueError, match=f"{d:,} parameters are too many"):
        function(bowl, ESTIMATOR, np.zeros(d, np.float32))


def test_too_many_samples_are_refused_with_a_number_that_will_do(monkeypatch):
    monkeypatch.setattr(_integration, "_LARGEST_RULE", 2**12)
    with pytest.raises(ValueError, match="at most 6,553 for 10 parameters") as caught:
        theory.mean_field(bowl, ESTIMATOR, np.zeros(10))
    most = int(re.findall(r"at most (\S+)", str(caught.value))[0].replace(",", ""))
    found, error = theory.mean_field(bowl, ESTIMATOR, np.zeros(10), samples=most, return_error=True)
    assert np.all(abs(found - 2 / 3) < 5 * error)


def test_a_prediction_shows_its_progress(capsys):
    theory.predict(bowl, ESTIMATOR, 3.0, progress=True)
    assert re.search(r"Estimate 2 of 2: [\d.]+kprobe", capsys.readouterr().err)


def test_a_long_history_is_taken_in_parts_that_a_bar_counts(monkeypatch, capsys):
    monkeypatch.setattr(_mean_field, "_NUMBERS_PER_CALL", 3 * 512 * X0.size)
    result = sj.minimize(bowl, X0, 10, single(), record_every=1)
    found = theory.target_bias(bowl, ESTIMATOR, result, progress=True)
    np.testing.assert_allclose(found, -2 / 3 * (result.history.x - 1).mean(axis=0))
    assert "10/10" in capsys.readouterr().err
