"""Turn Python functions into pytrees that are known by what they compute.

`jax.jit` knows a function by its identity. So every new lambda compiles again, and a function
whose globals have changed does not. A `Staged` function is traced afresh and known by its
operations, and the numbers it closed over are its leaves. Those may be tracers, so `jax.grad` and
`jax.vmap` pass through as well.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import sys
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from spsa_jax._tracing import _fingerprint, _jaxpr, _products, _reach
from spsa_jax._trees import _tree
from spsa_jax._trees._template import in_order
from spsa_jax._trees._types import PyTree, node, static

# Callbacks with these values of `vmap_method` take one point at a time.
_UNBATCHED = (None, "sequential", "sequential_unrolled")
_CALLBACKS = ("pure_callback", "io_callback", "debug_callback", "debug_print")
# Arrays of more bytes than this count as data, and so do more objects than this.
_DATA_BYTES = 2**16
_DATA_OBJECTS = 1000


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr without its constants, and the structures of its arguments and its result."""

    digest: int
    key: Hashable = dataclasses.field(hash=False, repr=False)
    inputs: Any = dataclasses.field(hash=False, repr=False)
    output: Any = dataclasses.field(hash=False, repr=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)

    @functools.cached_property
    def operations(self) -> list[JaxprEqn]:
        """Every operation, those in nested calls and loops too."""
        return list(_jaxpr.equations(self.jaxpr))

    def callbacks(self) -> list[Any]:
        """Return the operations that call Python."""
        return [e for e in self.operations if e.primitive.name in _CALLBACKS]

    def python_functions(self) -> list[Any]:
        """Return the Python functions whose results it uses."""
        calls = (e for e in self.callbacks() if e.outvars)
        return [_fingerprint.python_function(call.params["callback"]) for call in calls]

    def takes_one_point(self) -> bool:
        """Tell whether to call it point by point: `jax.vmap` would too, or would refuse it."""
        return takes_one_point(self.jaxpr)

    def sees_batches(self) -> bool:
        """Tell whether under `jax.vmap` some code of the user's gets the batch as a whole."""
        return any(
            e.params.get("vmap_method") not in _UNBATCHED or e.primitive.name == "custom_vmap_call"
            for e in self.operations
        )

    @functools.cached_property
    def for_batches(self) -> Any:
        """The jaxpr, with products that `jax.vmap` leaves as exact as they are."""
        equations = _products.marked(self.jaxpr.eqns)
        return types.SimpleNamespace(**vars(self.jaxpr) | {"eqns": equations})

    @functools.cached_property
    def holds_data(self) -> bool:
        """Whether to keep the program is to keep data alive, in inner functions or callbacks."""
        constants = [array for e in self.jaxpr.eqns for array in _jaxpr.inner_constants(e)]
        callbacks = [e.params.get("callback") for e in self.callbacks()]
        return _is_data(constants + list(map(_fingerprint.python_function, callbacks)))


def takes_one_point(jaxpr: Any) -> bool:
    """Tell whether `jax.vmap` would call some of a jaxpr point by point, or would refuse it."""
    callbacks = (e for e in _jaxpr.equations(jaxpr) if e.primitive.name in _CALLBACKS)
    if any(e.params.get("vmap_method") in _UNBATCHED for e in callbacks):
        return True
    try:
        _trace(jaxpr, batched=True, perform=_bind_for_batch)
    except _UnbatchableError:
        return True
    return False


class _UnbatchableError(Exception):
    """An operation cannot be performed under `jax.vmap`."""


