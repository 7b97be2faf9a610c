"""Running a traced function with NumPy wherever its operands are known, which is partial evaluation.

XLA takes about as long to compile each small kernel as NumPy takes to run ten thousand operations, and it folds few
constants. So a function that is run rarely is not compiled at all, and one that is run often loses its constant parts
before XLA sees it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.backend import register_backend_cache

from ssmppl._src.core.compiler_options import RUN_RARELY
from ssmppl._src.core.programs import program
from ssmppl._src.core.progress import TRACING, counted_as
from ssmppl._src.core.runtime import current_precision, to_numpy
from ssmppl._src.core.scopes import COLLECTION_PAUSED, code_in_use
from ssmppl._src.language.graph import arithmetic
from ssmppl._src.language.graph.convert import ValuesOnly, program_of
from ssmppl._src.language.graph.ir import Branch, Constant, Loop, Op, Program, Site, Var
from ssmppl._src.language.graph.shortcuts import is_known, operand, shortcut
from ssmppl._src.language.graph.walker import Place, Walker
from ssmppl._src.language.syntax import extension

_LARGEST = 2**16
"""The most elements of a constant that is computed while tracing."""
_MOST_STEPS = 5000
"""The most operations of a function that NumPy runs."""
_FACTORISATIONS = ("cholesky", "lu", "qr", "triangular_solve")
"""XLA does not notice when one of these is repeated."""


class _Known(Walker[Any]):
    """Every value is a NumPy array."""

    def unbound(self, var: Var) -> Any:
        assert isinstance(var, Constant)
        return var.value

    def operation(self, op: Op, args: list[Any], place: Place) -> Sequence[Any]:
        return arithmetic.computed(op, args) or to_numpy(extension.apply(op.equation, args))

    def site(self, site: Site, args: list[Any], place: Place) -> Any:
        raise TypeError(f"{site} is outside a model.")

    def element(self, value: Any, index: int) -> Any:
        return value[index, ...]

    def loop(self, loop: Loop, args: list[Any], place: Place) -> Sequence[Any]:
        carry, stacked = self.unrolled(loop, args, place)
        outputs = zip(stacked, loop.outputs[loop.carried :], strict=True)
        return [*carry, *(np.array(parts, var.dtype).reshape(var.shape) for parts, var in outputs)]

    def branch(self, branch: Branch, index: Any, place: Place) -> Sequence[Any]:
        return self.run(branch.cases[int(index)], place.scope)


def _steps(body: Program) -> float:
    """How many operations NumPy would run. Infinite if it lacks one."""
    return sum(
        (1 if arithmetic.covers(node) else np.inf)
        if isinstance(node, Op)
        else max(getattr(node, "length", 1), 1) * max(map(_steps, node.bodies))
        for node in body.nodes
    )


class _Partial(_Known):
    """A value is a NumPy array if it is known, and is otherwise traced."""

    def __init__(self) -> None:
        self.done: dict[Any, tuple[Any, Sequence[Any]]] = {}
        """The operands and results of the operations so far. Holding the operands keeps their identities distinct."""

    def operation(self, op: Op, args: list[Any], place: Place) -> Sequence[Any]:
        if not arithmetic.covers(op) and op.name not in _FACTORISATIONS:
            return self._anew(op, args)
        names = [(own.shape, own.dtype, own.tobytes()) if is_known(own) else id(own) for own in args]
        key = op.name, repr(op.params), *names
        if key not in self.done:
            self.done[key] = args, self._anew(op, args)
        return self.done[key][1]

    def _inner(self, body: Program, place: Place, inputs: Sequence[Any] = ()) -> list[Any]:
        return list(map(operand, _Partial().run(body, place.scope, inputs)))

    def _anew(self, op: Op, args: list[Any]) -> Sequence[Any]:
        known = all(map(is_known, args)) and all(var.size <= _LARGEST for var in op.outputs)
        if known and arithmetic.covers(op) and (results := arithmetic.computed(op, args)):
            return results
        if (found := shortcut(op, args)) is not None:
            return [found]
        return extension.apply(op.equation, list(map(operand, args)))

    def loop(self, loop: Loop, args: list[Any], place: Place) -> Sequence[Any]:
        inputs = [*args, *(place.scope[var] for var in loop.body.free)]
        if all(map(is_known, inputs)) and loop.length * _steps(loop.body) <= _MOST_STEPS:
            return super().loop(loop, args, place)

        def body(carry: list[Any], sliced: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = self._inner(loop.body, place, [*carry, *sliced])
            return outputs[: loop.carried], outputs[loop.carried :]

        args = list(map(operand, args))
        carry, stacked = lax.scan(body, args[: loop.carried], args[loop.carried :], loop.length, loop.reverse)
        return [*carry, *stacked]

    def branch(self, branch: Branch, index: Any, place: Place) -> Sequence[Any]:
        if is_known(index):
            return super().branch(branch, index, place)
        return lax.switch(index, [functools.partial(self._inner, case, place) for case in branch.cases])


def _traced(function: Callable[..., Any], tree: Any, leaves: Sequence[Any]) -> tuple[Program, dict[Var, Any], Any]:
    """The function as a program of these leaves, the traced values that it closes over, and the tree of its result."""
    closed, result = jax.make_jaxpr(lambda *leaves: function(*tree.unflatten(leaves)), return_shape=True)(*leaves)
    return *program_of(closed, kind=ValuesOnly), jax.tree.structure(result)


def folded(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` within a trace, without the operations on constants. The result must not be differentiated."""
    leaves, tree = jax.tree.flatten(args)
    body, outer, result = _traced(function, tree, leaves)
    with np.errstate(all="ignore"):
        return result.unflatten(jnp.asarray(operand(own)) for own in _Partial().run(body, outer, leaves))


@functools.lru_cache(1024)
def _for_numpy(function: Any, tree: Any, types: Any, *scope: Any) -> tuple[Program, Any] | None:
    with counted_as(TRACING), COLLECTION_PAUSED:
        body, _, result = _traced(function, tree, [jax.ShapeDtypeStruct(*own) for own in types])
    return (body, result) if _steps(body) <= _MOST_STEPS else None


register_backend_cache(_for_numpy, "ssmppl's functions for NumPy")  # so that jax.clear_caches() empties it


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of arrays that Python code calls rarely. It is traced once, and NumPy runs it if it can.

    The function must meet the conditions of `core.programs.program`, which runs it otherwise. Results are NumPy's.
    """
    compiled = program(function, options=RUN_RARELY)

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        leaves = [np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype)) for leaf in leaves]
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        found = _for_numpy(function, tree, types, current_precision(), code_in_use())
        if found is None:
            return to_numpy(compiled(*args))
        with np.errstate(all="ignore"):
            return found[1].unflatten(map(np.array, _Known().run(found[0], {}, leaves)))

    return run
