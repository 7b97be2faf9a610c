"""Runs a program on `Term`s in place of numbers, to find what each element depends on and whether it is affine."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ssmppl._src.analysis import rules
from ssmppl._src.analysis.terms import FIXED, ZERO, Term, Terms, each, filled, joined, terms
from ssmppl._src.language.graph.constants import Constants
from ssmppl._src.language.graph.convert import program_of
from ssmppl._src.language.graph.ir import Branch, Constant, Loop, Op, Program, Report, Site, Var
from ssmppl._src.language.graph.walker import Place, Walker

SiteRule = Callable[[Site, Sequence[Terms], tuple[int, ...]], Terms]
"""(site, its arguments, the position within its scans) -> its value."""
Watch = Callable[[Op, Sequence[Terms], list[Terms]], list[Terms]]
"""(primitive, its arguments, its outputs) -> the outputs that the rest of the run uses."""


@dataclasses.dataclass
class Flow:
    """The terms of one run of a block. For a site inside scans, the axes of the scans come first."""

    outputs: list[Terms] = dataclasses.field(default_factory=list)
    values: dict[str, Terms] = dataclasses.field(default_factory=dict)
    """The value of each site."""
    arguments: dict[str, Term] = dataclasses.field(default_factory=dict)
    """For each site, one term that covers all of its arguments."""
    derived: dict[str, Term] = dataclasses.field(default_factory=dict)


class _Dependence(Walker[Terms]):
    def __init__(self, program: Program, rule: SiteRule, watch: Watch | None) -> None:
        self.rule, self.watch, self.flow, self.constants = rule, watch, Flow(), Constants([program])

    def unbound(self, var: Var) -> Terms:
        if isinstance(var, Constant) and isinstance(var.value, np.ndarray):
            return np.where(var.value == 0, terms(ZERO), terms(FIXED))
        return filled(var.shape, FIXED)

    def operation(self, op: Op, args: list[Terms], place: Place) -> list[Terms]:
        direct = _is_direct_solve(op)
        results = rules.solve(op, args[:-1], args[-1:]) if direct else rules.apply(op, args, self.constants)
        return self.watch(op, args, results) if self.watch else results

    def site(self, site: Site, args: list[Terms], place: Place) -> Terms:
        value = np.broadcast_to(terms(self.rule(site, args, place.position)), site.value.shape)
        values: Terms = self.flow.values.setdefault(site.name, filled(site.shape, ZERO))
        values[(*place.position, ...)] = value
        self.flow.arguments[site.name] = self.flow.arguments.get(site.name, ZERO) + joined(args)
        return value

    def report(self, report: Report, value: Terms) -> None:
        self.flow.derived[report.name] = self.flow.derived.get(report.name, ZERO) + joined([value])

    def element(self, value: Terms, index: int) -> Terms:
        return value[index, ...]

    def loop(self, loop: Loop, args: list[Terms], place: Place) -> list[Terms]:
        carry, by_output = self.unrolled(loop, args, place)
        stacked = [filled(var.shape, ZERO) for var in loop.outputs[loop.carried :]]
        for stack, values in zip(stacked, by_output, strict=True):
            for index, value in enumerate(values):
                stack[index, ...] = value
        return [*carry, *stacked]

    def branch(self, branch: Branch, index: Terms, place: Place) -> list[Terms]:
        selector = index.item().nonlinear("a choice", branch.source)
        return [
            each(lambda option: selector.times(option, branch.source, "a choice"), sum(options[1:], options[0]))
            for options in self.cases(branch, place)
        ]


def _is_direct_solve(op: Op) -> bool:
    """Whether this is a direct linear solve. Unlike an iterative one, it is linear in its right-hand side."""
    if op.name != "custom_linear_solve" or len(op.outputs) != 1:
        return False
    solver = program_of(op.params["jaxprs"].solve, op.source)[0]
    args = [filled(var.shape, Term(1) if var is solver.inputs[-1] else FIXED) for var in solver.inputs]
    flow = trace_flow(solver, {}, args, lambda *_: terms(FIXED))
    return not joined(flow.outputs).nonlinearities


def trace_flow(
    program: Program, outer: Mapping[Var, Terms], inputs: Sequence[Terms], rule: SiteRule, watch: Watch | None = None
) -> Flow:
    """Run a program on terms. An outer variable that is not in `outer` depends on nothing."""
    walker = _Dependence(program, rule, watch)
    walker.flow.outputs = walker.run(program, outer, inputs)
    return walker.flow
