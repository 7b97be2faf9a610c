"""How whole arrays depend on one variable: on which of its elements, and through which power.

`analysis.flow` proves things element by element, which is too slow for a long series, and it cannot follow an index
that comes from the data. This follows whole arrays, and works out such indices when the code runs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis import powers
from ssmppl._src.analysis.powers import COPY, FREE, MOVES, ZERO, Forms
from ssmppl._src.language.graph.convert import program_of, pruned
from ssmppl._src.language.graph.interpret import run
from ssmppl._src.language.graph.ir import Constant, Loop, Node, Op, Program, Var
from ssmppl._src.language.syntax import extension

_ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "atan", "atan2", "ceil", "clamp", "convert_element_type", "copy", "cos"),
    *("div", "eq", "erf", "erfc", "exp", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le", "lgamma"),
    *("log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rem", "round"),
    *("rsqrt", "select_n", "sign", "sin", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh", "xor"),
}
_REDUCTIONS = {"argmax", "argmin", *(f"reduce_{kind}" for kind in ("and", "max", "min", "or", "prod", "sum"))}
_MOST_ROUNDS = 6


class Owner(NamedTuple):
    """For each element of an array, the only element of the variable that it can depend on."""

    indices: Array
    """Has length 1 along an axis on which it is constant, and no axes if it is one number."""
    key: Any
    """Equal keys and shapes prove equal indices."""

    def shaped(self, shape: Sequence[int]) -> "Owner":
        return Owner(self.indices.reshape(shape if math.prod(shape) != 1 else ()), self.key)


class Tag(NamedTuple):
    """Of an array that depends on the variable."""

    forms: Forms
    owner: Owner | None
    still: bool = True
    """Where each element went was decided by constants alone."""


def traced(function: Callable[[Any], Any], value: Any) -> tuple[Program, dict[Var, Any], Any]:
    """The function as a program, the traced values that it takes from outside, and the structure of its result."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(value)
    return *program_of(closed), jax.tree.structure(shapes)


def _shared(owners: Sequence[Owner | None]) -> Owner | None:
    first = owners[0]
    same = first and all(o and o.key == first.key and o.indices.shape == first.indices.shape for o in owners)
    return first if same else None


def _carried(op: Op, owner: Owner, tags: Sequence[Tag | None]) -> Owner | None:
    """The owner of a result that lines up with the operands, which all have this one."""
    compact, shape = owner.indices.shape, op.outputs[0].shape
    if op.name in _ELEMENTWISE:
        return owner
    if op.name == "broadcast_in_dim":
        sizes = dict(zip(op.params["broadcast_dimensions"], compact, strict=True))
        return owner.shaped([sizes.get(axis, 1) for axis in range(len(shape))])
    if op.name in ("reshape", "squeeze") and not (op.name == "reshape" and op.params["dimensions"]):
        long = [(size, own) for size, own in zip(op.inputs[0].shape, compact, strict=True) if size != 1]
        if [size for size, _ in long] == [size for size in shape if size != 1]:
            return owner.shaped([1 if size == 1 else long.pop(0)[1] for size in shape])
    if op.name in _REDUCTIONS and all(compact[axis] == 1 for axis in op.params["axes"]):
        return owner.shaped([size for axis, size in enumerate(compact) if axis not in op.params["axes"]])
    if op.name in ("slice", "concatenate"):
        # These keep every element of an axis in its place only if they keep its length.
        return owner if all(own in (1, size) for own, size in zip(compact, shape, strict=True)) else None
    if op.name == "stack":
        return owner.shaped([*compact[: op.params["axis"]], 1, *compact[op.params["axis"] :]])
    if op.name == "gather" and tags[0] is None and compact[-1] == 1:
        batch, offsets = list(compact[:-1]), op.params["dimension_numbers"].offset_dims
        return owner.shaped([1 if axis in offsets else batch.pop(0) for axis in range(len(shape))])
    return None


