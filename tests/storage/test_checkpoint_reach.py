"""A checkpoint of Python code notices a change in whatever that code reaches, and no other."""

import collections
import dataclasses
import functools
import importlib
import logging
import sys
import threading
import tracemalloc
import weakref
import xmlrpc.client
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import scipy.stats
from black_boxes import X0, bowl, single
from cases import finish, start_python

import spsa_jax as sj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def solve(tmp_path):
    def call(fun=lambda x, *args: bowl(x), *args, method=None):
        method = method or single()
        return sj.minimize(fun, X0, 5, method, args=args, checkpoint=tmp_path / "run")

    return call


@pytest.fixture
def run(tmp_path):
    return lambda fun, method=None: sj.run(
        fun, X0, method or single(), steps=5, checkpoint=tmp_path / "run"
    )


def ignoring(x, *args):
    return bowl(x)


@dataclasses.dataclass
class Sample:
    y: np.ndarray


@dataclasses.dataclass(slots=True)
class Slotted:
    y: np.ndarray


class Private:
    def __init__(self, y):
        self._y = y
        self.lock = threading.Lock()


def nested(y, depth):
    return y if depth == 0 else {"inner": [nested(y, depth - 1)]}


# Each puts an array somewhere.
HOLDERS = {
    "dict in list": lambda y: [{"y": y}],
    "dataclasses": lambda y: [Sample(np.ones(2)), Sample(y)],
    "many": lambda y: [Sample(y if i == 77 else np.ones(2)) for i in range(100)],
    "long dict": lambda y: {(i, i): y if i == 77 else 0 for i in range(100)},
    "slots": Slotted,
    "private": Private,
    "deep": lambda y: nested(y, 40),
    "deque": lambda y: collections.deque([y]),
    "OrderedDict": lambda y: collections.OrderedDict(y=y),
    "objects": lambda y: np.array([y, None], object),
    "records": lambda y: np.rec.fromarrays([np.array(["a", "b"]), y]),
    "masked": lambda y: np.ma.masked_greater([1.5, 0.5], y),
    "lists in a frame": lambda y: pd.DataFrame({"name": ["a"], "path": [y.tolist()]}),
    "sparse": lambda y: scipy.sparse.csr_array(y[None]),
    "key": lambda y: jax.random.split(jax.random.key(int(y[0]))),
    "ref": lambda y: jax.new_ref(jnp.asarray(y)),
    "partial": lambda y: functools.partial(np.dot, y),
    "closure": lambda y: lambda: y,
}


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
@pytest.mark.parametrize("closed_over", [False, True])
def test_another_array_is_refused_wherever_it_lies(hold, closed_over, solve):
    def go(value):
        data = hold(np.full(2, value))
        return solve(lambda x: ignoring(x, data)) if closed_over else solve(ignoring, data)

    assert go(1.0).nfev == go(1.0).nfev == 5
    with pytest.raises(ValueError, match="closes over" if closed_over else "`args` differs"):
        go(2.0)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Path("monday.csv"), Path("tuesday.csv")),
        (np.sin, np.cos),
        (np.mean, np.median),
        (jnp.sin, jnp.cos),
        (jnp.add, jnp.multiply),
        (scipy.special.erf, scipy.special.expit),
        (lambda x: x + 1, lambda x: x + 2),
        (scipy.stats.norm(1), scipy.stats.norm(2)),
        (Sample, Slotted),
        ({"a", "b"}, {"a", "c"}),
        ({"maximize": True}, {"maximize": False}),
    ],
)
def test_another_path_function_or_object_in_args_does_not_pass_in_silence(first, second, solve):
    solve(ignoring, first)
    solve(ignoring, first)
    with pytest.raises((ValueError, UserWarning), match="`args"):
        solve(ignoring, second)


