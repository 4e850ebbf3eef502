"""Call the loss of an optax loop, and explain what went wrong when that fails."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import jax

from spsa_jax._util import _checks
from spsa_jax._util._types import PyTree

REMEDY = (
    "Take the step outside `jax.jit`, wrap it in `jax.pure_callback`, or use `spsa_jax.minimize`."
)
Loss = Callable[[PyTree], Any]


def bind_loss(value_fn: Any, params: PyTree, keywords: dict[str, Any]) -> Loss:
    """Return `value_fn` as a function of the parameters, given those `keywords` that it names."""
    if value_fn is None:
        raise TypeError(
            "`update` needs the loss: `tx.update(None, opt_state, params, value_fn=loss)`. Where "
            "keywords are not passed on, as in `TrainState.apply_gradients` and `optax.lookahead`, "
            "use an ordinary optimizer and get `grads` from `spsa_jax.value_and_grad(loss)`."
        )
    _checks.function("value_fn", value_fn)
    if not jax.tree.leaves(params):
        raise ValueError(
            "`update` needs the parameters: `tx.update(None, opt_state, params, value_fn=loss)`."
        )
    named = {name: keywords[name] for name in _keyword_names(value_fn) if name in keywords}

    def loss(point: PyTree) -> Any:
        try:
            return value_fn(point, **named)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            if isinstance(point, jax.Array) and point.ndim == 1:
                error.add_note(
                    "`value_fn` was given one flat array. If `optax.flatten` made it, put the "
                    "estimator first: `optax.chain(estimate_gradient(), optax.flatten(...))`."
                )
            raise

    return loss


def _keyword_names(function: Callable[..., Any]) -> list[str]:
    try:
        _, *rest = inspect.signature(function).parameters.values()
    except ValueError:  # no signature, or no argument
        return []
    return [p.name for p in rest if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
