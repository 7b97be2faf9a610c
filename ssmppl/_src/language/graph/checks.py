"""Checks for the mistakes that show only once the whole graph is built."""

from collections.abc import Mapping

import jax

from ssmppl._src.core.errors import ModelError, suggest
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Program, Report, Site
from ssmppl._src.language.syntax.recording import Declaration


def check(graph: Graph, declared: Mapping[str, Declaration], unobserved: bool) -> None:
    for program in (graph.setup, *graph.blocks.values(), *graph.proposals.values()):
        _check_unique(program)
        for site in program.sites:
            if site.kind == "observe" and program is not graph.observation:
                raise ModelError("ssm.observe belongs in the observation block. Move it there.", site.source)
            if site.collection is not None and site.shape != site.collection.event_shape:
                raise ModelError("ssm.collection cannot be inside lax.scan or vmap. Use a Python loop.", site.source)
    if not graph.observed and not unobserved:
        raise ModelError(
            "The observation block observes nothing. Call ssm.observe(name, distribution) in it.",
            declared["observation"].source,
        )
    if isinstance(graph.start_time, jax.core.Tracer):
        raise ModelError("`at` must be a plain number or a date.", declared["initial"].source)
    _check_reports(graph)
    _check_reads(graph)
    for block, proposal in graph.proposals.items():
        _check_proposal(graph, block, proposal)


def _check_unique(program: Program) -> None:
    seen: dict[str, Site | Report] = {}
    for node in program.walk():
        if isinstance(node, Site | Report) and seen.setdefault(node.name, node) is not node:
            raise ModelError(
                f"The name {node.name!r} is already used at {seen[node.name].source}. Give each its own "
                f"name; in a Python loop, add the index, as in f'{node.name}{{i}}'.",
                node.source,
            )


def _check_reports(graph: Graph) -> None:
    observation = {report.name for report in graph.observation.reports}
    for block, program in graph.blocks.items():
        for report in program.reports:
            twice = block != "observation" and report.name in observation
            if twice or report.name in graph.state or report.name in graph.observed:
                raise ModelError(f"The name {report.name!r} is already in use. Choose another.", report.source)
    transition = {report.name for report in graph.transition.reports}
    for report in graph.initial.reports:
        if report.name not in transition:
            raise ModelError(
                f"{report.name!r} is derived in the initial block only. Derive it in the observation block, "
                "which runs at every row.",
                report.source,
            )


def _check_reads(graph: Graph) -> None:
    for read in graph.reads.values():
        if read.kind == "covariate" and read.name in graph.observed:
            raise ModelError(
                f"{read.name!r} is both observed and read as a covariate. Use ssm.previous({read.name!r}) "
                "for its last value.",
                read.source,
            )
        if read.kind == "observed" and read.name not in graph.observed:
            raise ModelError(f"{read.name!r} is not observed. {suggest(read.name, graph.observed)}", read.source)


def _check_proposal(graph: Graph, block: str, proposal: Program) -> None:
    draws = {site.name: site for site in graph.blocks[block].draws}
    for site in proposal.sites:
        if block == "transition" and graph.substeps > 1:
            raise ModelError("A proposal cannot replace a transition with sub-steps.", site.source)
        if site.name not in draws:
            message = f"The {block} block has no draw {site.name!r} to propose. {suggest(site.name, draws)}"
            raise ModelError(message, site.source)
        target = draws[site.name]
        if (site.shape, site.family.discrete) != (target.shape, target.family.discrete):
            raise ModelError(
                f"The proposal for {target} must have shape {target.shape} and be "
                f"{'discrete' if target.family.discrete else 'continuous'}, as that draw is.",
                site.source,
            )
