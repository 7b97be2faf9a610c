"""Which parameters the likelihood can be differentiated in, and which act at the first row only.

A derivative misses the contribution of a jump or of an edge of a support. It is therefore wrong in a parameter that
moves one. Each operation that may jump is given an origin of its own, so that one dependence analysis tells both which
parameters move the jump and whether a density depends on it.
"""

import dataclasses
import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np

from ssmppl._src.analysis.continuity import is_continuous, is_rounding
from ssmppl._src.analysis.flow import trace_flow
from ssmppl._src.analysis.structure import BLOCKS, flat, made_by, structure
from ssmppl._src.analysis.terms import FIXED, Term, Terms, filled, joined, terms
from ssmppl._src.language.families.generic import Generic, generic
from ssmppl._src.language.graph.convert import program_of
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Constant, Node, Op, Program, Site, Var
from ssmppl._src.language.graph.primitives import COMPARISONS, ROUNDINGS
from ssmppl._src.language.graph.rewrite import following
from ssmppl._src.language.syntax import extension

Held = Literal["draws", "normals", "noise"]
"""What is held fixed in a derivative. "draws": the value of every draw. "normals": the standard normals of the Gaussian
draws, and the value of every other draw. "noise": the underlying noise of every draw.
"""

_STEPS = {
    **dict.fromkeys(COMPARISONS, "a comparison"),
    **dict.fromkeys(("lt_to", "le_to"), "a search of sorted values"),
    **{name: name for name in (*ROUNDINGS, "sign", "argmax", "argmin")},
    **{"rem": "a remainder", "sort": "a rank", "top_k": "a rank", "while": "a count in a while loop"},
}
_JAX, _OURS = os.path.dirname(jax.__file__), os.path.dirname(os.path.dirname(__file__))
_PIECEWISE = (
    *(os.path.join(_JAX, "_src", *path) for path in (("scipy", "special"), ("scipy", "linalg"), ("numpy", "linalg"))),
    *(os.path.join(_JAX, "_src", *path) for path in (("nn",), ("ops", "special"), ("lax", "linalg"))),
    *(os.path.join(_OURS, *path) for path in (("core", "numerics"), ("language", "gp"))),
    *(os.path.join(_OURS, "toolkits", *path) for path in (("components",), ("continuous", "integrators"))),
)
"""Source files whose comparisons only choose between formulas for one continuous function."""
_EQUINOX, _SOLVER = os.path.dirname(equinox.__file__), f"{os.sep}diffrax{os.sep}_"
"""Diffrax, which calls JAX through Equinox, compares only to choose its steps. That is within its tolerance."""
_PIECEWISE_FUNCTIONS = ("_interp", "hypot", "_calc_P_Q")
"""Further such functions of JAX: linear interpolation, `hypot`, and the approximants of the matrix exponential."""


class Obstacle(NamedTuple):
    """A place where the density may jump as some parameters move."""

    what: str
    names: tuple[str, ...]
    certain: bool
    """False if it has the form of a guard or of a change of formula, which may well be continuous."""
    random: bool
    """Whether the jump depends on a random quantity as well as on the parameters."""
    by_row: bool
    """Whether its position differs from row to row."""
    observed: bool = False
    """Whether it is an edge of an observation's support."""

    def __str__(self) -> str:
        return f"{', '.join(map(repr, self.names))} move{'s' * (len(self.names) == 1)} {self.what}"


def _jumping_outputs(op: Op) -> range | list[int]:
    """The outputs that are step functions of a float."""
    if not (op.name in _STEPS or is_rounding(op)) or not any(jnp.issubdtype(v.dtype, jnp.floating) for v in op.inputs):
        return []
    if op.name == "while":
        return [index for index, var in enumerate(op.outputs) if not jnp.issubdtype(var.dtype, jnp.inexact)]
    # Sorted keys are continuous. What is permuted with them is not.
    return range(op.name in ("sort", "top_k"), len(op.outputs))


def _written_in(node: Node, *functions: str) -> bool:
    """Whether one of these functions of JAX made the node."""
    frames = extension.frames_of(node.equation) if isinstance(node, Op) else []
    return any(file.startswith(_JAX) and function in functions for file, function in frames)


def _is_piecewise_formula(op: Op) -> bool:
    for file, _ in extension.frames_of(op.equation):
        if _SOLVER in file:
            return True
        if file.startswith(_EQUINOX):
            continue
        if file.startswith(_PIECEWISE) or not file.startswith(_JAX):
            return file.startswith(_PIECEWISE) or _written_in(op, *_PIECEWISE_FUNCTIONS)
    return _written_in(op, *_PIECEWISE_FUNCTIONS)


