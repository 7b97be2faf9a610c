"""Which parts of a model depend on which elements of the covariates, within one row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssmppl._src.analysis.flow import Flow, trace_flow
from ssmppl._src.analysis.structure import per_graph
from ssmppl._src.analysis.terms import FIXED, Term, Terms, filled, joined
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Program, Read, Site


class CovariateReach(NamedTuple):
    """Flags over the elements of all the covariates, flattened in the order of `covariate_reads`."""

    initial: np.ndarray
    transition: np.ndarray
    draws: np.ndarray
    """The elements that the latent draws of the observation block depend on."""
    observed: dict[str, np.ndarray]
    """For each observation, a matrix of shape (elements of the observation, elements of the covariates)."""
    derived: dict[str, np.ndarray]
    """For each derived quantity of the observation block, the elements that it depends on."""


def covariate_reads(graph: Graph) -> dict[str, Read]:
    return {key: read for key, read in sorted(graph.reads.items()) if read.kind == "covariate"}


def _from_arguments(site: Site, args: Sequence[Terms], position: tuple[int, ...]) -> Terms:
    """Each member of the site's batch depends only on its own arguments, if these have the batch's axes first."""
    batch = site.value.shape[: len(site.value.shape) - site.family.event_ndim]
    if hasattr(site.family, "template") or any(arg.shape[: len(batch)] != batch for arg in args):
        return filled((), joined(args) + FIXED)
    members = [joined([arg[(*index, ...)] for arg in args]) + FIXED for index in np.ndindex(batch)]
    return np.array(members, object).reshape(batch + (1,) * site.family.event_ndim)


@per_graph
def covariate_reach(graph: Graph) -> CovariateReach:
    outer: dict[Any, Terms] = {}
    count = 0
    for read in covariate_reads(graph).values():
        outer[read] = np.array([Term(1 << bit) for bit in range(count, count + read.size)], object).reshape(read.shape)
        count += read.size

    def flags(term: Term) -> np.ndarray:
        return np.array([term.origins >> bit & 1 for bit in range(count)], bool)

    def flow(program: Program) -> Flow:
        return trace_flow(program, outer, [filled(var.shape, FIXED) for var in program.inputs], _from_arguments)

    def whole(block: str) -> np.ndarray:
        flows = [flow(program) for program in (graph.blocks[block], graph.proposals.get(block)) if program]
        found = [(joined(own.outputs), *own.arguments.values(), *own.derived.values()) for own in flows]
        return np.any([flags(term) for terms in found for term in terms], axis=0)

    seen = flow(graph.observation)
    return CovariateReach(
        whole("initial"),
        whole("transition"),
        flags(sum((seen.arguments[site.name] for site in graph.observation.draws), FIXED)),
        {name: np.array([flags(term) for term in seen.values[name].flat]) for name in graph.observed},
        {name: flags(term) for name, term in seen.derived.items()},
    )
