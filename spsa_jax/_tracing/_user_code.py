"""The user's functions inside a method: an optimizer, a schedule, a sampler, a subclass's methods.

Each kind is a `UserCode`, which calls them and checks their results. An optax step calls it as it
is. A compiled loop first replaces it by its `StagedCode`, which has the same functions.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any

import numpy as np

from spsa_jax._tracing import _staging
from spsa_jax._tracing._staging import Staged
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree, node, static

# The role of a function whose trace holds code of ours, by which no checkpoint may know it.
KNOWN_BY_CODE = "a hook in `method`"


class Stageable(abc.ABC):
    """A part of a method that may hold Python functions."""

    @abc.abstractmethod
    def staged(self, params: PyTree) -> Any:
        """Return an equivalent for parameters shaped like `params`, with numbers as leaves."""


class UserCode(Stageable):
    """Some functions of the user's."""

    def stage(self, role: str, function: Callable[..., Any], *args: Any) -> Staged:
        """Trace one function, which messages will call `role`, on arguments like these."""
        return _staging.stage(function, *args, lift_literals=True, role=f"{role} in `method`")


@node
class StagedCode:
    """Staged functions, as attributes. Checkpoints rely on their order, which a dict would lose."""

    names: tuple[str, ...] = static()
    functions: tuple[Staged, ...]

    @classmethod
    def of(cls, **functions: Staged) -> StagedCode:
        """Return the code that has these functions."""
        return cls(tuple(functions), tuple(functions.values()))

    def __getattr__(self, name: str) -> Staged:
        names = vars(self).get("names", ())  # A copy is asked for attributes before it has any.
        if name not in names:
            raise AttributeError(name)
        return self.functions[names.index(name)]


@node
class StepFunction(UserCode):
    """One function of the step count, or of the parameters and the step count."""

    function: Callable[..., Any] = static()
    role: str = static()
    takes_params: bool = static(default=False)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def staged(self, params: PyTree) -> Staged:
        step = np.int32(0)
        args = (params, step) if self.takes_params else (step,)
        return self.stage(self.role, self.function, *args)


def stage_parts(part: PyTree, params: PyTree) -> PyTree:
    """Stage every function of the user's within an estimator or a method."""
    return _tree.map_parts(lambda code: code.staged(params), part, Stageable)
