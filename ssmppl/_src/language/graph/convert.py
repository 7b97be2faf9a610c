"""From jaxprs to programs."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ssmppl._src.core.errors import ModelError, Source
from ssmppl._src.language.graph.ir import Branch, Constant, Loop, Node, Op, Program, Read, Report, Shape, Site, Var
from ssmppl._src.language.syntax import extension
from ssmppl._src.language.syntax.extension import Mark

_CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint", "eval_jaxpr"}


def variable(aval: Any) -> Var:
    return Var(tuple(aval.shape), aval.dtype)


def constant(value: Any, aval: Any) -> Constant:
    if not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended):
        value = np.array(value, aval.dtype)
    return Constant(tuple(aval.shape), aval.dtype, value)


def pruned(inputs: Sequence[Var], nodes: Sequence[Node], outputs: Sequence[Var]) -> Program:
    """The program without the nodes that reach no output, site or report."""
    needed, kept = set(outputs), []
    for node in reversed(nodes):
        named = isinstance(node, Site | Report) or any(body.sites or body.reports for body in node.bodies)
        if named or needed.intersection(node.outputs):
            needed |= node.uses
            kept.append(node)
    return Program(tuple(inputs), tuple(reversed(kept)), tuple(outputs))


class Converter:
    """Appends the equations of jaxprs to one list of nodes."""

    def __init__(self, reads: dict[tuple[str, str], Var], loops: Shape = ()) -> None:
        self.nodes: list[Node] = []
        self.reads, self.loops = reads, loops
        self.clock: dict[tuple[str, str], Var] = {}
        """Within a sub-step, the variables that stand for the time and the step length."""

    def inline(
        self, closed: Any, args: Sequence[Var], source: Source | None, constants: Sequence[Var] | None = None
    ) -> list[Var]:
        jaxpr, values = extension.opened(closed)
        if constants is None:
            constants = [constant(value, var.aval) for value, var in zip(values, jaxpr.constvars, strict=True)]
        scope = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

        def lookup(atom: Any) -> Var:
            return constant(atom.val, atom.aval) if extension.is_literal(atom) else scope[atom]

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, tuple(map(lookup, equation.invars)), self._line(jaxpr, equation, source))
            scope.update(zip(equation.outvars, outputs, strict=True))
        return [lookup(atom) for atom in jaxpr.outvars]

    def _line(self, jaxpr: Any, equation: Any, source: Source | None) -> Source | None:
        # JAX caches the jaxprs of its own helpers, with the line of whoever called them first.
        inherited = source is not None and extension.is_library(jaxpr)
        return source if inherited else extension.source_of(equation) or source

    def _body(self, closed: Any, bound: Sequence[Var], source: Source | None, loops: Shape) -> Program:
        inputs = [variable(var.aval) for var in extension.opened(closed)[0].invars[len(bound) :]]
        inner = type(self)(self.reads, loops)
        inner.clock = dict(self.clock)
        outputs = inner.inline(closed, [*bound, *inputs], source)
        return pruned(inputs, inner.nodes, outputs)

    def _equation(self, equation: Any, inputs: tuple[Var, ...], source: Source | None) -> Sequence[Var]:
        name, params = equation.primitive.name, equation.params
        outputs = tuple(variable(var.aval) for var in equation.outvars)
        if mark := extension.mark_of(equation):
            return [self._mark(dataclasses.replace(mark, source=mark.source or source), inputs, outputs[0])]
        if name in _CALLS:
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], inputs, source)
        if name == "scan":
            fixed, carried = extension.scan_layout(equation)
            length = params["length"]
            body = self._body(params["jaxpr"], inputs[:fixed], source, (*self.loops, length))
            self.nodes.append(Loop(inputs[fixed:], outputs, source, body, carried, length, params["reverse"]))
            return outputs
        for hidden in extension.marks_within(equation):
            if name != "cond" or hidden.family is not None or hidden.kind == "derived":
                raise ModelError(
                    f"ssm.{hidden.kind} is inside JAX's {name}, so it may not run at every step. Call it "
                    "outside and choose with jnp.where, or loop with lax.scan.",
                    hidden.source,
                )
        if name == "cond":
            cases = tuple(self._body(case, inputs[1:], source, self.loops) for case in params["branches"])
            if params.get("branches_platforms") is None:
                self.nodes.append(Branch(inputs[:1], outputs, source, cases))
                return outputs
        self.nodes.append(Op(inputs, outputs, source, name, params, equation))
        return outputs

    def _mark(self, mark: Mark, inputs: tuple[Var, ...], output: Var) -> Var:
        if mark.family is not None:
            site = Site(inputs, (output,), mark.source, mark.kind, mark.name, mark.family, mark.support, self.loops)
            self.nodes.append(site)
        elif mark.kind == "derived":
            self.nodes.append(Report(inputs, (), mark.source, mark.name, self.loops))
        elif mark.kind == "clock":
            self.clock = {("time", ""): inputs[0], ("dt", ""): inputs[1]}
        else:
            key = (mark.kind, mark.name)
            read = self.reads.setdefault(key, Read(mark.shape, mark.dtype, *key, mark.source))
            if read.shape != mark.shape:
                raise ModelError(f"{mark.name!r} is read with shapes {read.shape} and {mark.shape}.", mark.source)
            return self.clock.get(key, read)
        return output


class ValuesOnly(Converter):
    """For a program that is only run: it keeps no source lines, and no rules for derivatives."""

    def _line(self, jaxpr: Any, equation: Any, source: Source | None) -> None:
        return None

    def _equation(self, equation: Any, inputs: tuple[Var, ...], source: Source | None) -> Sequence[Var]:
        if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            return self.inline(equation.params["call_jaxpr"], inputs, source)
        if (expanded := extension.expansion(equation)) is not None:
            return self.inline(expanded, inputs, source)
        return super()._equation(equation, inputs, source)


def program_of(
    closed: Any, source: Source | None = None, kind: type[Converter] = Converter
) -> tuple[Program, dict[Var, Any]]:
    """A jaxpr as a program of its own, and the traced values that it closes over."""
    jaxpr, values = extension.opened(closed)
    constants: list[Var] = []
    outer: dict[Var, Any] = {}
    for var, value in zip(jaxpr.constvars, values, strict=True):
        if isinstance(value, jax.core.Tracer):
            constants.append(variable(var.aval))
            outer[constants[-1]] = value
        else:
            constants.append(constant(value, var.aval))
    converter, inputs = kind({}), [variable(var.aval) for var in jaxpr.invars]
    outputs = converter.inline(closed, inputs, source, constants)
    return pruned(inputs, converter.nodes, outputs), outer