@pytest.mark.parametrize("wrap", [jax.jit, eqx.filter_jit, jax.checkpoint])
def test_a_wrapped_objective_is_seen_through(wrap, solve):
    def fitted(y):
        return wrap(lambda x: bowl(x - y))

    solve(fitted(np.ones(3)))
    solve(fitted(np.ones(3)))
    with pytest.raises(ValueError, match="closes over differs, in `y`"):
        solve(fitted(np.zeros(3)))
    with pytest.warns(UserWarning, match="code of `fun` changed"):
        solve(wrap(lambda x: bowl(x) + 1))


def notebook(*cells):
    """Return the variables after some cells."""
    variables = {"__name__": "__main__", "np": np}
    for cell in cells:
        exec(cell, variables)
    return variables


@pytest.mark.parametrize(
    "code",
    [
        "fun = lambda x: sum((x[i] - y[i]) ** 2 for i in range(3))",
        "def error(x): return x - y\nfun = lambda x: error(x) @ error(x)",
        "class Fit:\n def __call__(self, x): return np.sum((x - y) ** 2)\nfun = Fit()",
    ],
)
def test_another_global_array_is_refused(code, solve):
    solve(notebook("y = np.ones(3)", code)["fun"])
    solve(notebook("\n\ny = np.ones(3)", f"\n{code}")["fun"])
    with pytest.raises(ValueError, match=r"differs, in `.*y`"):
        solve(notebook("y = np.zeros(3)", code)["fun"])


@pytest.mark.parametrize(
    "code",
    [
        "def helper(x): return x @ x + {}\nfun = lambda x: helper(x)",
        "class Fit:\n def helper(self, x): return x @ x + {}\nfun = lambda x: Fit().helper(x)",
    ],
)
def test_a_helper_that_is_defined_anew_is_warned_of(code, solve):
    solve(notebook(code.format(1))["fun"])
    with pytest.warns(UserWarning, match="code of `.*helper` changed"):
        solve(notebook(code.format(2))["fun"])


def test_a_module_of_the_users_is_followed_as_far_as_it_is_used(solve, tmp_path, monkeypatch):
    (tmp_path / "measured.py").write_text("import numpy\ny = numpy.ones(3)\nother = y + 1")
    monkeypatch.syspath_prepend(tmp_path)
    measured = importlib.import_module("measured")
    del sys.modules["measured"]

    def fun(x):
        return bowl(x - measured.y)

    solve(fun)
    measured.other[0] = 5
    solve(fun)
    measured.y[0] = 5
    with pytest.raises(ValueError, match=r"`measured\.y`"):
        solve(fun)


def test_a_global_with_the_name_of_an_attribute_is_not_the_objectives(solve):
    code = "class Solution: y = 1.0\nsolution = Solution()\nfun = lambda x: x @ x + solution.y"
    solve(notebook("y = np.ones(3)", code)["fun"])
    assert solve(notebook("y = np.zeros(3)", code)["fun"]).nfev == 5


def test_what_cannot_be_pickled_is_passed_over(solve, tmp_path):
    for _ in range(2):
        with (tmp_path / "log").open("w") as file:
            cycle = [threading.Lock(), file, (i for i in range(3)), logging.getLogger(), sys.stdout]
            cycle.append(cycle)
            assert solve(ignoring, cycle).nfev == 5


class Endless:
    def __reduce__(self):
        return Endless, (), {"next": Endless()}


def test_proxies_and_objects_without_end_are_no_obstacle(solve):
    for _ in range(2):
        remote = xmlrpc.client.ServerProxy("http://127.0.0.1")  # which is never called
        dead = weakref.proxy(Endless())
        mocks = mock.Mock(name="instrument"), mock.Mock(spec=np.ndarray)
        assert solve(ignoring, remote, dead, Endless(), *mocks).nfev == 5


def test_state_stays_state_through_a_call_that_evaluates_nothing(solve):
    def counted(calls):
        def fun(x):
            calls["total"] += x
            calls["points"].append(x)
            return bowl(x)

        return fun

    calls = {"total": np.zeros(3), "points": []}
    solve(counted(calls))
    solve(counted(calls))
    assert solve(counted({"total": np.zeros(3), "points": [np.ones(3)] * 5})).nfev == 5


