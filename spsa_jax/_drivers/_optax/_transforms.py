"""The optax front end: `spsa`, `estimate_gradient` and `value_and_grad`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import optax

from spsa_jax._core import _random
from spsa_jax._core._method import Method, Solver
from spsa_jax._core._user_methods import as_solver
from spsa_jax._drivers._optax._loss import bind_loss
from spsa_jax._drivers._optax._params import trained_part
from spsa_jax._drivers._optax._placement import warn_if_misplaced
from spsa_jax._drivers._optax._update import Recipe, SPSAState, first_state, take_step
from spsa_jax._methods._calibrated._method import calibrated
from spsa_jax._methods._limited import default_estimator, limited_descent
from spsa_jax._paper._descent import descent, estimation
from spsa_jax._paper._estimators import Estimator
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks


def spsa(
    learning_rate: optax.ScalarOrSchedule | None = None,
    estimator: Estimator | None = None,
    key: Any = 0,
    mask: Any = None,
    *,
    method: Method | None = None,
    points_at_once: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax optimizer that needs the loss and no gradient.

    Call it as `tx.update(None, opt_state, params, value_fn=loss)`. It ignores the incoming
    gradients, evaluates `value_fn(params + ε ξ)` and returns −learning_rate · estimate. Further
    keywords reach `value_fn` if it names them or takes `**kwargs`. A step whose loss is NaN or
    infinite is skipped.

    The state has the fields `loss`, `gain`, `steps`, `skipped`, `streak` and `status`, which
    `optax.tree.get(opt_state, name)` finds within any chain.

    Args:
      learning_rate: A number or a schedule, as for `optax.sgd`. None takes `calibrated()`,
        which needs no tuning, and suits minibatches and large models.
      estimator: `one_point(...)` or `two_point(...)`. None takes the default of
        `estimate_gradient`, which evaluates once per step, and limits its steps: to a root mean
        square of ε/3, beyond which it would diverge, and further once they raise the loss.
      key: An int or a JAX key. It fixes the probes.
      mask: Which leaves to train: a pytree of bools like the parameters, a prefix of one, or a
        function that returns one. The others, and integer leaves, are not perturbed or updated.
      method: Any method, in place of `learning_rate` and `estimator`.
      points_at_once: How many points of a step to evaluate together, under `vmap`. None takes all
        if the loss is small and safe to map, and else one. It changes a step only by rounding.

    >>> import jax, jax.numpy as jnp, optax, spsa_jax as sj
    >>> def loss(params):
    ...     return jnp.sum(jnp.abs(params - 1))
    >>> tx = sj.spsa(1e-2)
    >>> @jax.jit
    ... def step(params, opt_state):
    ...     updates, opt_state = tx.update(None, opt_state, params, value_fn=loss)
    ...     return optax.apply_updates(params, updates), opt_state
    >>> params = jnp.zeros(3)
    >>> opt_state = tx.init(params)
    >>> for _ in range(500):
    ...     params, opt_state = step(params, opt_state)
    >>> bool(loss(params) < 0.2)
    True

    Reference: Lauand and Meyn, arXiv:2509.04424.
    """
    method_for = _choose_method(learning_rate, estimator, method)
    is_default = learning_rate is not None and estimator is None
    recipe = Recipe(method_for, _checked(points_at_once), False, sees_only_numbers=is_default)
    return _transformation(recipe, key, mask)


