"""Keep the leaves that the loss does not read from moving, and from affecting those that it does.

`init` does not know the loss, so whatever a state holds for each leaf, it holds for these too.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from spsa_jax._core._method import Solver
from spsa_jax._drivers._optax import _params
from spsa_jax._drivers._optax._defaults import default_estimator, is_default
from spsa_jax._drivers._optax._rounding import Watch
from spsa_jax._methods._limited import LimitedDescent, PlainDescent
from spsa_jax._paper._descent import Descent, Estimation
from spsa_jax._paper._gains import DistanceGain
from spsa_jax._paper._optimizer import OptaxOptimizer
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _inputs
from spsa_jax._xla._bundle import Bundle
from spsa_jax._xla._factored import Perturbed


class View:
    """A step's parameters as its method sees them.

    The default estimator gets the read leaves alone, as if a mask had chosen them. Any other gets
    zeros for the rest. A method that is no estimator may have stored the whole tree, and gets that.

    Attributes:
      solver: The method, with the same layout of its state.
    """

    def __init__(self, solver: Solver, trained: PyTree, is_read: list[bool]) -> None:
        self._trained = trained
        self._is_read = is_read
        read = _params.only(trained, is_read)
        keeps_precision = _tree.working_dtype(read) == _tree.working_dtype(trained)
        self._hides = isinstance(solver, Estimation) and not all(is_read)
        self._drops = self._hides and is_default(solver) and keeps_precision
        self.solver = self._adapted(solver) if self._hides else solver
        seen = read if self._drops else trained
        # To the default methods the tree means nothing, so its small leaves can be one vector.
        self._bundle = Bundle(seen, _tree.small_groups(seen) if is_default(solver) else [])

    def pack(self, tree: PyTree) -> PyTree:
        """Return what the method sees of a tree like the trained one."""
        if self._drops:
            return self._bundle.pack(_params.only(tree, self._is_read))
        return self._bundle.pack(self.zeroed(tree) if self._hides else tree)

    def unpack(self, packed: PyTree) -> PyTree:
        """Undo `pack`. The leaves that it hid come back unchanged, in working precision."""
        tree = self._bundle.unpack(packed)
        if not self._hides:
            return tree
        leaves = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Perturbed))
        read = leaves if self._drops else _tree.partition(self._is_read, leaves)[0]
        originals, structure = jax.tree.flatten(_tree.widen(self._trained))
        _, unread = _tree.partition(self._is_read, originals)
        return jax.tree.unflatten(structure, _tree.combine(self._is_read, read, unread))

    def zeroed(self, tree: PyTree) -> PyTree:
        """Return a tree like the trained one, with zeros for the leaves that are not read."""
        leaves, structure = jax.tree.flatten(tree)
        pairs = zip(leaves, self._is_read, strict=True)
        kept = [leaf if is_read else jnp.zeros_like(leaf) for leaf, is_read in pairs]
        return jax.tree.unflatten(structure, kept)

    def excused(self, watch: Watch | None) -> Watch | None:
        """Return a watch for which a leaf that is not read has not stalled."""
        if watch is None or all(self._is_read):
            return watch
        is_watched = [Watch.of(leaf) is not None for leaf in jax.tree.leaves(self._trained)]
        is_read, _ = _tree.partition(is_watched, self._is_read)
        return watch._replace(unchanged=jnp.where(jnp.array(is_read), watch.unchanged, 0))

    def _adapted(self, solver: Any) -> Solver:
        """Return an estimation whose gain and optimizer follow the read leaves alone."""
        estimator = solver.estimator
        if is_default(solver):
            read = _params.only(self._trained, self._is_read)
            estimator = default_estimator(read)
            if isinstance(solver, LimitedDescent):
                solver = dataclasses.replace(solver, size=_tree.size(read))
        elif isinstance(estimator.gain, DistanceGain):
            center = _inputs.spread_over("center", estimator.gain.center, self._trained)
            gain = dataclasses.replace(estimator.gain, center=self.zeroed(center))
            estimator = dataclasses.replace(estimator, gain=gain)
        solver = dataclasses.replace(solver, estimator=estimator)
        if isinstance(solver, Descent) and not isinstance(solver, PlainDescent):
            return dataclasses.replace(solver, optimizer=self._as_under_grad(solver.optimizer))
        return solver

    def _as_under_grad(self, optimizer: Any) -> OptaxOptimizer:
        """Give an optimizer the true parameters, and a zero gradient for those not read."""
        inner = optax.with_extra_args_support(optimizer.transformation)

        def update(estimate: PyTree, state: PyTree, params: PyTree = None, **extra: Any) -> Any:
            actual = self.unpack(params)
            updates, state = inner.update(self.zeroed(estimate), state, actual, **extra)
            return self.zeroed(updates), state

        return OptaxOptimizer(optax.GradientTransformationExtraArgs(inner.init, update))
