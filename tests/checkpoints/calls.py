"""The calls that wrote the stored files from format 2 on, and that carry them on.

They use the public interface alone, so that any later release can make them. A file holds digests
of these functions and their data: add to them, but change none.
"""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spsa_jax as sj

X0 = np.array([2.0, -1.0, 0.5])
WEIGHTS = np.linspace(0.5, 1.5, 30_000)
# The steps or evaluations that a file holds, and those after which a run is looked at again.
STORED, LATER = 48, 240


def bowl(x):
    return ((x - 1) ** 2).sum()


def paper_method(eps=0.1, rate=0.02):
    estimator = sj.one_point(sj.zigzag(), sj.distance_gain(eps))
    schedule = sj.power_law(0.6, cap=rate)
    return sj.descent(estimator, optax.sgd(schedule), average_from=9, error_bars=True)


def centered():
    estimator = sj.one_point(sj.zigzag(), sj.objective_gain(0.1, 0.0), baseline=0.2, probes=2)
    return sj.descent(estimator, optax.adam(0.05))


class Greedy(sj.Method):
    exploration = sj.iid("normal")

    def init(self, params):
        return jnp.inf

    def ask(self, lowest, params, xi, step):
        return params + 0.2 * xi

    def tell(self, lowest, params, xi, values, step):
        better = values[0] < lowest
        return jnp.where(better, params + 0.2 * xi[0], params), jnp.minimum(lowest, values[0])


def wrapper(inner):
    """Return a wrapper that does nothing, as the release in hand has them written."""
    if hasattr(sj, "Wrapper"):
        return sj.Wrapper(inner)
    names = ["exploration", "probes", "points_per_step", "init", "ask", "tell", "answer"]
    return type("Wrapper", (sj.Method,), {name: getattr(inner, name) for name in names})()


def wrapper_with_state():
    """Return one that counts its steps, and also keeps the lowest value at the centre."""
    inner = sj.descent(sj.two_point(sj.iid(), 0.1), optax.adam(0.05))

    def tallied(own, values):
        return {"count": own["count"] + 1.0, "lowest": jnp.minimum(own["lowest"], values[0])}

    class Before(sj.Method):
        exploration, points_per_step = inner.exploration, 3

        def init(self, params):
            return {"inner": inner.init(params), "count": 0.0, "lowest": jnp.inf}

        def ask(self, state, params, xi, step):
            points = inner.ask(state["inner"], params, xi, step)
            return jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), params, points)

        def tell(self, state, params, xi, values, step):
            params, after = inner.tell(state["inner"], params, xi, values[1:], step)
            return params, {"inner": after, **tallied(state, values)}

    if not hasattr(sj, "Wrapper"):
        return Before()

    class Now(sj.Wrapper):
        points_per_step = 3

        def init(self, params):
            return {"count": 0.0, "lowest": jnp.inf}

        def propose(self, center, draws):
            query = super().propose(center, draws)
            return center.query(center.here() + query.points, query, query.gain)

        def update(self, center, query, values):
            move, state = super().update(center, query.direction, values[1:])
            return move, state._replace(own=tallied(state.own, values))

    return Now(inner)


def descent_wrapper():
    return wrapper(sj.descent(sj.two_point(sj.iid(), 0.1), optax.sgd(0.05), average_from=5))


def calibrated_wrapper():
    return wrapper(sj.calibrated(probes=4))


def keyed(x, key):
    return bowl(x) + jax.random.normal(key)


def seeded(x, seed):
    return bowl(x) + np.random.RandomState(seed).normal()


def fitted(weights):
    return lambda x, data, fit: np.sum((x - data["y"]) ** 2) * weights.mean() + fit.offset


def run_descent(steps, **more):
    options = {"runs": 2, "record_every": 20, "observe": jnp.sin, "bounds": (-3, 3)}
    fun = lambda x, target: bowl(x - target)
    return sj.run(fun, X0, paper_method(), steps=steps, args=0.5, **options, **more)


def run_recorded(steps, **more):
    return sj.run(bowl, X0, centered(), steps=steps, record_every=12, **more)


def run_bfloat16(steps, **more):
    fun = lambda x: bowl(x.astype(jnp.float32))
    return sj.run(fun, jnp.asarray(X0, jnp.bfloat16), paper_method(), steps=steps, **more)


def run_jitted(steps, weights=WEIGHTS, **more):
    fun = jax.jit(lambda x: jnp.mean(weights * bowl(x)))
    return sj.run(fun, X0, paper_method(), steps=steps, **more)


def run_own_method(steps, **more):
    return sj.run(bowl, X0, Greedy(), steps=steps, bounds=(-3, 3), **more)


def run_wrapper(steps, **more):
    return sj.run(bowl, X0, descent_wrapper(), steps=steps, bounds=(-3, 3), **more)


def run_auto(steps, **more):
    return sj.run(bowl, X0, sj.auto(), steps=steps, **more)


def run_auto_probes(steps, **more):
    return sj.run(
        keyed, X0, sj.auto(probes=2), steps=steps, has_key=True, common_noise=True, **more
    )


def run_calibrated(steps, **more):
    return sj.run(keyed, X0, sj.calibrated(), steps=steps, has_key=True, **more)


