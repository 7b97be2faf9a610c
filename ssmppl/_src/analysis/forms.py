"""How whole arrays depend on one variable: on which of its elements, and through which power.

`analysis.flow` works element by element, which is too slow for a long series, and it cannot follow an index that comes
from the data. This analysis tracks whole arrays, and computes such indices at run time.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis import powers
from ssmppl._src.analysis.powers import COPY, FREE, ZERO, Forms
from ssmppl._src.language.graph import primitives
from ssmppl._src.language.graph.convert import program_of, pruned
from ssmppl._src.language.graph.interpret import run
from ssmppl._src.language.graph.ir import Branch, Constant, Loop, Node, Op, Program, Site, Var
from ssmppl._src.language.graph.walker import Place, Walker
from ssmppl._src.language.syntax import extension

_MOST_FORMS = 8


class Owner(NamedTuple):
    """For each element of an array, the only element of the variable that it can depend on."""

    indices: Array
    """Has length 1 along an axis on which it is constant, and no axes if it is one number."""
    key: Any
    """Equal keys and shapes prove equal indices."""

    def shaped(self, shape: Sequence[int]) -> "Owner":
        return Owner(self.indices.reshape(shape if math.prod(shape) != 1 else ()), self.key)


class Tag(NamedTuple):
    """What is known about an array that depends on the variable."""

    forms: Forms
    owner: Owner | None
    static: bool = True
    """Whether the positions of its elements are static, that is, determined by constants alone."""


def traced(function: Callable[[Any], Any], value: Any) -> tuple[Program, dict[Var, Any], Any]:
    """The function as a program, the traced values that it takes from outside, and the structure of its result."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(value)
    return *program_of(closed), jax.tree.structure(shapes)


def _shared(owners: Sequence[Owner | None]) -> Owner | None:
    first = owners[0]
    same = first and all(o and o.key == first.key and o.indices.shape == first.indices.shape for o in owners)
    return first if same else None


def _carried(op: Op, owner: Owner, tags: Sequence[Tag | None]) -> Owner | None:
    """The owner of a result whose elements line up with those of the operands, which all have `owner`."""
    compact, shape = owner.indices.shape, op.outputs[0].shape
    if op.name in primitives.ELEMENTWISE:
        return owner
    if op.name == "broadcast_in_dim":
        sizes = dict(zip(op.params["broadcast_dimensions"], compact, strict=True))
        return owner.shaped([sizes.get(axis, 1) for axis in range(len(shape))])
    if op.name in ("reshape", "squeeze") and not (op.name == "reshape" and op.params["dimensions"]):
        long = [(size, own) for size, own in zip(op.inputs[0].shape, compact, strict=True) if size != 1]
        if [size for size, _ in long] == [size for size in shape if size != 1]:
            return owner.shaped([1 if size == 1 else long.pop(0)[1] for size in shape])
    if op.name in primitives.REDUCTIONS and all(compact[axis] == 1 for axis in op.params["axes"]):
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