class _Follower:
    def __init__(self, value_of: Callable[[Var], Any] | None) -> None:
        self.value_of = value_of
        self.constants: set[Var] = set()
        self.zeros: set[Var] = set()

    def _constant(self, var: Var) -> bool:
        return isinstance(var, Constant) or var in self.constants

    def forms(self, var: Var, tag: Tag | None) -> Forms:
        if tag is not None:
            return tag.forms
        zero = var in self.zeros or (isinstance(var, Constant) and not np.any(var.value))
        return frozenset({ZERO if zero else FREE})

    def program(self, program: Program, tags: dict[Var, Tag]) -> list[Tag | None]:
        for node in program.nodes:
            if all(map(self._constant, node.uses)):
                self.constants.update(node.outputs)
            if isinstance(node, Op) and powers.vanishes(node, [self.forms(v, None) == {ZERO} for v in node.inputs]):
                self.zeros.update(node.outputs)
                continue
            if not any(var in tags for var in node.uses):
                continue
            found = self._op(node, tags) if isinstance(node, Op) else self._other(node, tags)
            tags.update((var, tag) for var, tag in zip(node.outputs, found, strict=True) if tag is not None)
        return [tags.get(var) for var in program.outputs]

    def _op(self, op: Op, tags: dict[Var, Tag]) -> list[Tag | None]:
        own = [tags.get(var) for var in op.inputs]
        present = [tag for tag in own if tag is not None]
        shared, moved = _shared([tag.owner for tag in present]), range(len(own))[MOVES.get(op.name, slice(0))]
        placing = [i for i in range(len(own)) if i not in moved]
        single = shared is not None and not shared.indices.ndim
        forms = powers.apply(op, list(map(self.forms, op.inputs, own)), shared is not None, single)
        owners: Sequence[Owner | None] = [shared if single or not shared else _carried(op, shared, own)]
        if owners[0] is None and moved and not any(own[i] for i in placing):
            owners = self._moved(op, own, moved)
        still = all(tag.still for tag in present) and all(own[i] or self._constant(op.inputs[i]) for i in placing)
        return [Tag(forms, owners[k % len(owners)], still) for k in range(len(op.outputs))]

    def _moved(self, op: Op, own: list[Tag | None], moved: range) -> Sequence[Owner | None]:
        """Move the owners as the operation moves the elements. What depends on nothing may go to any owner."""
        if self.value_of is None or not powers.moves(op) or any(tag and not tag.owner for tag in own):
            return [None]
        operands, key = [], [op.name, repr(op.params)]
        for i, (var, tag) in enumerate(zip(op.inputs, own, strict=True)):
            indices = tag.owner.indices if tag and tag.owner else jnp.zeros((), jnp.int32)
            operands.append(jnp.broadcast_to(indices, var.shape) if i in moved else self.value_of(var))
            key.append((tag.owner.key, indices.shape, var.shape) if tag and tag.owner else var)  # type: ignore[arg-type]
        # An index out of range gives the operand's own filler, which depends on nothing.
        filler = {"fill_value": 0} if op.name == "gather" else {}
        results = extension.apply(op.equation.replace(params=op.params | filler), operands)
        return [Owner(indices, (*key, k)).shaped(indices.shape) for k, indices in enumerate(results)]

    def _other(self, node: Node, tags: dict[Var, Tag]) -> list[Tag | None]:
        shared = _shared([tags[var].owner for var in node.uses if var in tags])
        single = shared if shared and not shared.indices.ndim else None
        if not isinstance(node, Loop):
            return [Tag(None, single, False)] * len(node.outputs)
        outer = {var: Tag(tags[var].forms, single, False) for var in node.uses if var in tags}
        carry = [outer.get(var) for var in node.inputs[: node.carried]]
        sliced = [outer.get(var) for var in node.inputs[node.carried :]]
        for rounds in range(_MOST_ROUNDS + 2 * node.carried + 1):
            given = {var: tag for var, tag in zip(node.body.inputs, [*carry, *sliced], strict=True) if tag}
            found, before = _Follower(None).program(node.body, outer | given), [tag and [tag.forms] for tag in carry]
            for k, (old, new) in enumerate(zip(carry, found, strict=False)):
                forms = powers.either(*(tag.forms if tag else frozenset({FREE}) for tag in (old, new)))
                carry[k] = (old or new) and Tag(forms if rounds < _MOST_ROUNDS else None, single, False)
            if before == [tag and [tag.forms] for tag in carry]:
                break
        return [tag and Tag(tag.forms, single, False) for tag in (*carry, *found[node.carried :])]


def follow(function: Callable[[Array], Any], value: Array) -> Any:
    """The function's result, with a `Tag` in place of each array that depends on `value` and None for the others."""
    program, outer, structure = traced(function, value)

    def value_of(var: Var) -> Any:
        return run(pruned(program.inputs, program.nodes, [var]), outer, [value], lambda *_: (None, None), {})[0][0]

    root = Owner(jnp.arange(value.size, dtype=jnp.int32), "root").shaped(value.shape)
    tags = _Follower(value_of).program(program, {program.inputs[0]: Tag(frozenset({COPY}), root)})
    return jax.tree.unflatten(structure, tags)
