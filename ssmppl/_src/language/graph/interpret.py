"""Runs a program on arrays. What a site does is up to the caller."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from ssmppl._src.language.families.base import Args
from ssmppl._src.language.graph.ir import Branch, Constant, Loop, Op, Program, Report, Site, Var
from ssmppl._src.language.graph.stages import Drawable, stages
from ssmppl._src.language.graph.walker import Place, Walker
from ssmppl._src.language.syntax import extension

Visitor = Callable[[Site, Args, Any], tuple[Any, Any]]
"""(site, arguments, feed) -> (the site's value, anything to record)."""
Preparer = Callable[[list[Drawable], list[Args], list[Any]], list[Any]]
"""(binomial sites that can be drawn together, their arguments, their feeds) -> the feeds to visit them with.

The trials of a site that is `chained` are not known yet, and are given as 1.
"""


class _Interpreter(Walker[Any]):
    def __init__(self, visit: Visitor, feeds: Mapping[str, Any], prepare: Preparer | None) -> None:
        self.visit, self.feeds, self.prepare = visit, dict(feeds), prepare
        self.records: dict[str, Any] = {}

    def scope_after(self, program: Program, outer: Mapping[Var, Any], position: tuple[int, ...] = ()) -> dict[Var, Any]:
        if self.prepare is None:
            return super().scope_after(program, outer, position)
        scope = dict(outer)
        for draws, nodes in stages(program):
            args = [self._arguments(draw, scope) for draw in draws]
            feeds = self.prepare(draws, args, [self.feeds[draw.site.name] for draw in draws])
            self.feeds |= {draw.site.name: feed for draw, feed in zip(draws, feeds, strict=True)}
            scope = super().scope_after(Program((), tuple(nodes), ()), scope, position)
        return scope

    def _arguments(self, draw: Drawable, scope: Mapping[Var, Any]) -> Args:
        known = tuple(jnp.asarray(self.value(var, scope)) for var in draw.site.inputs[draw.chained :])
        return (jnp.ones_like(known[0]), *known) if draw.chained else known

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
            outputs, records = run(loop.body, place.scope, [*carry, *inputs], self.visit, feeds, self.prepare)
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
    prepare: Preparer | None = None,
) -> tuple[list[Any], dict[str, Any]]:
    """Run a program. Returns its outputs, and by name each site's record and each derived value.

    `feeds` holds a pytree for any site that needs one. For a site inside scans, feeds and records have
    the scans' lengths as leading axes.
    """
    interpreter = _Interpreter(visit, feeds, prepare)
    return list(map(jnp.asarray, interpreter.run(program, outer, inputs))), interpreter.records
