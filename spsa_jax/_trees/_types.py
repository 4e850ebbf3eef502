"""Type aliases, and frozen dataclasses that are pytrees."""

from __future__ import annotations

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

PyTree = Any
Scalar = float | jax.Array
# The name of the public function that made a part of a method, and its arguments.
Call = tuple[str, dict[str, Any]]

_T = TypeVar("_T")


def static(**kwargs: Any) -> Any:
    """Declare a field that is part of a pytree's structure, so that changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def node(cls: type[_T]) -> type[_T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
