"""The interface of a block of a Gibbs sweep."""

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Shape
from ssmppl._src.parameters.gibbs.current import Current
from ssmppl._src.parameters.gibbs.layout import Token, layout


class Update(NamedTuple):
    current: Current
    memory: Any = None
    """The block's own state, such as its tuning, which it receives again at the next sweep."""
    acceptance: Any = 1.0


@dataclasses.dataclass(frozen=True)
class Block(abc.ABC):
    """A Markov kernel that changes only the unknowns in `names`, and leaves the posterior invariant.

    A block is compiled as a constant, so a subclass is a frozen dataclass whose fields can be hashed.
    """

    names: Any
    """One name or several, kept as a tuple."""

    def __post_init__(self) -> None:
        names = tuple(self.names) if isinstance(self.names, list | tuple) else (self.names,)
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise MethodError(f"{type(self).__name__} takes a name or a list of distinct names, not {self.names!r}.")
        object.__setattr__(self, "names", names)

    def __str__(self) -> str:
        changed = [f.name for f in dataclasses.fields(self)[1:] if f.repr and getattr(self, f.name) != f.default]
        names = [repr(self.names[0] if len(self.names) == 1 else list(self.names))] * bool(self.names)
        settings = [f"{name}={'...' if name == 'groups' else repr(getattr(self, name))}" for name in changed]
        return f"{type(self).__name__}({', '.join(names + settings)})"

    def refusal(self, graph: Graph) -> str | None:
        """Why the block does not fit this model, or None if it does."""
        return state_obstacle(graph, state_positions(graph, self.names))

    def reason(self, graph: Graph) -> str:
        """The explanation that the plan prints beside the block."""
        return "a kernel of your own"

    def covers(self, graph: Graph) -> set[Token]:
        """The unknowns that this block updates, and that therefore need no other block."""
        found = layout(graph)
        params = {("param", name, 0) for name in self.names if name in graph.params}
        draws = {token for token in found.tokens() if token[0] == "observation" and token[1] in self.names}
        return params | draws | found.tokens(state_positions(graph, self.names))

    def start(self, current: Current) -> Any:
        """The memory before the first sweep: any pytree of arrays."""
        return None

    @abc.abstractmethod
    def update(self, current: Current, memory: Any, stream: Stream) -> Update:
        """One move. `stream.key()` gives a JAX key."""


@dataclasses.dataclass(frozen=True)
class Custom(Block):
    """`function(current, key)` returns new values by name, drawn so as to leave their conditional invariant."""

    function: Callable[[Current, Array], Mapping[str, Any]] = dataclasses.field(repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise MethodError(f"gibbs.Custom takes names and then a function, not {self.function!r}.")

    def update(self, current: Current, memory: Any, stream: Stream) -> Update:
        values = self.function(current, stream.key())
        if not isinstance(values, Mapping) or set(values) != set(self.names):
            given = list(values) if isinstance(values, Mapping) else type(values).__name__
            raise MethodError(f"The function of {self} must return a dict of {list(self.names)}, not {given}.")
        return Update(current.replace(values))


@dataclasses.dataclass(frozen=True)
class Grouped(Block):
    """A block that can update its elements a group at a time.

    `each=1` makes a group of each index along the first axis, `each=2` along the first two, and so on. Or `groups`
    lists them, counting through the flattened elements of the names in order.
    """

    each: int = dataclasses.field(default=0, kw_only=True)
    groups: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("each", self.each, 0)
        if self.groups is None:
            return
        groups = [np.ravel(group) for group in self.groups] if np.iterable(self.groups) else []
        if self.each or not groups or any(g.dtype.kind not in "iu" or len(set(g)) < len(g) for g in groups):
            raise MethodError("groups must be lists of distinct whole numbers, and cannot be given with each.")
        object.__setattr__(self, "groups", tuple(tuple(group.tolist()) for group in groups))

    def grouping_refusal(self, shapes: list[Shape]) -> str | None:
        size = sum(map(math.prod, shapes))
        if any(len(shape) < self.each or shape[: self.each] != shapes[0][: self.each] for shape in shapes):
            return f"each={self.each} needs that many leading axes in common, and the shapes are {shapes}"
        if any(not 0 <= index < size for group in self.groups or () for index in group):
            return f"groups must count elements from 0 to {size - 1}"
        return None

    def table(self, shapes: list[Shape]) -> np.ndarray:
        """A table with one group's element indices in each row. Short rows are padded with the number of elements."""
        sizes = list(map(math.prod, shapes))
        if self.groups is not None:
            width = max(map(len, self.groups))
            return np.array([[*group, *[sum(sizes)] * (width - len(group))] for group in self.groups])
        parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        return np.concatenate([part.reshape(math.prod(shapes[0][: self.each]), -1) for part in parts], axis=1)


def state_shapes(graph: Graph, names: tuple[str, ...]) -> list[Shape]:
    return [graph.state[name].shape for name in names]


def state_groups(graph: Graph, block: Grouped) -> list[list[int]]:
    """For a block of parts of the state: each group's positions in the flattened state."""
    positions = state_positions(graph, block.names)
    table = block.table(state_shapes(graph, block.names))
    return [[positions[i] for i in group if i < len(positions)] for group in table]


def state_positions(graph: Graph, names: tuple[str, ...]) -> list[int]:
    """The positions of these names' elements in the flattened state."""
    return [int(i) for name in names if name in graph.state for i in layout(graph).parts[name].flat]


def state_obstacle(graph: Graph, positions: Any) -> str | None:
    obstacles = layout(graph).obstacles
    return next((obstacles[i] for i in positions if i in obstacles), None)
