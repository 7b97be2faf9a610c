"""Whether the state takes finitely many values and, if so, how to number them.

A random element of the state is *labelled* if its levels (the integers that it can take) are known. Any other, such as
`means[regime]`, must be a function of its row's draws and of the labelled elements of the previous row. A row's *key*
lists enough of these variables to determine the state, given the parameters and the data.
"""

import dataclasses
import math
from typing import NamedTuple

from ssmppl._src.analysis.gaussian import non_gaussian_observation, partition
from ssmppl._src.analysis.levels import levels
from ssmppl._src.analysis.structure import BLOCKS, flat, origins_of, per_graph, structure
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site

MOST_CASES = 2**16
"""The limit on the number of cases that one row sums over. Each case is one run of a block."""

Digits = dict[int, tuple[int, ...]]
"""The levels of the variable at each position. Together the variables are the digits of a state's number."""


class Key(NamedTuple):
    draws: Digits
    """Positions among the block's enumerated draws, flattened."""
    before: Digits
    """Positions in the previous state, flattened."""
    after: Digits
    """Positions in the new state, flattened."""

    @property
    def size(self) -> int:
        return math.prod(len(values) for digits in self for values in digits.values())


@dataclasses.dataclass(frozen=True)
class Enumeration:
    draws: dict[str, dict[Site, tuple[int, ...]]]
    """For each block, the draws to sum over and the levels of their elements."""
    keys: dict[str, Key]

    @property
    def size(self) -> int:
        return max(key.size for key in self.keys.values())

    def cases(self, block: str) -> int:
        return math.prod(len(values) ** site.size for site, values in self.draws[block].items())


def _key(graph: Graph, block: str, draws: dict[Site, tuple[int, ...]], varying: int) -> Key | str:
    facts, known = structure(graph), levels(graph)[0]
    elements, made = flat(facts.state), flat(facts.held[block].outputs)
    by_element = [known[name] for name, var in graph.state.items() for _ in range(var.size)]
    labelled = {i: tuple(sorted(by_element[i] or ())) for i in facts.positions(varying) if by_element[i]}
    noise = [(term, values) for site, values in draws.items() for term in facts.noise[block][site.name].flat]
    random = varying | origins_of([term for term, _ in noise])

    def key_for(positions: list[int]) -> Key | str:
        """The key that determines these elements by their inputs, and the other elements by their own values."""
        inputs = origins_of(made[positions]) & random
        if unknown := inputs & varying & ~origins_of(elements[list(labelled)]):
            return (
                f"{', '.join(facts.describe(unknown))} is carried on to the next row, and is not known to take only "
                "a few integer values"
            )
        return Key(
            {i: values for i, (term, values) in enumerate(noise) if term.origins & inputs},
            {i: values for i, values in labelled.items() if elements[i].origins & inputs},
            {i: values for i, values in labelled.items() if made[i].origins & random & ~inputs},
        )

    everything = list(facts.positions(varying))
    options = [key_for([i for i in everything if i not in labelled]), key_for(everything)]
    return min((key for key in options if isinstance(key, Key)), key=lambda key: key.size, default=options[0])


def _enumeration(graph: Graph, integrated: int) -> Enumeration | str:
    facts = structure(graph)
    draws: dict[str, dict[Site, tuple[int, ...]]] = {block: {} for block in BLOCKS}
    for block in BLOCKS:
        for site in graph.blocks[block].draws:
            if site.family.name == "Delta" or not origins_of(facts.noise[block][site.name]) & ~integrated:
                continue
            if not (values := levels(graph)[1][block].get(site.name)):
                return f"the draw {site} is not known to take only a few values"
            draws[block][site] = tuple(sorted(values))
    keys = {}
    for block in BLOCKS[:2]:
        key = _key(graph, block, draws[block], facts.random & ~integrated)
        if isinstance(key, str):
            return key
        keys[block] = key
    found = Enumeration(draws, keys)
    cases = max(found.cases("initial"), found.size * max(found.cases("transition"), found.cases("observation")))
    if cases > MOST_CASES:
        return f"a row has about 2^{math.log2(cases):.0f} cases to sum over, and the limit is {MOST_CASES}"
    return found


@per_graph
def finite(graph: Graph) -> Enumeration | str:
    """The numbering of the whole state, or why there is none."""
    for site in (site for program in graph.blocks.values() for site in program.draws):
        if not site.family.discrete and site.family.name != "Delta":
            return f"the draw {site} is continuous"
    return _enumeration(graph, 0)


@per_graph
def switching(graph: Graph) -> Enumeration | str:
    """The numbering of what is left once the linear Gaussian part is integrated out, or why there is none."""
    part = partition(graph)
    if not part.state or part.pinned:
        return f"the state is not linear and Gaussian given a discrete part: {part.obstacle or 'none is random'}"
    return non_gaussian_observation(graph) or _enumeration(graph, part.origins)
