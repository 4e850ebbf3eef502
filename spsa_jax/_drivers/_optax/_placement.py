"""Warn of optax parts that undo or mislead an optimizer which ignores the incoming gradients.

optax tells a transformation nothing of its surroundings. Only the frames that call it show them.
"""

from __future__ import annotations

import inspect
import itertools
import traceback
import warnings
from types import FrameType

import optax

from spsa_jax._drivers._optax._loss import estimator_first

_AFTER_A_LINK = (
    "SPSA ignores the incoming gradients, so the links before it in the chain have no effect. "
    + estimator_first("optax.chain(link, optax.sgd(1.0))")
)
_IN_MULTI_STEPS = (
    "`optax.MultiSteps` around SPSA throws away the evaluations of all but every k-th step. "
    + estimator_first("optax.MultiSteps(optax.sgd(1.0), k)")
)
_IN_FLATTEN = (
    "`optax.flatten` around SPSA gives the loss one flat array in place of the parameters. "
    + estimator_first("optax.flatten(optax.sgd(1.0))")
)

_CHAIN = optax.chain(optax.identity()).init.__code__
_NAMED_CHAIN = optax.named_chain(("link", optax.identity())).init.__code__
_MULTI_STEPS = optax.MultiSteps.init.__code__
_FLATTEN = optax.flatten(optax.identity()).init.__code__


def warn_if_misplaced() -> None:
    """Warn, at the user's own line, of the optax parts whose `init` has called ours.

    The search ends at the first other caller, which may have a use for the incoming gradients.
    """
    stack = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    frames = list(itertools.takewhile(_is_of_a_library, stack))
    for callee, caller in itertools.pairwise(frames):
        mistake = _mistake(caller, callee)
        if mistake is not None:
            warnings.warn(mistake, stacklevel=len(frames) + 1)


def _is_of_a_library(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").startswith(("optax.", "spsa_jax."))


def _mistake(caller: FrameType, callee: FrameType) -> str | None:
    """Return the warning that a frame calls for. If optax renames its variables, there is none."""
    if caller.f_code is _MULTI_STEPS:
        return _IN_MULTI_STEPS
    if caller.f_code is _FLATTEN:
        return _IN_FLATTEN
    if caller.f_code is _NAMED_CHAIN and caller.f_locals.get("states"):
        return _AFTER_A_LINK
    if caller.f_code is _CHAIN:
        # The callee is the generator that runs through the links.
        _, *later = caller.f_locals.get("init_fns", [None])
        return _AFTER_A_LINK if callee.f_locals.get("fn") in later else None
    return None