def sweep_descent(steps, **more):
    start = lambda key: jax.random.normal(key, (3,))
    grid = {"eps": [0.1, 0.2], "rate": [0.01, 0.02]}
    return sj.sweep(bowl, start, paper_method, grid, steps=steps, runs=2, record_every=20, **more)


def minimize_descent(evaluations, weights=WEIGHTS, y=1.0, offset=2.0, **more):
    args = {"y": np.full(3, y)}, types.SimpleNamespace(offset=offset)
    options = {"args": args, "bounds": (-3, 3), "scale": [1, 2, 1], "record_every": 5}
    return sj.minimize(fitted(weights), X0, evaluations, centered(), **options, **more)


def minimize_auto(evaluations, **more):
    return sj.minimize(bowl, X0, evaluations, **more)


def minimize_has_seed(evaluations, **more):
    return sj.minimize(seeded, X0, evaluations, has_seed=True, **more)


# Each takes a budget, and `checkpoint=`.
CHECKPOINTED = {
    call.__name__: call
    for call in (
        run_descent,
        run_recorded,
        run_bfloat16,
        run_jitted,
        run_own_method,
        run_wrapper,
        run_auto,
        run_auto_probes,
        run_calibrated,
        sweep_descent,
        minimize_descent,
        minimize_auto,
        minimize_has_seed,
    )
}

# The method of each `Optimizer` that is saved with points pending.
OPTIMIZERS = {
    "optimizer_descent": centered,
    "optimizer_wrapper": descent_wrapper,
    "optimizer_calibrated": sj.calibrated,
    "optimizer_calibrated_wrapper": calibrated_wrapper,
    "optimizer_wrapper_with_state": wrapper_with_state,
    "optimizer_auto": sj.auto,
    "optimizer_auto_probes": lambda: sj.auto(probes=2),
}
SCALED = {
    "optimizer_scaled_wrapper": descent_wrapper,
    "optimizer_scaled_auto": sj.auto,
    "optimizer_scaled_auto_wrapper": lambda: wrapper(sj.auto()),
}
# Those of `auto` are stored before it has converged, while the two still agree despite rounding.
OPTIONS = {name: {"scale": (2.0, 0.5, 4.0), "stored": 12} for name in SCALED}
OPTIONS["optimizer_scaled_wrapper"] = {"scale": 2.0}


def with_points_pending(method, scale=None, stored=STORED):
    """Return an optimizer, and the points that it waits for."""
    optimizer = sj.Optimizer(X0, method, scale=scale)
    for _ in range(stored):
        optimizer.tell(bowl(optimizer.ask()))
    points = optimizer.ask(6 if method.points_per_step < 3 else 3 * method.points_per_step)
    optimizer.tell(bowl(points[1]), x=points.pop(1))
    return optimizer, points


def finish(optimizer, points):
    """Tell the points that were pending, and go on in turn."""
    for x in reversed(points):
        optimizer.tell(bowl(x), x=x)
    while optimizer.result.nfev < LATER:
        optimizer.tell(bowl(optimizer.ask()))
    return optimizer.result


def with_auto():
    return sj.spsa(method=sj.auto())


def chain():
    return optax.chain(sj.estimate_gradient(), optax.adam(0.02))


# Each optax optimizer, with the dtype and the number of its weights.
TRANSFORMATIONS = {
    "optax_rate": (lambda: sj.spsa(0.01), jnp.float32, 6),
    "optax_rate_bfloat16": (lambda: sj.spsa(0.01), jnp.bfloat16, 6),
    "optax_two_point": (lambda: sj.spsa(0.02, sj.two_point(sj.iid(), 0.1)), jnp.float32, 6),
    "optax_estimate": (chain, jnp.float32, 6),
    "optax_estimate_bfloat16": (chain, jnp.bfloat16, 6),
    "optax_auto": (with_auto, jnp.float32, 6),
    "optax_auto_large_bfloat16": (with_auto, jnp.bfloat16, 120),
    "optax_auto_probes_bfloat16": (lambda: sj.spsa(method=sj.auto(probes=2)), jnp.bfloat16, 14),
    "optax_calibrated": (lambda: sj.spsa(method=sj.calibrated()), jnp.float32, 6),
    "optax_calibrated_wrapper": (lambda: sj.spsa(method=calibrated_wrapper()), jnp.float32, 6),
    "optax_wrapper_with_state": (lambda: sj.spsa(method=wrapper_with_state()), jnp.float32, 6),
    "optax_calibrated_bfloat16": (lambda: sj.spsa(method=sj.calibrated()), jnp.bfloat16, 120),
}


def loss(params):
    return sum(bowl(x.astype(jnp.float32)) for x in params.values())


def untrained(name):
    """Return a function that takes some steps, and what it starts from."""
    make, dtype, size = TRANSFORMATIONS[name]
    tx = make()

    @jax.jit
    def step(params, state):
        updates, state = tx.update(None, state, params, value_fn=loss)
        return {"params": optax.apply_updates(params, updates), "state": state}

    def train(training, steps):
        for _ in range(steps):
            training = step(**training)
        return training

    params = {"b": jnp.array([0.5, -0.25], dtype), "w": jnp.full(size, -0.5, dtype)}
    return train, {"params": params, "state": tx.init(params)}
