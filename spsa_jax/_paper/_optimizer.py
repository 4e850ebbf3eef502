"""Any optax optimizer, as the step of `descent`."""

from __future__ import annotations

from typing import Any

import jax
import optax

from spsa_jax._tracing._user_code import StagedCode, UserCode
from spsa_jax._trees import _tree
from spsa_jax._trees._packed import Packed
from spsa_jax._trees._types import PyTree, node, static
from spsa_jax._xla import _leafwise, _sharding


def with_hyperparams(state: PyTree, fresh: PyTree) -> PyTree:
    """Renew the numbers that `optax.inject_hyperparams` keeps in an optimizer's state."""
    kinds = (optax.InjectHyperparamsState, optax.InjectStatefulHyperparamsState)

    def renew(old: Any, new: Any) -> Any:
        if not isinstance(old, kinds):
            return old
        inner = with_hyperparams(old.inner_state, new.inner_state)
        return old._replace(hyperparams=new.hyperparams, inner_state=inner)

    return jax.tree.map(renew, state, fresh, is_leaf=lambda item: isinstance(item, kinds))


@node
class OptaxOptimizer(UserCode):
    """An optax optimizer whose state is plain arrays of fixed dtypes, as loops and files need."""

    transformation: optax.GradientTransformation = static()

    def init(self, params: PyTree) -> PyTree:
        state = _tree.without_keys(self.transformation.init(params))
        return _tree.cast_like(state, state)

    def update(self, estimate: PyTree, state: PyTree, params: PyTree, value: jax.Array) -> Any:
        transformation = optax.with_extra_args_support(self.transformation)
        given = _tree.with_keys(state, lambda: transformation.init(params))
        try:
            updates, new_state = transformation.update(estimate, given, params, value=value)
        except TypeError as error:
            if "value_fn" not in str(error):
                raise
            raise TypeError(
                "`optimizer` wants to evaluate the objective itself, as a line search does. "
                "`descent` supplies only estimates: drop the line search and set a learning rate."
            ) from error
        new_state = _tree.cast_like(_tree.without_keys(new_state), state)
        return _tree.cast_like(updates, params), new_state

    def staged(self, params: PyTree) -> StagedCode:
        role = "the optimizer or a schedule"
        value = jax.ShapeDtypeStruct((), _tree.working_dtype(params))
        init = self.stage(role, self.init, params)
        update = self.stage(role, self.update, params, init.output_shapes(), params, value)
        return StagedCode.of(init=init, update=update)


def ignores_leaves(optimizer: OptaxOptimizer, params: PyTree, packed: Packed) -> bool:
    """Tell whether an optimizer does the same to each number, in a tree or in one vector."""

    def terms(like: PyTree) -> list[Any] | None:
        found = [_leafwise.terms(function, like) for function in optimizer.staged(like).functions]
        return None if any(x is _leafwise.MIXES for x in found) else found

    if (of_tree := terms(params)) is None:
        return False
    try:
        return terms(packed) == of_tree
    except (AttributeError, LookupError, TypeError, ValueError):  # as a mask for the tree raises
        return False


def only_scales(optimizer: StagedCode, params: PyTree) -> bool:
    """Tell whether an update is one number times the estimate, as that of `optax.sgd` is."""
    terms = _leafwise.terms(optimizer.update, params)
    if terms is _leafwise.MIXES:
        return False
    updates, state = terms
    is_state_small = not any(term.reads for term in jax.tree.leaves(state, _leafwise.is_term))
    return is_state_small and updates.is_multiple and updates.reads == {_leafwise.FIRST}


def factor_of(
    optimizer: OptaxOptimizer | StagedCode, state: PyTree, params: PyTree, value: jax.Array
) -> tuple[jax.Array, PyTree]:
    """Return that number, and the next state."""
    updates, state = optimizer.update(optax.tree.ones_like(params), state, params, value)
    smallest = min((x for x in jax.tree.leaves(updates) if x.size), key=lambda x: x.size)
    return _sharding.whole(lambda x: x[(0,) * x.ndim], smallest), state
