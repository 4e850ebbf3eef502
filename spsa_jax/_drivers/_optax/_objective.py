"""The loss of one step, as a function of the trained leaves. Within a trace it runs only once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax

from spsa_jax._core import _step
from spsa_jax._core._step import Evaluator
from spsa_jax._drivers._optax import _params, _reads
from spsa_jax._drivers._optax._loss import Loss, value_and_aux
from spsa_jax._drivers._optax._shared import SharedState
from spsa_jax._evaluators._at_once import AtOnce, suits_a_batch
from spsa_jax._evaluators._in_turn import InTurn
from spsa_jax._tracing._jaxpr import Trace
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks
from spsa_jax._xla import _factored

_READS_NOTHING = (
    "The value of the loss depends on no trained leaf of its first argument, so there is nothing "
    "to learn. If it closes over the model, compute it from the argument instead, as in "
    "`lambda p: loss(nnx.merge(graph, p, rest))` or `lambda p: loss(eqx.combine(p, static))`. A "
    "leaf is not trained if `mask` leaves it out."
)


class Objective:
    """Maps a point like `trained`, of which leaves may be `Perturbed`, to a value and extras.

    Attributes:
      is_read: For each leaf of `trained`, whether the value depends on it. The others reach the
        loss as they are in `trained`. All count as read unless the loss was traced.
    """

    def __init__(
        self, loss: Loss, params: PyTree, trained: PyTree, has_aux: bool, is_traced: bool
    ) -> None:
        self._params = params
        self._trained = trained
        self._has_aux = has_aux
        self._shared = SharedState(loss, params)
        self._leaves = jax.tree.leaves(trained)
        self._structure: Any = jax.tree.structure(trained)
        self._function: Callable[[list[Any]], Any] = self._call_loss
        self.is_read = [True] * len(self._leaves)
        if is_traced or _checks.is_within_trace():
            try:
                self._function = Trace(self._call_loss, self._leaves)
            except Exception as error:
                # A loss may refuse a trace of its own with any error. It is then called at each
                # point, where a real fault shows again.
                if error is not self._shared.failure:
                    raise
        if isinstance(self._function, Trace):
            self.is_read = _read_by_value(self._function)
            if not any(self.is_read):
                # Then `stop_gradient` only says that the loss has no gradient.
                self.is_read = _read_by_value(self._function, stops=[False] * len(self._leaves))
            if not _tree.size(_params.only(trained, self.is_read)):
                raise ValueError(_READS_NOTHING)

    @property
    def jaxpr(self) -> Any:
        """The loss as a function of the trained leaves, or None if it was not traced."""
        return self._function.closed.jaxpr if isinstance(self._function, Trace) else None

    def evaluator(self, points: int, points_at_once: int | None) -> Evaluator:
        """Return the way to evaluate a step of so many points."""
        if points_at_once is None:
            points_at_once = points if points > 1 and suits_a_batch(self.jaxpr, points) else 1
        if min(points, points_at_once) > 1:
            return AtOnce(points_at_once)
        has_extras = not isinstance(self._function, Trace) or any(self._function.is_traced[1:])
        return InTurn(has_extras, _tree.working_dtype(self._leaves))

    def __call__(self, point: PyTree) -> tuple[jax.Array, PyTree]:
        pairs = zip(self.is_read, self._structure.flatten_up_to(point), self._leaves, strict=True)
        leaves = [probe if is_read else leaf for is_read, probe, leaf in pairs]
        return _factored.call(self._function, leaves)

    def commit(self, extras: PyTree) -> Any:
        """Change the model's state as the call with these extras did, and return its aux."""
        aux, changes = extras
        self._shared.apply(changes, _params.only(self._trained, self.is_read))
        return aux

    def _call_loss(self, leaves: list[jax.Array]) -> tuple[jax.Array, PyTree]:
        point = _params.with_trained(self._params, self._structure.unflatten(leaves))
        output, changes = self._shared(point)
        value, aux = value_and_aux(output, self._has_aux)
        return _step.as_scalar(value, _tree.working_dtype(leaves)), (aux, changes)


def _read_by_value(trace: Trace, stops: list[bool] | None = None) -> list[bool]:
    """Tell which leaves the first output depends on. If it is a constant, the jaxpr lacks it."""
    wanted, _ = _tree.partition(trace.is_traced, [i == 0 for i in range(len(trace.is_traced))])
    return _reads.inputs_read(trace.closed, wanted, stops)
