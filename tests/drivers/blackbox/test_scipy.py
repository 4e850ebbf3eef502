"""`scipy_method` under the real SciPy and the real Qiskit."""

import functools

import numpy as np
import optax
import pytest
import scipy.optimize
from black_boxes import X0, Recorded, bowl, centered, paired

import spsa_jax as sj


def solve(fun=bowl, options=None, **arguments):
    return scipy.optimize.minimize(fun, X0, method=sj.scipy_method, options=options, **arguments)


def test_the_result_is_scipys_and_its_value_is_observed_at_the_answer():
    fun = Recorded()
    result = solve(fun, {"maxfev": 1000, "key": 3})
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status, result.nit) == (True, 0, 999)
    assert result.nfev == len(fun.points) == 1000 and result.fun == bowl(result.x) < 1e-6
    np.testing.assert_array_equal(result.x, sj.minimize(bowl, X0, 999, key=3).x)


@pytest.mark.parametrize(
    ("options", "nit", "nfev"),
    [
        ({}, 299, 1197),
        ({"maxiter": 400}, 400, 1601),
        ({"maxiter": 0}, 0, 1),
        ({"maxfev": 20}, 4, 17),
        ({"maxfev": 1}, 0, 1),
        ({"maxfev": 21, "maxiter": 100}, 5, 21),
        ({"maxfev": 100, "maxiter": 3}, 3, 13),
    ],
)
def test_limits(options, nit, nfev):
    fun = Recorded()
    result = solve(fun, {**options, "method": paired()})
    assert (result.nit, result.nfev, len(fun.points)) == (nit, nfev, nfev)


def test_maxiter_counts_steps_that_ended_at_a_failed_centre():
    result = solve(Recorded(at=dict.fromkeys([1, 2, 3])), {"maxiter": 5, "method": centered()})
    assert (result.nit, result.skipped, result.nfev) == (5, 3, 10)


@pytest.mark.parametrize("args", [(2.0,), 2.0])
def test_args_reach_the_objective(args):
    np.testing.assert_allclose(solve(lambda x, c: bowl(x - c), args=args).x, 3, atol=1e-2)


@pytest.mark.parametrize(
    "bounds",
    [[(2, None), (None, 0), (None, None)], scipy.optimize.Bounds([2, -np.inf, -9], [9, 0, np.inf])],
)
def test_both_kinds_of_bounds(bounds):
    fun = Recorded()
    np.testing.assert_allclose(solve(fun, bounds=bounds).x, [2, 0, 1], atol=1e-2)
    assert all(x[0] >= 2 and x[1] <= 0 for x in fun.points)


def test_both_styles_of_callback():
    points, results = [], []
    result = solve(options={"maxiter": 6}, callback=lambda xk: points.append(xk) or True)
    solve(
        options={"maxiter": 6},
        callback=lambda intermediate_result: results.append(intermediate_result),
    )
    assert [r.nit for r in results] == [1, 2, 3, 4, 5, 6] and np.isfinite(results[-1].fun)
    np.testing.assert_array_equal([r.x for r in results], points)
    np.testing.assert_array_equal(points[-1], result.x)


def test_stop_iteration_ends_the_run_as_it_ends_scipys_own():
    def stop(x):
        raise StopIteration

    ours = solve(callback=stop)
    theirs = scipy.optimize.minimize(bowl, X0, method="Nelder-Mead", callback=stop)
    assert [ours[name] == theirs[name] for name in ("success", "status", "message")] == [True] * 3
    assert (ours.nit, ours.fun) == (1, bowl(ours.x))


def test_tol_sets_the_accuracy():
    # A quadratic would be solved exactly before either tolerance is judged.
    def fun(x):
        return np.sum((x - 1) ** 2) ** 2

    loose, tight = (solve(fun, tol=tol, options={"maxfev": 20_000}) for tol in (1e-3, 1e-8))
    assert loose.success and tight.success and "tolerance" in loose.message
    assert loose.nfev < tight.nfev < 20_000
    assert np.abs(loose.x - 1).max() < 1e-3 and np.abs(tight.x - 1).max() < 1e-8


def test_failed_evaluations_are_not_mistaken_for_convergence():
    result = solve(lambda x: np.nan, tol=1.0, options={"method": paired()})
    assert (result.success, result.status) == (False, 2) and "NaN" in result.message


def test_if_only_the_last_evaluation_fails_the_estimate_stands_in():
    result = solve(Recorded(at={500: None}), {"maxfev": 500})
    assert result.success and result.fun == sj.minimize(bowl, X0, 499).fun


def test_an_exception_in_the_last_evaluation_keeps_the_progress():
    with pytest.raises(KeyError) as caught:
        solve(Recorded(at={50: KeyError()}), {"maxfev": 50})
    assert caught.value.result.nit == 49


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": np.sum},
        [{"type": "eq", "fun": np.sum}],
        scipy.optimize.LinearConstraint(np.ones(3), 0, 1),
    ],
)
def test_constraints_are_refused(constraints):
    with pytest.raises(ValueError, match="cannot handle `constraints`"):
        solve(constraints=constraints)


