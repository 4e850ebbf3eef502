"""What JAX forgets about the user's parameters: the order of keys, labels and array types."""

from __future__ import annotations

import dataclasses
import json
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from spsa_jax._trees._types import PyTree


def is_pandas(item: Any) -> bool:
    """Tell whether `item` is a Series or a DataFrame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(item, pandas.Series | pandas.DataFrame)


def _is_xarray(item: Any) -> bool:
    return type(item).__name__ == "DataArray" and hasattr(item, "coords")


def _is_subclass(item: Any) -> bool:
    return isinstance(item, np.ndarray) and type(item) is not np.ndarray


def _is_special(leaf: Any) -> bool:
    return _is_subclass(leaf) or is_pandas(leaf) or _is_xarray(leaf)


def _split(tree: PyTree) -> tuple[list[PyTree], Any]:
    """Return a container's children, and the structure that joins them."""
    return jax.tree.flatten(tree, is_leaf=lambda item: item is not tree)


def _is_container(tree: PyTree) -> bool:
    return tree is not None and not jax.tree_util.all_leaves([tree])


def in_order(tree: PyTree, like: PyTree) -> PyTree:
    """Return `tree` with the keys of each mapping in the order that `like` has."""
    if not _is_container(tree) or jax.tree_util.all_leaves([like]):
        return tree
    children, structure = _split(tree)
    examples, _ = _split(like)
    joined = structure.unflatten(map(in_order, children, examples))
    if not isinstance(like, Mapping) or list(joined) == list(like):
        return joined
    items = {name: joined[name] for name in like}
    factory = [like.default_factory] if hasattr(like, "default_factory") else []
    return type(like)(*factory, items)  # type: ignore[call-arg]


def _is_sorted(tree: PyTree) -> bool:
    if not _is_container(tree):
        return True
    children, structure = _split(tree)
    in_place = not isinstance(tree, Mapping) or list(structure.unflatten(children)) == list(tree)
    return in_place and all(map(_is_sorted, children))


def _as_example(array: np.ndarray, example: Any) -> Any:
    """Return an array with the labels or the type of `example`."""
    if not _is_special(example) or np.shape(array) != example.shape:
        return array
    if _is_xarray(example):
        return example.copy(data=array)
    if is_pandas(example):
        name = {"name": example.name} if example.ndim == 1 else {}
        return type(example)(array, *(axis.copy() for axis in example.axes), **name)
    # Like `example` in every attribute, such as a unit or `requires_grad`.
    result = np.empty_like(example, array.dtype)
    result.view(np.ndarray)[...] = array
    return result


@dataclasses.dataclass(frozen=True, eq=False)
class Template:
    """How the user wrote `x0`.

    Attributes:
      example: The containers as they were written. The leaves are 0, or one with labels or a type.
      is_plain: Whether JAX gives such a tree back as it is.
    """

    example: PyTree
    is_plain: bool

    @classmethod
    def of(cls, x0: PyTree) -> Template:
        """Return the template of a pytree whose lists of numbers are arrays already."""
        example = in_order(jax.tree.map(lambda x: x.copy() if _is_special(x) else 0, x0), x0)
        special = any(map(_is_special, jax.tree.leaves(example)))
        return cls(example, not special and _is_sorted(example))

    def __hash__(self) -> int:
        return hash(self.is_plain)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self._summary() == other._summary()

    def _summary(self) -> Any:
        return None if self.is_plain else (encode(self.example), self.labels())

    def ordered(self, tree: PyTree) -> PyTree:
        """Give a tree the user's order of keys. Its leaves may be tracers."""
        return tree if self.is_plain else in_order(tree, self.example)

    def restored(self, tree: PyTree) -> PyTree:
        """Give a tree of NumPy arrays the user's order of keys, labels and array types."""
        if self.is_plain:
            return tree
        return in_order(jax.tree.map(_as_example, tree, self.example), self.example)

    def aligned(self, name: str, value: PyTree) -> PyTree:
        """Put the labelled entries of `value`, a prefix of the parameters, in their order."""

        def align(value: PyTree, example: PyTree) -> PyTree:
            if is_pandas(example) and (is_pandas(value) or isinstance(value, Mapping)):
                return _by_label(name, value, example)
            if _is_xarray(example) and _is_xarray(value):
                return np.asarray(value.broadcast_like(example).sel(example.indexes))
            children, structure = _split(value)
            examples, wanted = _split(example)
            if structure != wanted or jax.tree_util.all_leaves([value]):
                return value
            return structure.unflatten(map(align, children, examples))

        return value if self.is_plain else align(value, self.example)

    def labels(self) -> list[str]:
        """Return the labels of each leaf that has some, as text."""
        return [str(axis.tolist()) for x in jax.tree.leaves(self.example) for axis in _axes(x)]


