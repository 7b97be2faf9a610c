"""Which coefficients of a linear Gaussian model are zero, and which depend on the parameters or on the row."""

import functools
from typing import NamedTuple

import numpy as np

from ssmppl._src.analysis.structure import flat, origins_of, per_graph, structure
from ssmppl._src.analysis.terms import Term, Terms
from ssmppl._src.language.graph.graph import Graph


class Entries(NamedTuple):
    """Of the matrix by which some outputs depend on some inputs."""

    nonzero: np.ndarray
    free: np.ndarray
    """Those that may depend on the parameters."""
    varies: bool
    """Whether any may differ between rows."""


class BlockEntries(NamedTuple):
    """The outputs are the next state, or the observations."""

    of_state: Entries
    of_noise: Entries
    """The inputs are the block's normals, those of its observations included."""


def _entries(outputs: Terms, inputs: Terms, params: int, data: int) -> Entries:
    positions = np.array([term.origins.bit_length() - 1 for term in inputs], int)
    size = (positions.max(initial=0) // 8 + 1).item()

    def matrix(origins: list[int]) -> np.ndarray:
        raw = b"".join((own & (1 << 8 * size) - 1).to_bytes(size, "little") for own in origins)
        bits = np.unpackbits(np.frombuffer(raw, np.uint8).reshape(len(origins), size), axis=1, bitorder="little")
        return bits[:, positions].astype(bool)

    def multiplied(term: Term, by: int) -> int:
        """The origins whose coefficients in this term depend on others."""
        sides = (pair for own in term.nonlinearities for pair in ((own.left, own.right), (own.right, own.left)))
        return functools.reduce(int.__or__, (one for one, other in sides if other & by), 0) & term.origins

    free, varying = (matrix([multiplied(term, by) for term in outputs]) for by in (params, data))
    return Entries(matrix([term.origins for term in outputs]), free, bool(varying.any()))


@per_graph
def coefficient_entries(graph: Graph) -> dict[str, BlockEntries]:
    """For the transition and the observation of a model that has been proved linear and Gaussian."""
    facts, found = structure(graph), {}
    params = origins_of(list(facts.params.values()))
    for block in ("transition", "observation"):
        program, noise = graph.blocks[block], facts.noise[block]
        flow = facts.drawn[block]
        if program.reads:
            flow = facts.trace(block, facts.state, functools.partial(facts.draw, noise), facts.data)
        outputs = flat(flow.outputs if block == "transition" else [flow.values[name] for name in graph.observed])
        normals = flat([noise[site.name] for site in program.sites if site.family.uses_normals])
        inputs = flat(facts.state), normals
        found[block] = BlockEntries(*(_entries(outputs, own, params, facts.data.origins) for own in inputs))
    return found