def test_an_objective_that_returns_its_gradient_too():
    assert solve(lambda x: (bowl(x), 2 * (x - 1)), jac=True).fun < 1e-6


def test_a_misspelled_option_is_pointed_out():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="max_evals"):
        solve(options={"maxiter": 1, "max_evals": 10})


def test_disp_prints_the_outcome(capsys):
    solve(options={"maxiter": 1, "disp": True})
    assert "nfev: 2" in capsys.readouterr().out


@pytest.mark.parametrize(
    "optimizer", [sj.scipy_method, functools.partial(sj.scipy_method, maxfev=400, key=1)]
)
@pytest.mark.slow
def test_a_qiskit_vqe_finds_the_ground_state(optimizer):
    from qiskit.circuit import ParameterVector, QuantumCircuit
    from qiskit.primitives import StatevectorEstimator
    from qiskit.quantum_info import SparsePauliOp
    from qiskit_algorithms import VQE

    hamiltonian = SparsePauliOp.from_list([("ZI", 0.4), ("IZ", -0.4), ("ZZ", 0.1), ("XX", 0.2)])
    ansatz, angles, calls = QuantumCircuit(2), ParameterVector("angle", 3), []
    ansatz.ry(angles[0], 0)
    ansatz.cx(0, 1)
    ansatz.ry(angles[1], 0)
    ansatz.ry(angles[2], 1)
    vqe = VQE(StatevectorEstimator(), ansatz, optimizer, initial_point=[0.3, 0.3, 2.0])
    vqe.callback = lambda count, *_: calls.append(count)
    result = vqe.compute_minimum_eigenvalue(hamiltonian)
    ground = np.linalg.eigvalsh(hamiltonian.to_matrix())[0]
    assert result.eigenvalue == pytest.approx(ground, abs=1e-3)
    assert result.cost_function_evals == len(calls)


def test_basinhopping_may_hop_outside_the_bounds():
    fun = Recorded()
    local = {"method": sj.scipy_method, "bounds": [(0, 2)] * 3, "options": {"maxfev": 300}}
    result = scipy.optimize.basinhopping(fun, X0, 3, stepsize=5, minimizer_kwargs=local, seed=0)
    assert result.fun < 1e-3 and np.min(fun.points) >= 0 and np.max(fun.points) <= 2


def test_dual_annealing_polishes_with_it():
    local = {"method": sj.scipy_method, "bounds": [(-5, 5)] * 3, "options": {"maxfev": 900}}
    search = functools.partial(
        scipy.optimize.dual_annealing, bowl, [(-5, 5)] * 3, maxiter=2, seed=0
    )
    assert search(minimizer_kwargs=local).fun < 1e-6 < search(no_local_search=True).fun


@pytest.mark.parametrize(
    "spelling",
    [
        lambda: {"options": {"maxiter": np.inf, "maxfev": 600}},
        lambda: {"options": {"maxiter": 599.0, "maxfev": np.inf}},
        lambda: {"bounds": zip([-9] * 3, [9] * 3, strict=True)},
        lambda: {"bounds": [(np.array([-9]), np.array([9]))] * 3},
        lambda: {"bounds": scipy.optimize.Bounds(0, 2)},
        lambda: {"constraints": {}},
        lambda: {"constraints": iter([])},
    ],
)
@pytest.mark.filterwarnings("ignore:Method Powell cannot", "ignore:Initial guess")
def test_what_scipys_own_methods_accept(spelling):
    theirs = scipy.optimize.minimize(bowl, X0, method="Powell", **spelling())
    np.testing.assert_allclose(solve(**spelling()).x, theirs.x, atol=1e-2)


@pytest.mark.parametrize("spike", [50.0, 0.5, -50.0])
def test_a_spike_on_the_last_call_is_not_the_value(spike):
    assert abs(solve(Recorded(at={900: spike}), {"maxfev": 900}).fun) < 1e-6


CLIPPED = sj.descent(sj.two_point(sj.iid(), 0.1), optax.chain(optax.clip(0.5), optax.sgd(0.1)))


@pytest.mark.parametrize("spike", [30.0, 1.0, -1.0, 0.0])
@pytest.mark.parametrize("method", [None, CLIPPED], ids=["auto", "descent"])
def test_nor_is_it_under_noise_or_after_another_spike(method, spike):
    rng, seen = np.random.default_rng(0), []

    def fun(x):
        added = {880: 30.0, 901: spike}.get(len(seen) + 1, 0)
        seen.append(100 + bowl(x) + 0.02 * rng.normal() + added)
        return seen[-1]

    result = solve(fun, {"maxfev": 901, "method": method})
    assert (result.fun == seen[-1]) == (spike == 0)


def test_the_value_under_noise_is_about_zero_despite_a_spike():
    rng = np.random.default_rng(0)
    fun = Recorded(lambda x: bowl(x) + 0.02 * rng.normal(), at={900: 30.0})
    assert abs(solve(fun, {"maxfev": 900}).fun) < 5 * 0.02


def test_the_value_between_wide_probes_is_no_spike():
    method = sj.descent(sj.two_point(sj.iid("rademacher"), 0.5), optax.sgd(0.1))
    assert solve(options={"maxfev": 900, "method": method}).fun < 1e-9