class _Follower(Walker[Tag | None]):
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

    def unbound(self, var: Var) -> None:
        return None

    def node(self, node: Node, args: list[Tag | None], place: Place) -> Sequence[Tag | None]:
        if all(map(self._constant, node.uses)):
            self.constants.update(node.outputs)
        if isinstance(node, Op) and powers.vanishes(node, [self.forms(v, None) == {ZERO} for v in node.inputs]):
            self.zeros.update(node.outputs)
        elif _tags_used(node, place):
            return super().node(node, args, place)
        return [None] * len(node.outputs)

    def operation(self, op: Op, args: list[Tag | None], place: Place) -> list[Tag | None]:
        present = [tag for tag in args if tag is not None]
        shared, moved = _shared([tag.owner for tag in present]), primitives.copied_operands(op)
        index_operands = [i for i in range(len(args)) if i not in moved]
        single = shared is not None and not shared.indices.ndim
        forms = powers.apply(op, list(map(self.forms, op.inputs, args)), shared is not None, single)
        owners: Sequence[Owner | None] = [shared if single or not shared else _carried(op, shared, args)]
        if owners[0] is None and moved and not any(args[i] for i in index_operands):
            owners = self._moved(op, args, moved)
        static = all(tag.static for tag in present) and all(
            args[i] or self._constant(op.inputs[i]) for i in index_operands
        )
        return [Tag(forms, owners[k % len(owners)], static) for k in range(len(op.outputs))]

    def _moved(self, op: Op, own: list[Tag | None], moved: range) -> Sequence[Owner | None]:
        """Rearrange the owners as the operation does the elements. An independent element may be given any owner."""
        if self.value_of is None or any(tag and not tag.owner for tag in own):
            return [None]
        operands, key = [], [op.name, repr(op.params)]
        for i, (var, tag) in enumerate(zip(op.inputs, own, strict=True)):
            indices = tag.owner.indices if tag and tag.owner else jnp.zeros((), jnp.int32)
            operands.append(jnp.broadcast_to(indices, var.shape) if i in moved else self.value_of(var))
            key.append((tag.owner.key, indices.shape, var.shape) if tag and tag.owner else var)  # type: ignore[arg-type]
        # An index out of range gives the operation's fill value, which does not depend on the variable.
        fill = {"fill_value": 0} if op.name == "gather" else {}
        results = extension.apply(op.equation.replace(params=op.params | fill), operands)
        return [Owner(indices, (*key, k)).shaped(indices.shape) for k, indices in enumerate(results)]

    def site(self, site: Site, args: list[Tag | None], place: Place) -> Tag:
        return Tag(None, None, False)

    def branch(self, branch: Branch, index: Tag | None, place: Place) -> list[Tag | None]:
        return [Tag(None, _single_owner(_tags_used(branch, place)), False)] * len(branch.outputs)

    def loop(self, loop: Loop, args: list[Tag | None], place: Place) -> list[Tag | None]:
        used = _tags_used(loop, place)
        single = _single_owner(used)
        outer = {var: Tag(tag.forms, single, False) for var, tag in used.items()}
        inputs = [outer.get(var) for var in loop.inputs]
        carry, outputs = _InLoop(single).fixed_point(loop.body, outer, inputs[: loop.carried], inputs[loop.carried :])
        return [tag and Tag(tag.forms, single, False) for tag in (*carry, *outputs[loop.carried :])]


class _InLoop(_Follower):
    """Within a loop, elements are followed only if all depend on a single element of the variable."""

    def __init__(self, single: Owner | None) -> None:
        super().__init__(None)
        self.single = single

    def widened(self, old: Tag | None, new: Tag | None) -> Tag | None:
        forms = powers.either(*(tag.forms if tag else frozenset({FREE}) for tag in (old, new)))
        if not (old or new) or (old and old.forms == forms):
            return old
        # A carry that is multiplied by the variable gains a power at every iteration.
        return Tag(forms if forms is not None and len(forms) <= _MOST_FORMS else None, self.single, False)


def _tags_used(node: Node, place: Place) -> dict[Var, Tag]:
    return {var: tag for var in node.uses if (tag := place.scope.get(var)) is not None}


def _single_owner(tags: Mapping[Var, Tag]) -> Owner | None:
    shared = _shared([tag.owner for tag in tags.values()])
    return shared if shared and not shared.indices.ndim else None


def follow(function: Callable[[Array], Any], value: Array) -> Any:
    """The function's result, with a `Tag` in place of each array that depends on `value` and None for the others."""
    program, outer, structure = traced(function, value)

    def value_of(var: Var) -> Any:
        return run(pruned(program.inputs, program.nodes, [var]), outer, [value], lambda *_: (None, None), {})[0][0]

    root = Owner(jnp.arange(value.size, dtype=jnp.int32), "root").shaped(value.shape)
    tags = _Follower(value_of).run(program, {}, [Tag(frozenset({COPY}), root)])
    return jax.tree.unflatten(structure, tags)