SCRIPT = """
import sys, warnings, numpy as np, pandas as pd, scipy.interpolate, scipy.stats
import black_boxes, spsa_jax as sj
class Model:
    names = {"a", "b", "c", ("d", 1)}
    def __init__(self):
        self.curve = scipy.interpolate.CubicSpline([0, 1, 2], [1, 0, 1])
        self.table = pd.DataFrame({"day": pd.date_range("2020", periods=2), "kind": ["a", "b"]})
        self.law, self.rng = scipy.stats.norm(), np.random.default_rng()
    def __call__(self, x):
        return self.curve(x).sum() + self.law.rvs() + self.rng.random() + len(self.table.kind)
warnings.simplefilter("error", UserWarning)
method, budget = black_boxes.single(), int(sys.argv[2])
print(sj.minimize(Model(), black_boxes.X0, budget, method, checkpoint=sys.argv[1]).nfev)
"""


def test_the_same_script_resumes_in_another_process(tmp_path):
    for budget in ("5", "9"):
        process = start_python(SCRIPT, tmp_path / "run", budget, PYTHONHASHSEED=budget)
        assert finish(process).strip() == budget


def through_python(function):
    scalar = jax.ShapeDtypeStruct((), np.float32)
    return lambda x: jax.pure_callback(function, scalar, x, vmap_method="sequential")


def test_run_knows_the_python_behind_a_callback(run):
    def fitted(y):
        return through_python(lambda x: np.float32(bowl(x - y)))

    run(fitted(np.ones(3)))
    run(fitted(np.ones(3)))
    with pytest.raises(ValueError, match=r"differs, in `callbacks\[0\]\.y`"):
        run(fitted(np.zeros(3)))
    with pytest.warns(UserWarning, match="code of `callbacks"):
        run(through_python(lambda x: np.float32(x @ x)))


def test_run_resumes_a_librarys_callback_from_another_line(run):
    run(lambda x: bowl(eqx.error_if(x, x[0] > 99, "too far")))
    assert run(lambda x: bowl(eqx.error_if(x, x[0] > 99, "too far"))).nit == 5


def test_run_resumes_a_jitted_objective_under_another_name(run):
    def before(x):
        return bowl(x)

    def after(x):
        return bowl(x)

    run(jax.jit(before))
    assert run(jax.jit(after)).nit == 5
    with pytest.raises(ValueError, match="`fun`"):
        run(jax.jit(lambda x: bowl(x) + 1))


def test_a_checkpoint_takes_a_few_times_the_state_in_memory(tmp_path):
    method = sj.descent(sj.two_point(sj.iid(), 0.1), optax.adam(0.01))
    x0 = np.zeros(10**5, np.float32)

    def peak(checkpoint):
        tracemalloc.start()
        try:
            sj.run(bowl, x0, method, steps=1, checkpoint=checkpoint)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(tmp_path / "compiled")
    # The state is the parameters and Adam's two moments. Only NumPy's arrays are counted.
    assert peak(tmp_path / "run") - peak(None) < 4 * (3 * x0.nbytes)


def test_a_changed_chain_is_named(run):
    def chained(rho):
        def step(xi, key):
            return 2 * (rho * xi + jax.random.normal(key, xi.shape),)

        chain = sj.markov(lambda key, params: params, step)
        return sj.descent(sj.two_point(chain, 0.1), optax.sgd(0.01))

    run(bowl, chained(0.5))
    with pytest.raises(ValueError, match="the `markov` chain in `method` differs"):
        run(bowl, chained(0.6))


class Wander(sj.Method):
    exploration = sj.iid()

    def ask(self, state, params, xi, step):
        return params + xi

    def tell(self, state, params, xi, values, step):
        return params + xi[0], state


def test_a_method_of_the_users_is_named(solve, tmp_path):
    solve(method=Wander())
    with pytest.raises(
        ValueError, match=r"= Wander\(.*the call has descent\(estimator=one_point\("
    ):
        solve()
    with pytest.raises(ValueError, match=r"made with Wander\("):
        sj.Optimizer.load(tmp_path / "run")
