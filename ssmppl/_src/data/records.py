"""The bounds of a censored observation and the mask of a masked one, where the data alone determine them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmppl._src.language.families.generic import Generic
from ssmppl._src.language.graph.convert import pruned
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.interpret import run
from ssmppl._src.language.graph.ir import Program, Report, Site, Var


class Bounds(NamedTuple):
    """The value lies in (low, high] or, with `outside`, outside that interval. Equal bounds give an exact value."""

    low: Any
    high: Any
    outside: Any

    @property
    def censored(self) -> np.ndarray:
        return np.not_equal(self.low, self.high) | np.asarray(self.outside)


def is_masked(site: Site) -> bool:
    return isinstance(site.family, Generic) and site.family.masked


def is_censored(site: Site) -> bool:
    return isinstance(site.family, Generic) and site.family.censored


def has_intervals(site: Site) -> bool:
    return isinstance(site.family, Generic) and site.family.intervals


def _program(graph: Graph, wanted: list[Var]) -> Program:
    """The program that computes these variables. Any parameter or draw that it needs is left as a free variable."""
    nodes = [
        node
        for node in (*graph.setup.nodes, *graph.observation.nodes)
        if not any(isinstance(inner, Site | Report) for inner in Program((), (node,), ()).walk())
    ]
    return pruned((), nodes, wanted)


def _by_row(
    graph: Graph,
    site: Site,
    fields: tuple[str, ...],
    function: Callable[..., Any],
    reads: Mapping[str, Any],
    values: Any,
) -> Any:
    """`function(arguments, value)` at each row, and whether all the values that it read there are present.

    The function may use only the named fields of the distribution. The result is None if those depend on more than
    `reads`.
    """
    assert isinstance(site.family, Generic)
    slots = site.family.slots(*fields)
    program = _program(graph, [site.inputs[slot] for slot in slots])
    if site.loops or len(program.free) > len(program.reads) or any(read.key not in reads for read in program.reads):
        return None

    def one(own: list[Any], value: Any) -> Any:
        found = run(program, dict(zip(program.reads, own, strict=True)), (), lambda *_: (None, None), {})[0]
        known = dict(zip(slots, found, strict=True))
        args = tuple(known.get(slot, jnp.zeros(var.shape, var.dtype)) for slot, var in enumerate(site.inputs))
        return function(args, value), ~jnp.any(jnp.array([jnp.isnan(x).any() for x in own], bool))

    return jax.vmap(one)([jnp.asarray(reads[read.key], read.dtype) for read in program.reads], values)


def kept(graph: Graph, site: Site, reads: Mapping[str, Any], length: int) -> Any:
    """The elements that `.mask` keeps at each row, or None if these reads do not determine them."""
    family: Any = site.family
    found = _by_row(graph, site, ("_mask",), lambda args, _: family.kept(args), reads, np.zeros(length))
    return None if found is None else found[0] | ~found[1].reshape(-1, *[1] * len(site.shape))


def bounds(graph: Graph, site: Site, reads: Mapping[str, Any], values: Any, seen: Any) -> Bounds | None:
    """The bounds of a censored observation at each row, or None if the reads do not determine them.

    A missing value counts as 0.
    """
    family: Any = site.family
    # Result objects call this after the precision scope of the call that made them has ended.
    with jax.enable_x64(site.value.dtype.itemsize == 8):
        present = jnp.any(seen, -1, keepdims=True) if family.intervals else seen
        values = jnp.where(present, jnp.where(seen, values, jnp.nan), 0.0)
        found = _by_row(graph, site, ("censored", "left_censored", "right_censored"), family.censoring, reads, values)
    return None if found is None else Bounds(*found[0])