def _bind_for_batch(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    try:
        return _jaxpr.bind(equation, inputs)
    except Exception as error:  # A batching rule may be the user's, and raises what it likes.
        raise _UnbatchableError from error


def _is_data(items: list[Any]) -> bool:
    size = 0
    for count, part in enumerate(_reach.reach(_reach.Part(items, "items"))):
        if _reach.is_value(part.item):
            size += part.item.nbytes if hasattr(part.item, "nbytes") else sys.getsizeof(part.item)
        if size > _DATA_BYTES or count > _DATA_OBJECTS:
            return True
    return False


def _abstract(variables: Any, *batch: int) -> list[jax.ShapeDtypeStruct]:
    """Return arguments with which to trace again in place of a jaxpr's variables."""
    avals = [variable.aval for variable in variables]
    return [jax.ShapeDtypeStruct((*batch, *a.shape), a.dtype, weak_type=a.weak_type) for a in avals]


def _trace(
    jaxpr: Any, batched: bool, keep_unused: bool = False, perform: _jaxpr.Bind = _jaxpr.bind
) -> Any:
    """Trace a jaxpr again, with its constants as arguments, for one point or for a batch."""

    def program(constants: list[Any], arguments: list[Any]) -> list[Any]:
        outputs = _jaxpr.interpret(jaxpr, constants + arguments, perform)
        # Returned, no input is dropped. `keep_unused` does that too, but leaks in JAX 0.12.
        return outputs if keep_unused else outputs + constants + arguments

    function = jax.vmap(program, (None, 0)) if batched else program
    arguments = _abstract(jaxpr.invars, 2) if batched else _abstract(jaxpr.invars)
    return jax.jit(function, keep_unused=keep_unused).trace(_abstract(jaxpr.constvars), arguments)


def lowered_text(jaxpr: Any, batched: bool = False, keep_unused: bool = False) -> str:
    """Return a jaxpr as StableHLO, which holds no Python object."""
    text = _trace(jaxpr, batched, keep_unused).lower(lowering_platforms=("cpu",)).as_text()
    # Without the unused operations, the text does not say which of two callbacks is used.
    return text if keep_unused else f"{text}// {_fingerprint.wiring(jaxpr)}"


def _lowered_key(jaxpr: Any) -> Hashable:
    """Return a key for a jaxpr that holds Python code, by letting that code run."""
    operations = list(_jaxpr.equations(jaxpr))
    try:
        text = lowered_text(jaxpr)
        if any(equation.primitive.name == "custom_vmap_call" for equation in operations):
            text += lowered_text(jaxpr, batched=True)
            operations += _jaxpr.equations(_trace(jaxpr, batched=True).jaxpr)
    except Exception:  # as for an operation that only a GPU has
        return object()
    callbacks = [e.params["callback"] for e in operations if "callback" in e.params]
    shows_callbacks = any(equation.primitive.name in _CALLBACKS for equation in operations)
    if "python_cpu_callback" in text and not shows_callbacks:
        return object()  # A lowering rule made callbacks of its own.
    return text, *map(_fingerprint.Callback, callbacks)


@node
class Staged:
    """A traced function. It accepts only the shapes and dtypes it was traced for.

    `role` is how a message names a function within a method.
    """

    program: Program = static()
    constants: list[Any]
    literals: list[Any] | None
    role: str = static(default="")

    def __call__(self, *args: Any) -> Any:
        return self._evaluate(self.program.for_batches, _jaxpr.bind, *args)

    def with_data_as_leaves(self) -> Staged:
        """Return an equivalent that has the data of the jitted functions it calls as leaves.

        Left inside, the data would be compiled into the program, and live as long as that does.
        """
        if self.literals is not None or not self.program.holds_data:
            return self
        shapes = _abstract(self.program.jaxpr.invars)
        inlined = functools.partial(
            self._evaluate, self.program.jaxpr, _inline_calls_with_constants
        )
        return stage(inlined, *self.program.inputs.unflatten(shapes), role=self.role)

    def _evaluate(self, jaxpr: Any, perform: _jaxpr.Bind, *args: Any) -> Any:
        constants = _tree.with_keys(self.constants, lambda: [v.aval for v in jaxpr.constvars])
        inputs = [*constants, *jax.tree.leaves(args)]
        if self.literals is None:
            outputs = _jaxpr.interpret(jaxpr, inputs, perform)
        else:
            literals = iter(self.literals)
            outputs = _jaxpr.interpret(jaxpr, inputs, perform, lambda _: next(literals))
        return jax.tree.unflatten(self.program.output, outputs)

    def reads_last_argument(self) -> bool:
        """Tell whether any operation or result uses the last leaf of the arguments."""
        jaxpr = self.program.jaxpr
        return any(atom is jaxpr.invars[-1] for atom in _jaxpr.operands(jaxpr))

    def input_shapes(self) -> PyTree:
        """Return the shape and dtype of each argument."""
        return _shapes(self.program.inputs, self.program.jaxpr.invars)

    def output_shapes(self) -> PyTree:
        """Return the shape and dtype of each output."""
        return _shapes(self.program.output, self.program.jaxpr.outvars)


def _inline_calls_with_constants(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    if equation.primitive.name != "jit" or not list(_jaxpr.inner_constants(equation)):
        return _jaxpr.bind(equation, inputs)
    inner = equation.params["jaxpr"]
    return _jaxpr.interpret(inner.jaxpr, [*inner.consts, *inputs], _inline_calls_with_constants)


def _shapes(structure: Any, atoms: Any) -> PyTree:
    return structure.unflatten(jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) for a in atoms)


def stage(
    function: Callable[..., Any], *args: Any, lift_literals: bool = False, role: str = ""
) -> Staged:
    """Trace `function` on arguments shaped like `args`.

    Arrays that it closes over always become leaves. With `lift_literals`, Python numbers do too:
    right for a learning rate, wrong for an objective, whose constants the compiler can exploit.
    """
    # The wrapper keeps JAX's own cache, which would miss a changed global, out of the way.
    trace = jax.make_jaxpr(lambda *given: function(*in_order(given, args)), return_shape=True)
    closed, shapes = trace(*args)
    if any(map(_is_reference, closed.consts)):
        reading = _with_copies_of_references(closed, jax.tree.structure(shapes))
        return stage(reading, *args, lift_literals=lift_literals, role=role)
    # Newer jaxprs hold their constants, which may be tracers and must stay out of any cache.
    fields = ("constvars", "invars", "eqns", "outvars")
    jaxpr: Any = types.SimpleNamespace(**{name: getattr(closed.jaxpr, name) for name in fields})
    try:
        key = _fingerprint.outline(jaxpr, with_literals=not lift_literals)
    except _fingerprint.Opaque:
        key = _lowered_key(jaxpr)
    program = Program(hash(key), key, jax.tree.structure(args), jax.tree.structure(shapes), jaxpr)
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
    literals = None
    if lift_literals:
        atoms: list[Any] = [atom for atom in _jaxpr.operands(jaxpr) if isinstance(atom, Literal)]
        literals = [np.asarray(atom.val, atom.aval.dtype) for atom in atoms]
    return Staged(program, _tree.without_keys(constants), literals, role)


def _is_reference(item: Any) -> bool:
    return isinstance(jax.typeof(item), jax.ref.AbstractRef)


def _with_copies_of_references(closed: Any, output: Any) -> Callable[..., Any]:
    """Return a jaxpr's function, which reads what the mutable arrays around it hold now."""
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in closed.effects):
        raise TypeError(
            "A traced function writes to a `jax.new_ref` that was made outside it, and the runs "
            "of a batch cannot share one. It may only read it. Take noise from `has_key=True`."
        )
    contents = [item[...] if _is_reference(item) else item for item in closed.consts]

    def function(*args: Any) -> Any:
        pairs = zip(closed.consts, contents, strict=True)
        constants = [jax.new_ref(x) if _is_reference(item) else x for item, x in pairs]
        return output.unflatten(_jaxpr.interpret(closed.jaxpr, constants + jax.tree.leaves(args)))

    return function


@contextlib.contextmanager
def tracing(name: str, remedy: str) -> Iterator[None]:
    """Explain the failure to trace a function that is not written in JAX."""
    try:
        yield
    except (TypeError, IndexError) as error:
        kinds = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
        if not isinstance(error, kinds) and "immutable" not in str(error):
            raise
        raise TypeError(f"JAX cannot trace `{name}` ({type(error).__name__}). {remedy}") from error


def functions_in(tree: PyTree) -> list[Staged]:
    """Return the staged functions within a pytree."""
    return _tree.parts_of_type(tree, Staged)


def derivative_rules(tree: PyTree) -> Hashable:
    """Return what else a cache must compare if the staged functions may be differentiated."""
    programs = [staged.program for staged in functions_in(tree)]
    return tuple(rule for p in programs for rule in _fingerprint.derivative_rules(p.jaxpr))
