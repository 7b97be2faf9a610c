"""The variables, nodes and programs that a graph is made of.

Calls to `jit` are inlined. Scope is lexical: a body may use any variable defined around it, and every
block may use the values of the setup program and the reads.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

from ssmppl._src.core.errors import Source
from ssmppl._src.language.families.base import Family
from ssmppl._src.language.families.collections import Bounded

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Var:
    shape: Shape
    dtype: Any

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Constant(Var):
    value: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Read(Var):
    """A value of the current row: kind is time, dt, covariate, previous, known or observed."""

    kind: str
    name: str
    source: Source | None

    @property
    def key(self) -> str:
        return f"{self.kind}:{self.name}" if self.name else self.kind

    @property
    def column(self) -> str:
        return self.name.partition(":")[2] if self.kind in ("previous", "known") else self.name


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    inputs: tuple[Var, ...]
    outputs: tuple[Var, ...]
    source: Source | None

    @property
    def bodies(self) -> tuple["Program", ...]:
        return ()

    @functools.cached_property
    def uses(self) -> frozenset[Var]:
        """The inputs, and the outer variables that the bodies use."""
        return frozenset(self.inputs).union(*(body.free for body in self.bodies))


@dataclasses.dataclass(frozen=True, eq=False)
class Op(Node):
    """A JAX primitive."""

    name: str
    params: dict[str, Any]
    equation: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Site(Node):
    """A `param`, `sample` or `observe`. Its inputs are the arguments of its family."""

    kind: str
    name: str
    family: Family
    support: Any
    loops: Shape
    """The lengths of the scans around the site."""

    @property
    def value(self) -> Var:
        return self.outputs[0]

    @property
    def shape(self) -> Shape:
        """The shape of all the site's values in one run of its block."""
        return self.loops + self.value.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def collection(self) -> Bounded | None:
        """The prior without its arrays, if the site is a collection."""
        template = getattr(self.family, "template", None)
        return template if isinstance(template, Bounded) else None

    @property
    def jumps(self) -> bool:
        """Whether the site has no continuous scale, because it is discrete or a collection."""
        return self.family.discrete or self.collection is not None

    def __str__(self) -> str:
        return f"{self.name!r} ({self.family.name}, {self.source})"


@dataclasses.dataclass(frozen=True, eq=False)
class Report(Node):
    """A `derived` quantity."""

    name: str
    loops: Shape


@dataclasses.dataclass(frozen=True, eq=False)
class Loop(Node):
    """A scan. The first `carried` inputs and outputs are its carry; the rest have `length` in front."""

    body: "Program"
    carried: int
    length: int
    reverse: bool

    @property
    def bodies(self) -> tuple["Program", ...]:
        return (self.body,)


@dataclasses.dataclass(frozen=True, eq=False)
class Branch(Node):
    """A switch on its one input. The cases hold no sites."""

    cases: tuple["Program", ...]

    @property
    def bodies(self) -> tuple["Program", ...]:
        return self.cases


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    inputs: tuple[Var, ...]
    nodes: tuple[Node, ...]
    outputs: tuple[Var, ...]

    def walk(self) -> Iterator[Node]:
        for node in self.nodes:
            yield node
            for body in node.bodies:
                yield from body.walk()

    @functools.cached_property
    def sites(self) -> tuple[Site, ...]:
        return tuple(node for node in self.walk() if isinstance(node, Site))

    @functools.cached_property
    def reports(self) -> tuple[Report, ...]:
        return tuple(node for node in self.walk() if isinstance(node, Report))

    @functools.cached_property
    def free(self) -> frozenset[Var]:
        """The variables that must come from outside."""
        used = frozenset(self.outputs).union(*(node.uses for node in self.nodes))
        defined = frozenset(self.inputs).union(*(node.outputs for node in self.nodes))
        return frozenset(var for var in used - defined if not isinstance(var, Constant))

    @functools.cached_property
    def reads(self) -> tuple[Read, ...]:
        return tuple(sorted((var for var in self.free if isinstance(var, Read)), key=lambda read: read.key))

    @property
    def draws(self) -> tuple[Site, ...]:
        return tuple(site for site in self.sites if site.kind == "sample")
