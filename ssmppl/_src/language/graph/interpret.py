"""Runs a program on arrays. What a site does is up to the caller."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from ssmppl._src.language.families.base import Args
from ssmppl._src.language.graph.ir import Branch, Constant, Loop, Op, Program, Report, Site, Var
from ssmppl._src.language.graph.walker import Place, Walker
from ssmppl._src.language.syntax import extension

Visitor = Callable[[Site, Args, Any], tuple[Any, Any]]
"""(site, arguments, feed) -> (the site's value, anything to record)."""


class _Interpreter(Walker[Any]):
    def __init__(self, visit: Visitor, feeds: Mapping[str, Any]) -> None:
        self.visit, self.feeds = visit, feeds
        self.records: dict[str, Any] = {}

    def unbound(self, var: Var) -> Any:
        if not isinstance(var, Constant):
            raise KeyError(var)
        return var.value

    def operation(self, op: Op, args: list[Any], place: Place) -> Sequence[Any]:
        return extension.apply(op.equation, args)

    def site(self, site: Site, args: list[Any], place: Place) -> Any:
        value, self.records[site.name] = self.visit(site, tuple(map(jnp.asarray, args)), self.feeds.get(site.name))
        return jnp.asarray(value).astype(site.value.dtype)

    def report(self, report: Report, value: Any) -> None:
        self.records[report.name] = jnp.asarray(value)

    def loop(self, loop: Loop, args: list[Any], place: Place) -> Sequence[Any]:
        def body(carry: list[Any], sliced: Any) -> tuple[list[Any], Any]:
            inputs, feeds = sliced
            outputs, records = run(loop.body, place.scope, [*carry, *inputs], self.visit, feeds)
            return outputs[: loop.carried], (outputs[loop.carried :], records)

        sliced = (args[loop.carried :], {site.name: self.feeds.get(site.name) for site in loop.body.sites})
        carry, (stacked, records) = lax.scan(body, args[: loop.carried], sliced, loop.length, loop.reverse)
        self.records.update(records)
        return [*carry, *stacked]

    def branch(self, branch: Branch, index: Any, place: Place) -> Sequence[Any]:
        return lax.switch(
            index, [lambda case=case: run(case, place.scope, (), self.visit, {})[0] for case in branch.cases]
        )


def run(
    program: Program,
    outer: Mapping[Var, Any],
    inputs: Sequence[Any],
    visit: Visitor,
    feeds: Mapping[str, Any],
) -> tuple[list[Any], dict[str, Any]]:
    """Run a program. Returns its outputs, and by name each site's record and each derived value.

    `feeds` holds a pytree for any site that needs one. For a site inside scans, feeds and records have
    the scans' lengths as leading axes.
    """
    interpreter = _Interpreter(visit, feeds)
    return list(map(jnp.asarray, interpreter.run(program, outer, inputs))), interpreter.records
