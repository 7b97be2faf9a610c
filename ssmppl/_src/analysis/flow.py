"""Runs a program on terms, element by element."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ssmppl._src.analysis import rules
from ssmppl._src.analysis.terms import FIXED, ZERO, Term, Terms, each, filled, joined, terms
from ssmppl._src.language.graph.convert import program_of
from ssmppl._src.language.graph.ir import Branch, Constant, Loop, Op, Program, Report, Site, Var
from ssmppl._src.language.syntax import extension

SiteRule = Callable[[Site, Sequence[Terms], tuple[int, ...]], Terms]
"""(site, its arguments, the position within its scans) -> its value."""
Watch = Callable[[Op, Sequence[Terms], list[Terms]], list[Terms]]
"""(primitive, its arguments, its outputs) -> the outputs to go on with."""


@dataclasses.dataclass
class Flow:
    """The terms of one run of a block. For a site in scans, the scans' axes come first."""

    outputs: list[Terms] = dataclasses.field(default_factory=list)
    values: dict[str, Terms] = dataclasses.field(default_factory=dict)
    """By site."""
    arguments: dict[str, Term] = dataclasses.field(default_factory=dict)
    """By site: one term that covers all of its arguments."""
    derived: dict[str, Term] = dataclasses.field(default_factory=dict)


class _Run:
    def __init__(self, rule: SiteRule, watch: Watch | None) -> None:
        self.rule, self.watch, self.flow = rule, watch, Flow()
        self.makers: dict[Var, Op] = {}
        """Of the variables that depend on constants alone."""
        self.constants: dict[Var, Any] = {}

    def known(self, var: Var) -> Any:
        if isinstance(var, Constant):
            return var.value
        if var not in self.constants and (op := self.makers.get(var)):
            args = [self.known(operand) for operand in op.inputs]
            with jax.ensure_compile_time_eval():
                self.constants.update(zip(op.outputs, extension.apply(op.equation, args), strict=True))
        return self.constants.get(var)

    def program(
        self, program: Program, outer: Mapping[Var, Terms], inputs: Sequence[Terms], position: tuple[int, ...]
    ) -> list[Terms]:
        scope = {**outer, **dict(zip(program.inputs, inputs, strict=True))}

        def lookup(var: Var) -> Terms:
            if isinstance(var, Constant) and isinstance(var.value, np.ndarray):
                return np.where(var.value == 0, terms(ZERO), terms(FIXED))
            return scope[var] if var in scope else filled(var.shape, FIXED)

        for node in program.nodes:
            args, results = [lookup(var) for var in node.inputs], []
            if isinstance(node, Op):
                if all(isinstance(var, Constant) or var in self.makers for var in node.inputs):
                    self.makers.update(dict.fromkeys(node.outputs, node))
                direct = _is_direct_solve(node)
                results = rules.solve(node, args[:-1], args[-1:]) if direct else rules.apply(node, args, self.known)
                results = self.watch(node, args, results) if self.watch else results
            elif isinstance(node, Site):
                results = [np.broadcast_to(terms(self.rule(node, args, position)), node.value.shape)]
                values: Terms = self.flow.values.setdefault(node.name, filled(node.shape, ZERO))
                values[(*position, ...)] = results[0]
                self.flow.arguments[node.name] = self.flow.arguments.get(node.name, ZERO) + joined(args)
            elif isinstance(node, Report):
                self.flow.derived[node.name] = self.flow.derived.get(node.name, ZERO) + joined(args)
            elif isinstance(node, Loop):
                results = self.loop(node, scope, args, position)
            elif isinstance(node, Branch):
                results = self.branch(node, scope, args[0].item(), position)
            scope.update(zip(node.outputs, results, strict=True))
        return [lookup(var) for var in program.outputs]

    def loop(self, loop: Loop, scope: Mapping[Var, Terms], args: list[Terms], position: tuple[int, ...]) -> list[Terms]:
        carry = args[: loop.carried]
        stacked = [filled(var.shape, ZERO) for var in loop.outputs[loop.carried :]]
        for index in range(loop.length)[:: -1 if loop.reverse else 1]:
            sliced = [arg[index, ...] for arg in args[loop.carried :]]
            outputs = self.program(loop.body, scope, [*carry, *sliced], (*position, index))
            carry = outputs[: loop.carried]
            for stack, output in zip(stacked, outputs[loop.carried :], strict=True):
                stack[index, ...] = output
        return [*carry, *stacked]

    def branch(self, branch: Branch, scope: Mapping[Var, Terms], index: Term, position: tuple[int, ...]) -> list[Terms]:
        pick = index.bent("a choice", branch.source)
        cases = [self.program(case, scope, (), position) for case in branch.cases]
        return [
            each(lambda option: pick.times(option, branch.source, "a choice"), sum(options[1:], options[0]))
            for options in zip(*cases, strict=True)
        ]


def _is_direct_solve(op: Op) -> bool:
    """Whether this is a solve whose algorithm is linear in its right side, as an iterative one is not."""
    if op.name != "custom_linear_solve" or len(op.outputs) != 1:
        return False
    solver = program_of(op.params["jaxprs"].solve, op.source)[0]
    args = [filled(var.shape, Term(1) if var is solver.inputs[-1] else FIXED) for var in solver.inputs]
    flow = trace_flow(solver, {}, args, lambda *_: terms(FIXED))
    return not joined(flow.outputs).bends


def trace_flow(
    program: Program, outer: Mapping[Var, Terms], inputs: Sequence[Terms], rule: SiteRule, watch: Watch | None = None
) -> Flow:
    """Run a program on terms. An outer variable that is not in `outer` depends on nothing."""
    run = _Run(rule, watch)
    run.flow.outputs = run.program(program, outer, inputs, ())
    return run.flow