def _axes(leaf: Any) -> list[Any]:
    """Return the labelled axes of a leaf."""
    if is_pandas(leaf):
        return leaf.axes
    return list(leaf.indexes.values()) if _is_xarray(leaf) else []


def _by_label(name: str, value: Any, example: Any) -> np.ndarray:
    value = value if is_pandas(value) else type(example)(value, dtype=object)
    if value.ndim != example.ndim:
        raise ValueError(f"`{name}` must be a {type(example).__name__} where `x0` has one.")
    if all(ours.equals(theirs) for ours, theirs in zip(example.axes, value.axes, strict=True)):
        return value.to_numpy()
    for ours, theirs in zip(example.axes, value.axes, strict=True):
        unmatched = set(ours) ^ set(theirs)
        repeated = set(theirs[theirs.duplicated()])
        if odd := unmatched or repeated:
            raise ValueError(
                f"`{name}` is matched to `x0` by label, and must have each of its labels once; "
                f"they differ in {sorted(map(str, odd))}."
            )
    return value.reindex_like(example).to_numpy()


def encode(example: PyTree) -> Any:
    """Return an example as JSON. What that cannot hold is "other", with its type's name."""
    kind = type(example)
    if example is None:
        return None
    if kind is int:
        return "array"
    if kind is dict and all(type(name) in (str, int) for name in example):
        return {"dict": [[name, encode(child)] for name, child in example.items()]}
    if kind in (list, tuple):
        return {kind.__name__: [encode(child) for child in example]}
    code: Any = None
    if is_pandas(example) and kind.__module__.startswith("pandas"):
        axes = [[axis.tolist(), list(axis.names)] for axis in example.axes]
        code = {"pandas": [axes, example.name if example.ndim == 1 else None]}
    elif _is_subclass(example):
        where = [kind.__module__, kind.__qualname__]
        code = {"subclass": [*where, example.shape, getattr(example, "__dict__", {})]}
    try:
        return json.loads(json.dumps(code)) or {"other": kind.__name__}
    except TypeError:
        return {"other": kind.__name__}


def decode(code: Any) -> PyTree:
    """Undo `encode`, or raise a `LookupError` that names the type that cannot be rebuilt."""
    if not isinstance(code, dict):
        return None if code is None else np.zeros(())
    ((kind, parts),) = code.items()
    if kind == "dict":
        return {name: decode(child) for name, child in parts}
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(map(decode, parts))
    if kind == "pandas":
        return _decode_pandas(*parts)
    if kind == "other":
        raise LookupError(parts)
    # Only a class that is loaded already: reading a file never imports what it names.
    module, name, shape, attributes = parts
    found = vars(sys.modules.get(module, sys)).get(name)
    if not (isinstance(found, type) and issubclass(found, np.ndarray)):
        raise LookupError(name)
    example = np.zeros(shape).view(found)
    getattr(example, "__dict__", {}).update(attributes)
    return example


def _decode_pandas(axes: list[Any], name: Any) -> Any:
    import pandas

    def index(labels: list[Any], names: list[Any]) -> Any:
        return pandas.Index([tuple(x) if type(x) is list else x for x in labels]).set_names(names)

    rows, *columns = (index(*axis) for axis in axes)
    return pandas.DataFrame(0.0, rows, *columns) if columns else pandas.Series(0.0, rows, name=name)