def estimate_gradient(
    estimator: Estimator | Method | None = None,
    key: Any = 0,
    mask: Any = None,
    *,
    points_at_once: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Replace the incoming gradients by an estimate. It goes first in an `optax.chain`.

    `update` is called as that of `spsa`, and the state has the same fields. A skipped step, and
    every leaf that is not trained, gets an estimate of zero.

    Args:
      estimator: `one_point(...)`, `two_point(...)` or a method. A method gives its own step with
        the sign of a gradient, so `calibrated()` with `optax.sgd(1.0)` is `spsa()`. None takes one
        observation per step, with zig-zag exploration, a baseline and the distance gain
        ε = 0.05 √(u² + mean θ²), where u = min(1, (1000/d)^¼) for d parameters. Its mean is the
        gradient, smoothed over ε.
      key: As in `spsa`.
      mask: As in `spsa`.
      points_at_once: As in `spsa`.

    >>> import jax.numpy as jnp, optax, spsa_jax as sj
    >>> tx = optax.chain(sj.estimate_gradient(), optax.adam(1e-3))
    >>> params = jnp.zeros(3)
    >>> updates, opt_state = tx.update(None, tx.init(params), params, value_fn=jnp.sum)
    >>> round(float(optax.tree.get(opt_state, "gain")), 3)
    0.05
    """
    return _transformation(_for_gradients(estimator, points_at_once), key, mask)


def value_and_grad(
    loss: Callable[..., Any],
    estimator: Estimator | Method | None = None,
    has_aux: bool = False,
    *,
    mask: Any = None,
    points_at_once: int | None = None,
) -> tuple[Callable[..., SPSAState], Callable[..., tuple[Any, PyTree, SPSAState]]]:
    """A stateful stand-in for `jax.value_and_grad`, for hosts that cannot pass `value_fn` on.

    Args:
      loss: Called as `loss(params, *args, **kwargs)`.
      estimator: As in `estimate_gradient`.
      has_aux: Whether `loss` returns `(value, aux)`.
      mask: As in `spsa`.
      points_at_once: As in `spsa`.

    Returns:
      Two functions. `init(params, key=0)` returns the state. `value_and_grad(state, params,
      *args, **kwargs)` returns `(value, grads, state)`, or `((value, aux), grads, state)`. The
      value is the step's mean observation, made at the probes and not at `params`; if it is not
      finite, `grads` is zero. `aux` comes from the step's first evaluation, which
      `calibrated()` makes at `params`.

    >>> import jax.numpy as jnp, spsa_jax as sj
    >>> def loss(params, target):
    ...     return jnp.sum((params - target) ** 2)
    >>> init, value_and_grad = sj.value_and_grad(loss, sj.two_point(sj.iid("rademacher"), 0.1))
    >>> params = jnp.array(3.0)
    >>> value, grads, state = value_and_grad(init(params, 0), params, 1.0)
    >>> round(float(value), 2), round(float(grads), 2)
    (4.01, 4.0)
    """
    _checks.function("loss", loss)
    recipe = _for_gradients(estimator, points_at_once)

    def init(params: PyTree, key: Any = 0) -> SPSAState:
        return first_state(recipe, trained_part(params, mask), key)

    def estimate(
        state: SPSAState, params: PyTree, /, *args: Any, **kwargs: Any
    ) -> tuple[Any, PyTree, SPSAState]:
        example = "what `init(params, key)` returned, in `value_and_grad(state, params, *args)`"
        _checks.instance("state", state, SPSAState, example)

        def loss_at(point: PyTree) -> Any:
            return loss(point, *args, **kwargs)

        step = take_step(recipe, state, params, trained_part(params, mask), loss_at, has_aux)
        value = (step.value, step.aux) if has_aux else step.value
        return value, step.updates, step.state

    return init, estimate


def _transformation(recipe: Recipe, key: Any, mask: Any) -> optax.GradientTransformationExtraArgs:
    key = _random.key_data(key).copy()  # in a buffer that the caller cannot donate

    def init(params: PyTree) -> SPSAState:
        warn_if_misplaced()
        return first_state(recipe, trained_part(params, mask), key)

    def update(
        updates: PyTree,
        state: SPSAState,
        params: PyTree = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, SPSAState]:
        loss = bind_loss(value_fn, params, extra_args)
        step = take_step(recipe, state, params, trained_part(params, mask), loss, has_aux=False)
        return step.updates, step.state

    return optax.GradientTransformationExtraArgs(init, update)


def _checked(points_at_once: Any) -> int | None:
    """Check the user's option. True would be read as 1, which is the opposite of what it says."""
    if isinstance(points_at_once, bool):
        raise TypeError(f"`points_at_once` must be a number of points; got {points_at_once}.")
    return _checks.whole_or_none("points_at_once", points_at_once)


def _for_gradients(estimator: Any, points_at_once: Any) -> Recipe:
    chosen = None
    if estimator is not None:
        chosen = as_solver(estimator) if isinstance(estimator, Method) else estimation(estimator)
    return Recipe(
        method_for=lambda params: chosen or estimation(default_estimator(params)),
        points_at_once=_checked(points_at_once),
        gives_gradients=True,
        sees_only_numbers=chosen is None,
    )


def _choose_method(
    learning_rate: Any, estimator: Estimator | None, method: Method | None
) -> Callable[[PyTree], Solver]:
    if isinstance(learning_rate, Method | Estimator | optax.GradientTransformation):
        raise TypeError(
            "`learning_rate` must be a number or a schedule. Write `spsa(rate, estimator)`, "
            "`spsa(method=method)` or `optax.chain(estimate_gradient(estimator), optimizer)`."
        )
    if method is not None and (learning_rate is not None or estimator is not None):
        raise ValueError("Give `method`, or `learning_rate` and `estimator`, but not both.")
    if learning_rate is None:
        if estimator is not None:
            raise ValueError(
                "An `estimator` needs a `learning_rate`. Without either, `spsa()` scales itself."
            )
        chosen = as_solver(calibrated() if method is None else method)
        return lambda params: chosen
    if not callable(learning_rate):
        wanted = "a schedule or a finite number, 0 or more"
        learning_rate = _checks.number("learning_rate", learning_rate, wanted, _is_rate)
    if estimator is None:
        return lambda params: limited_descent(params, learning_rate)
    chosen = as_solver(descent(estimator, optax.sgd(learning_rate)))
    return lambda params: chosen


def _is_rate(value: float) -> bool:
    return 0 <= value < float("inf")
