"""Call the loss of an optax loop, and explain what went wrong when that fails."""

from __future__ import annotations

import collections
import difflib
from collections.abc import Callable
from inspect import Parameter, signature
from typing import Any

import jax

from spsa_jax._drivers._optax import _nnx
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks

REMEDY = (
    "Take the step outside `jax.jit`, wrap it in `jax.pure_callback`, or use `spsa_jax.minimize`."
)
Loss = Callable[[PyTree], Any]
# Keywords that optax's own transformations take. They reach the loss only if it names them.
_OF_OPTAX = frozenset({"value", "grad", "grad_fn", "obj_fn"})
# How alike two names are, from 0 to 1, if one is a slip for the other, like `label` and `labels`.
_SLIP = 0.75
_FOR_AN_ESTIMATOR = "With your own estimator, write it for `calibrated()` and your rate for 1.0."


def estimator_first(link: str) -> str:
    """Return the advice to replace `spsa()` by a chain that ends in `link`."""
    chain = f"optax.chain(estimate_gradient(calibrated()), {link})"
    return f"Put the estimator first: `{chain}`. {_FOR_AN_ESTIMATOR}"


def grads_from(call: str, optimizer: str) -> str:
    """Return the advice to replace `spsa()` by a call of `value_and_grad` and an optimizer."""
    return (
        f"Get `grads` from `spsa_jax.{call}`, and pass them to `{optimizer}`. {_FOR_AN_ESTIMATOR}"
    )


def bind_loss(value_fn: Any, params: PyTree, keywords: dict[str, Any]) -> Loss:
    """Return `value_fn` as a function of the parameters, given those `keywords` that it takes."""
    if value_fn is None:
        raise TypeError(
            "`update` needs the loss: `tx.update(None, opt_state, params, value_fn=loss)`. Where "
            "keywords are not passed on, as in `TrainState.apply_gradients` and `optax.lookahead`, "
            "`spsa` cannot be the optimizer. "
            + grads_from("value_and_grad(loss, calibrated())", "optax.sgd(1.0)")
        )
    _checks.function("value_fn", value_fn)
    if not jax.tree.leaves(params):
        raise ValueError(
            "`update` needs the parameters: `tx.update(None, opt_state, params, value_fn=loss)`."
        )
    named, others = _split_keywords(value_fn, _nnx.with_variables(keywords))

    def loss(point: PyTree) -> Any:
        try:
            return value_fn(point, **named, **others)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            if any(repr(name) in str(error) for name in others):
                error.add_note(
                    f"`value_fn` takes `**kwargs`, so `update` passed {sorted(others)} on to it. "
                    "To leave some out, name the ones that it takes."
                )
            elif isinstance(point, jax.Array) and point.ndim == 1:
                error.add_note(
                    "`value_fn` was given one flat array. Did `optax.flatten` make it? "
                    + estimator_first("optax.flatten(optax.sgd(1.0))")
                )
            raise

    return loss


def value_and_aux(output: Any, has_aux: bool) -> tuple[Any, Any]:
    """Return what a loss returned as a value and what stands beside it, which may be None."""
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError("With `has_aux=True`, `loss` must return a pair (value, aux).")
    if is_pair and not has_aux:
        raise TypeError(
            "The loss must return one real number; got a pair. If that is `(value, aux)`, return "
            "the value alone, or keep `aux` as follows. "
            + grads_from("value_and_grad(loss, calibrated(), has_aux=True)", "optax.sgd(1.0)")
        )
    return output if has_aux else (output, None)


def _split_keywords(
    function: Callable[..., Any], keywords: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keywords that a loss names, and the others if it takes `**kwargs`."""
    try:
        _, *parameters = signature(function).parameters.values()
    except ValueError:  # no signature, or no argument
        return {}, {}
    by_kind = collections.defaultdict(list)
    for parameter in parameters:
        by_kind[parameter.kind].append(parameter.name)
    names = by_kind[Parameter.POSITIONAL_OR_KEYWORD] + by_kind[Parameter.KEYWORD_ONLY]
    named = {name: keywords[name] for name in names if name in keywords}
    others = {name: keywords[name] for name in keywords if name not in {*names, *_OF_OPTAX}}
    unfilled = [name for name in names if name not in named]
    for name in others:
        if name in by_kind[Parameter.POSITIONAL_ONLY]:
            raise TypeError(f"`value_fn` takes `{name}` by position only, so it cannot be passed.")
        for meant in difflib.get_close_matches(name, unfilled, n=1, cutoff=_SLIP):
            _checks.warn(f"`update` got `{name}`, which `value_fn` does not name. Is it `{meant}`?")
    return named, others if by_kind[Parameter.VAR_KEYWORD] else {}
