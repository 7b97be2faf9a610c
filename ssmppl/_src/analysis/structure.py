"""The dependence analysis of a whole graph, with one numbering of all the variables that a value can depend on."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ssmppl._src.analysis.flow import Flow, SiteRule, trace_flow
from ssmppl._src.analysis.terms import FIXED, Term, Terms, each, filled, joined
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site

Fact = TypeVar("Fact")
BLOCKS = ("initial", "transition", "observation")


def per_graph(analysis: Callable[[Graph], Fact]) -> Callable[[Graph], Fact]:
    """Run an analysis once for each graph. The result lives as long as the graph does."""

    @functools.wraps(analysis)
    def cached(graph: Graph) -> Fact:
        if analysis not in graph.facts:
            graph.facts[analysis] = analysis(graph)
        return graph.facts[analysis]

    return cached


def per_graph_and_length(analysis: Callable[[Graph, int], Fact]) -> Callable[[Graph, int], Fact]:
    """`per_graph`, for an analysis that also takes the number of rows."""
    known = per_graph(lambda graph: functools.lru_cache(64)(functools.partial(analysis, graph)))
    return functools.wraps(analysis)(lambda graph, length: known(graph)(length))


def flat(parts: Sequence[Terms]) -> Terms:
    return np.concatenate([np.empty(0, object), *(part.ravel() for part in parts)])


def origins_of(array: Any) -> int:
    return joined([np.asarray(array, object)]).origins


def made_by(flows: dict[str, Flow]) -> Terms:
    """The flattened state at any row, as the initial block or the transition makes it."""
    return flat(flows["initial"].outputs) + flat(flows["transition"].outputs)


class Structure:
    """What each block's values depend on, in terms of numbered variables called *origins*.

    Each parameter, each element of the state and each element of each site's noise is one origin.

    In `drawn`, a Gaussian site is its mean plus its scale times its noise, and any other site is an unknown function of
    its arguments and its noise. In `held`, every site depends on its own origin alone, as when a density is evaluated
    with the draws held fixed.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self._count = graph, 0
        self.params = {name: self._fresh(()).item() for name in graph.params}
        self.state = [self._fresh(var.shape) for var in graph.state.values()]
        self.noise = {b: {s.name: self._fresh(s.shape) for s in graph.blocks[b].sites} for b in BLOCKS}
        self.setup = trace_flow(graph.setup, {}, (), lambda site, *_: filled((), self.params[site.name]))
        self._outer = dict(zip(graph.setup.outputs, self.setup.outputs, strict=True))

    def _fresh(self, shape: tuple[int, ...]) -> Terms:
        first, self._count = self._count, self._count + math.prod(shape)
        return np.array([Term(1 << bit) for bit in range(first, self._count)], object).reshape(shape)

    @functools.cached_property
    def data(self) -> Term:
        """An origin for all that is read of a row, for an analysis that needs to follow that."""
        return self._fresh(()).item()

    def flow(self, block: str, state: Sequence[Terms], held: bool | Sequence[str] = False) -> Flow:
        """Analyse one block from a state with these terms. `held` holds all sites fixed, or only those it names."""

        def rule(site: Site, args: Sequence[Terms], position: tuple[int, ...]) -> Terms:
            holds = held if isinstance(held, bool) else site.name in held
            return (self._held if holds else self.draw)(self.noise[block], site, args, position)

        return self.trace(block, state, rule)

    def trace(self, block: str, state: Sequence[Terms], rule: SiteRule, reads: Term = FIXED) -> Flow:
        """Analyse one block, with the caller's own rule for its sites, and this term for all that it reads of a row."""
        program = self.graph.blocks[block]
        outer = self._outer | {read: filled(read.shape, reads) for read in program.reads}
        return trace_flow(program, outer, () if block == "initial" else state, rule)

    @staticmethod
    def _held(noises: dict[str, Terms], site: Site, args: Sequence[Terms], position: tuple[int, ...]) -> Terms:
        return args[0] if site.family.name == "Delta" else noises[site.name][(*position, ...)]

    @staticmethod
    def draw(noises: dict[str, Terms], site: Site, args: Sequence[Terms], position: tuple[int, ...]) -> Terms:
        noise, family = noises[site.name][(*position, ...)], site.family
        if family.name == "Delta":
            return args[0]
        if not family.gaussian:
            what = f"the {family.name} distribution of {site.name!r}"
            shared = joined([*args, noise]) if family.event_ndim else joined(args)
            return each(lambda own: (own + shared).nonlinear(what, site.source), noise)
        what = f"the scale of {site.name!r}"
        # A scale must not be negative, so it counts as nonlinear even in a variable that it is linear in.
        scaled_noise = each(
            lambda scale, own: scale.times(own, site.source, what),
            each(lambda scale: scale.nonlinear(what, site.source) if scale.origins else scale, args[1]),
            noise[..., None, :] if family.event_ndim else noise,
        )
        return args[0] + (scaled_noise.sum(-1) if family.event_ndim else scaled_noise)

    @functools.cached_property
    def drawn(self) -> dict[str, Flow]:
        return {block: self.flow(block, self.state) for block in BLOCKS}

    @functools.cached_property
    def held(self) -> dict[str, Flow]:
        return {block: self.flow(block, self.state, held=True) for block in BLOCKS}

    @functools.cached_property
    def all_noise(self) -> int:
        return joined(noise for block in self.noise.values() for noise in block.values()).origins

    def reached(self, start: int, flows: dict[str, Flow], within: int = -1) -> int:
        """The elements of the state that depend on `start` at any row, through the elements `within` alone."""
        pairs = list(zip(flat(self.state), made_by(flows), strict=True))
        found, before = 0, -1
        while found != before:
            before = found
            found = within & sum(own.origins for own, term in pairs if term.origins & (start | found))
        return found

    @functools.cached_property
    def random(self) -> int:
        """The elements of the state that are not determined by the parameters and the data."""
        return self.reached(self.all_noise, self.drawn)

    def positions(self, origins: int) -> tuple[int, ...]:
        """Where these origins lie in the flattened state."""
        return tuple(i for i, term in enumerate(flat(self.state)) if term.origins & origins)

    def describe(self, origins: int) -> list[str]:
        """The names of the parts of the state, or of their elements, among these origins."""
        names = []
        for name, part in zip(self.graph.state, self.state, strict=True):
            inside = [index for index, term in np.ndenumerate(part) if term.origins & origins]
            names += [name] if inside and len(inside) == part.size else [f"{name}{list(i)}" for i in inside]
        return names


@per_graph
def structure(graph: Graph) -> Structure:
    return Structure(graph)
