"""The one interpreter. What a site does is up to the caller."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from ssmppl._src.language.families.base import Args
from ssmppl._src.language.graph.ir import Branch, Constant, Loop, Op, Program, Report, Site, Var
from ssmppl._src.language.syntax import extension

Visitor = Callable[[Site, Args, Any], tuple[Any, Any]]
"""(site, arguments, feed) -> (the site's value, anything to record)."""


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
    scope = {**outer, **dict(zip(program.inputs, inputs, strict=True))}
    records: dict[str, Any] = {}

    def lookup(var: Var) -> Any:
        return var.value if isinstance(var, Constant) else scope[var]

    for node in program.nodes:
        args = [lookup(var) for var in node.inputs]
        results: Sequence[Any] = ()
        if isinstance(node, Op):
            results = extension.apply(node.equation, args)
        elif isinstance(node, Site):
            value, records[node.name] = visit(node, tuple(map(jnp.asarray, args)), feeds.get(node.name))
            results = [jnp.asarray(value).astype(node.value.dtype)]
        elif isinstance(node, Report):
            records[node.name] = jnp.asarray(args[0])
        elif isinstance(node, Loop):
            results, stacked = _loop(node, scope, args, visit, feeds)
            records.update(stacked)
        elif isinstance(node, Branch):
            cases = [lambda case=case: run(case, scope, (), visit, {})[0] for case in node.cases]
            results = lax.switch(args[0], cases)
        scope.update(zip(node.outputs, results, strict=True))
    return [jnp.asarray(lookup(var)) for var in program.outputs], records


def _loop(
    loop: Loop, scope: Mapping[Var, Any], args: list[Any], visit: Visitor, feeds: Mapping[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    def body(carry: list[Any], sliced: Any) -> tuple[list[Any], Any]:
        outputs, records = run(loop.body, scope, [*carry, *sliced[0]], visit, sliced[1])
        return outputs[: loop.carried], (outputs[loop.carried :], records)

    inner = {site.name: feeds.get(site.name) for site in loop.body.sites}
    sliced = (args[loop.carried :], inner)
    carry, (stacked, records) = lax.scan(body, args[: loop.carried], sliced, loop.length, loop.reverse)
    return [*carry, *stacked], records