def _selects_a_piece(program: Program, node: Node) -> bool:
    """Whether an integer is used only to select one piece of a continuous piecewise function of JAX."""
    selectors, used = set(node.outputs), False
    for later in following(program.nodes, selectors):
        if later.uses & selectors and _written_in(later, *_PIECEWISE_FUNCTIONS):
            used = True
        elif later.uses & selectors:
            selectors.update(later.outputs)
    return used and not any(jnp.issubdtype(var.dtype, jnp.inexact) or var in program.outputs for var in selectors)


def _is_guard(program: Program, op: Op) -> bool:
    """Whether a value is compared with a constant to choose between formulas that use it."""
    varying = [var for var in op.inputs if not isinstance(var, Constant)]
    if op.name not in (*COMPARISONS, "sign") or len(varying) != 1 or _written_in(op, "heaviside"):
        return False
    producers = {var: node for node in program.nodes for var in node.outputs}
    while isinstance(producer := producers.get(varying[-1]), Op) and producer.name in ("abs", "convert_element_type"):
        varying.append(producer.inputs[0])
    others = [node for node in program.nodes if all(var.dtype != np.bool_ for var in node.outputs)]
    users, flags = {*varying, *(var for n in following(others, set(varying)) for var in n.outputs)}, set(op.outputs)
    for node in following(program.nodes, flags):
        if flags & node.uses and all(v.dtype == np.bool_ for v in node.outputs) or node.uses <= flags:
            flags.update(node.outputs)
        elif flags & node.uses and not (node.uses - flags) & users:
            return False
    return True


def _edge_arguments(site: Site) -> list[int]:
    """The arguments that move an edge of the support. Each is tried as the only one that is not a constant."""
    family = site.family
    if not family.moving_support or not isinstance(family, Generic):
        return list(range(len(site.inputs))) * family.moving_support
    one, found = dataclasses.replace(family, depth=0), []
    args: list[Any] = [
        (var.value if isinstance(var, Constant) else np.ones(var.shape, var.dtype))[(0,) * family.depth + (...,)]
        for var in site.inputs
    ]

    def attempt(index: int, traced: Any) -> None:
        with jax.ensure_compile_time_eval():
            if one.apply(lambda law: generic(law, "")[0].moving_support, (*args[:index], traced, *args[index + 1 :])):
                found.append(index)

    for index, arg in enumerate(args):
        jax.eval_shape(functools.partial(attempt, index), arg)
    return found


def _own_density(site: Site) -> Program | None:
    """The `log_prob` of a user's class, as a function of the site's arguments and its value."""
    family = site.family
    if not isinstance(family, Generic):
        return None
    law = family.template
    while type(law).__name__ in ("ExpandedDistribution", "Independent"):
        law = law.base_dist
    if type(law).log_prob.__module__.partition(".")[0] in ("numpyro", "ssmppl"):
        return None
    shapes = [jax.ShapeDtypeStruct(var.shape, var.dtype) for var in (*site.inputs, site.value)]
    traced = jax.make_jaxpr(lambda *both: family.apply(lambda d, x: d.log_prob(x), both[:-1], both[-1]))(*shapes)
    return program_of(traced, site.source)[0]


def _possible_jumps(program: Program, before: tuple[Node, ...] = ()) -> Iterator[tuple[Op, Program]]:
    """Each primitive that may jump, with the program that contains it, extended by the nodes that run earlier."""
    whole = Program((), (*before, *program.nodes), program.outputs)
    for index, node in enumerate(program.nodes):
        jumps = isinstance(node, Op) and _jumping_outputs(node) and not _is_piecewise_formula(node)
        if not (jumps or node.bodies) or _selects_a_piece(program, node):
            continue
        if isinstance(node, Op):
            yield node, whole
        for body in node.bodies:
            yield from _possible_jumps(body, whole.nodes[: len(before) + index])


class _Search:
    def __init__(self, graph: Graph, held: Held) -> None:
        self.graph, self.held, self.facts = graph, held, structure(graph)
        sites = [site for block in BLOCKS for site in graph.blocks[block].sites]
        self.edges = {site: _edge_arguments(site) for site in sites}
        self.densities = {site: program for site in sites if (program := _own_density(site))}
        blocks = [graph.blocks[block] for block in BLOCKS]
        nodes = tuple(node for program in (graph.setup, *blocks) for node in program.nodes)
        whole = Program((), nodes, tuple(var for program in blocks for var in program.outputs))
        self.programs = dict(pair for program in (whole, *self.densities.values()) for pair in _possible_jumps(program))
        last = joined([*self.facts.state, *map(terms, self.facts.params.values())]).origins | self.facts.all_noise
        self.data = 1 << last.bit_length()
        self.marks = {op: self.data << number for number, op in enumerate(self.programs, 1)}
        self.moved_by: dict[Op | Site, int] = {}
        self.read: dict[Site, int] = {}
        """The origins that each site's density depends on."""

    def _watch(self, op: Op, args: Sequence[Terms], results: list[Terms]) -> list[Terms]:
        if op not in self.marks:
            return results
        self.moved_by[op] = self.moved_by.get(op, 0) | joined(args).origins
        mark, jumping = terms(Term(self.marks[op])), _jumping_outputs(op)
        return [terms(result + mark) if index in jumping else result for index, result in enumerate(results)]

    def _site(self, block: str, site: Site, args: Sequence[Terms], position: tuple[int, ...]) -> Terms:
        family, noise = site.family, self.facts.noise[block][site.name][(*position, ...)]
        if family.name == "Delta" and site.kind == "sample":
            return args[0]
        value = filled(site.value.shape, Term(self.data)) if site.kind == "observe" else noise
        read = joined(args)
        if program := self.densities.get(site):
            read += joined(trace_flow(program, {}, [*args, value], lambda *_: terms(FIXED), self._watch).outputs)
        self.read[site] = self.read.get(site, 0) | read.origins
        drawn = self.held == "noise" and site.kind == "sample"
        edges = args if drawn and family.discrete else [] if drawn else [args[i] for i in self.edges[site]]
        if edges:
            self.moved_by[site] = self.moved_by.get(site, 0) | joined([*edges, value]).origins
        if family.gaussian and site.kind == "sample":
            scales = np.diagonal(args[1], 0, -2, -1) if family.event_ndim else args[1]
            # A draw with zero scale equals its mean, so it cannot be held fixed.
            if self.held != "draws" or any(scale.zero for scale in scales.flat):
                return self.facts.draw(self.facts.noise[block], site, args, position)
        return terms(value + terms(read)) if drawn else value

    def _with_ancestors(self, origins: int) -> int:
        """These origins, and all those that affect them through the state at earlier rows."""
        before = 0
        while origins != before:
            before = origins
            for own, term in self.made:
                origins |= term.origins if own.origins & origins else 0
        return origins

    def obstacles(self) -> Iterator[Obstacle]:
        graph, facts = self.graph, self.facts
        if not (self.programs or any(self.edges.values()) or self.held == "noise"):
            return
        setup = trace_flow(graph.setup, {}, (), lambda site, *_: filled((), facts.params[site.name]), self._watch)
        outer: dict[Var, Terms] = dict(zip(graph.setup.outputs, setup.outputs, strict=True))
        flows = {}
        for block in BLOCKS:
            program, rule = graph.blocks[block], functools.partial(self._site, block)
            reads = {read: filled(read.shape, Term(self.data)) for read in program.reads}
            flows[block] = trace_flow(program, outer | reads, facts.state * (block != "initial"), rule, self._watch)
        self.made = list(zip(flat(facts.state), made_by(flows), strict=True))
        read = {site: self._with_ancestors(origins) for site, origins in self.read.items()}
        for place, origins in self.moved_by.items():
            origins = self._with_ancestors(origins)
            random = bool(origins & facts.all_noise)
            # The update of an ensemble Kalman filter shifts its members, so they depend on every parameter.
            shifted = self.held == "noise" and origins & joined(facts.state).origins and random
            names = tuple(name for name, term in facts.params.items() if term.origins & origins or shifted)
            by_row = bool(origins & (self.data | facts.all_noise | joined(facts.state).origins))
            if names and isinstance(place, Site):
                drawn = place.kind == "sample"
                what = "the discrete draw" if drawn and self.held == "noise" else "the support of"
                yield Obstacle(f"{what} {place}", names, True, random, by_row, not drawn)
            elif names and isinstance(place, Op):
                site = next((site for site, origins in read.items() if origins & self.marks[place]), None)
                if site is None or (place.name in COMPARISONS and is_continuous(self.programs[place], place)):
                    continue
                # A remainder often only wraps an angle, and a periodic function of that has no jump.
                certain = place.name != "rem" and not _is_guard(self.programs[place], place)
                text = f" (`{place.source.text}`)" if place.source and place.source.text else ""
                step = f"{_STEPS.get(place.name, 'rounding')} at {place.source}{text}"
                yield Obstacle(
                    f"the point where {step} {'makes' if certain else 'may make'} the density of {site} jump",
                    *(names, certain, random, by_row),
                )


def obstacles(graph: Graph, held: Held) -> tuple[Obstacle, ...]:
    """Every edge of a support and every jump that a parameter moves."""
    if (obstacles, held) not in graph.facts:
        graph.facts[obstacles, held] = tuple(_Search(graph, held).obstacles())
    return graph.facts[obstacles, held]


def initial_only(graph: Graph) -> frozenset[str]:
    """The parameters that neither the transition nor the observation reads."""
    facts = structure(graph)
    later = joined(
        array
        for block in BLOCKS[1:]
        for array in (*facts.held[block].outputs, *map(terms, facts.held[block].arguments.values()))
    )
    return frozenset(name for name, term in facts.params.items() if not term.origins & later.origins)
