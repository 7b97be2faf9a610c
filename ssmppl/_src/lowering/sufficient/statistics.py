"""Running a graph on split arrays, to give

    log p(draws, row | state before) = natural(parameters) . statistics(state before, draws, row) + data alone

The sum of the statistics over the rows is then sufficient. This needs a state that is not itself a function of
the parameters. One run gives both factors, and XLA drops whichever is not used.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.interpret import run
from ssmppl._src.language.graph.ir import Branch, Constant, Loop, Node, Op, Program, Site, Var
from ssmppl._src.language.graph.walker import Place, Walker
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.lowering.sufficient import densities, operations
from ssmppl._src.lowering.sufficient.split import BOTH, CONSTANT, DATA, PARAMETERS, Inseparable, Product, Split
from ssmppl._src.lowering.system import State, block_name
from ssmppl._src.lowering.trees import zeros_of

Value = Split | Node
"""A value that could not be separated is represented by the node that made it."""
SiteRule = Callable[[Site, list[Value], tuple[int, ...]], Value]
MOST_ROUNDING = 0.1
UNUSABLE = (
    "the sufficient statistics are lost to rounding or are not finite, so the estimates cannot be relied on. Subtract "
    "a large level from the data, use float64, and give noise to every draw whose mean has a parameter in it."
)


def _mixing(node: Node) -> str:
    what = node.name if isinstance(node, Op) else "a loop or a branch"
    return f"{what} at {node.source} mixes the parameters with the state or the data"


def _stacked(loop: Loop, parts: Sequence[Value]) -> Value:
    splits = [part for part in parts if isinstance(part, Split)]
    side = functools.reduce(int.__or__, (part.side for part in splits), CONSTANT)
    return loop if side == BOTH or len(splits) < len(parts) else Split(side, jnp.stack([part.value for part in splits]))


class _Separation(Walker[Value]):
    def __init__(self, rule: SiteRule) -> None:
        self.rule = rule

    def unbound(self, var: Var) -> Value:
        assert isinstance(var, Constant)
        return Split(CONSTANT, var.value)

    def _inseparable(self, node: Node, place: Place) -> list[Value]:
        """Represent the node's outputs by the first node that mixed parameters and data, which may be this one."""
        used = (self.value(var, place.scope) for var in (*node.inputs, *node.uses))
        return [next((value for value in used if isinstance(value, Node)), node)] * len(node.outputs)

    def _one_sided(self, node: Node, place: Place) -> list[Value] | None:
        """The node's outputs, if it does not use both the parameters and the data."""
        used = {var: self.value(var, place.scope) for var in node.uses}
        splits = {var: value for var, value in used.items() if isinstance(value, Split)}
        side = functools.reduce(int.__or__, (split.side for split in splits.values()), CONSTANT)
        if side == BOTH or len(splits) < len(used):
            return None
        arrays = {var: split.value for var, split in splits.items()}
        made, _ = run(Program((), (node,), node.outputs), arrays, (), lambda *_: (None, None), {})
        return [Split(side, array) for array in made]

    def operation(self, op: Op, args: list[Value], place: Place) -> Sequence[Value]:
        if (made := self._one_sided(op, place)) is not None:
            return made
        splits = [arg for arg in args if isinstance(arg, Split)]
        if len(splits) == len(args):
            with contextlib.suppress(Inseparable):
                return operations.apply(op, splits)
        return self._inseparable(op, place)

    def site(self, site: Site, args: list[Value], place: Place) -> Value:
        return self.rule(site, args, place.position)

    def element(self, value: Value, index: int) -> Value:
        return value.each(lambda array: array[index]) if isinstance(value, Split) else value

    def loop(self, loop: Loop, args: list[Value], place: Place) -> list[Value]:
        if not loop.body.sites and (made := self._one_sided(loop, place)) is not None:
            return made
        carry, by_output = self.unrolled(loop, args, place)
        return [*carry, *(_stacked(loop, parts) for parts in by_output)]

    def branch(self, branch: Branch, index: Value, place: Place) -> list[Value]:
        return self._one_sided(branch, place) or self._inseparable(branch, place)


@dataclasses.dataclass(frozen=True)
class Sufficient:
    """Statistics for the parameters `names`. Those in `others` vary too, and count as data; the rest are fixed."""

    graph: Graph
    names: tuple[str, ...]
    others: tuple[str, ...] = ()

    def _factors(
        self, params: Params, block: str, state: State | None, row: Row, values: Params
    ) -> tuple[Array, Array]:
        graph, program = self.graph, self.graph.blocks[block]
        products: list[Product] = []

        def parameter(site: Site, args: list[Value], position: tuple[int, ...]) -> Value:
            side = PARAMETERS if site.name in self.names else DATA if site.name in self.others else CONSTANT
            return Split(side, jnp.asarray(params[site.name])[position])

        def visit(site: Site, args: list[Any], position: tuple[int, ...]) -> Value:
            observed = site.kind == "observe"
            if site.family.name == "Delta" and not observed:
                return args[0]
            value = jnp.asarray((row.values if observed else values)[site.name])[position]
            for mixed in (arg for arg in args if isinstance(arg, Node)):
                raise Inseparable(f"in the distribution of {site}, {_mixing(mixed)}")
            if any(arg.side & PARAMETERS for arg in args):
                try:
                    found = densities.log_density(
                        site, args, value, row.seen[site.name][position] if observed else None
                    )
                except Inseparable:
                    raise Inseparable(
                        f"the distribution of {site} is not known to be an exponential family in these parameters"
                    ) from None
                products.extend((a, jnp.ones_like(a) if b is None else b) for a, b in found.products if a is not None)
            return Split(DATA, value)

        outer: dict[Var, Value] = dict(
            zip(graph.setup.outputs, _Separation(parameter).run(graph.setup, {}), strict=True)
        )
        outer |= {read: Split(DATA, row.reads[read.key]) for read in program.reads}
        inputs = [] if state is None else [Split(DATA, state[name]) for name in graph.state]
        outputs = _Separation(visit).run(program, outer, inputs)
        for name, output in zip(graph.state, outputs, strict=False):
            if isinstance(output, Node) or output.side & PARAMETERS:
                raise Inseparable(
                    f"the state {name!r} is computed from these parameters, but would have to be drawn, as by "
                    "ssm.sample(name, dist.Normal(mean, sd))"
                )
        flat = [jnp.concatenate([jnp.zeros(0), *(jnp.ravel(pair[k]) for pair in products)]) for k in range(2)]
        return flat[0], flat[1]

    def _naturals(self, params: Params) -> list[Array]:
        graph = self.graph

        def zeros(sites: Any) -> Params:
            return {site.name: jnp.zeros(site.shape, site.value.dtype) for site in sites}

        values = zeros(graph.observed.values())
        row = Row(0, zeros_of(graph.reads), values, {name: value == 0 for name, value in values.items()})
        states = {block: None if block == "initial" else zeros_of(graph.state) for block in graph.blocks}
        return [self._factors(params, b, states[b], row, zeros(graph.blocks[b].draws))[0] for b in graph.blocks]

    def _sizes(self) -> list[int]:
        """The number of statistics of each block."""
        if self not in self.graph.facts:
            params = {name: jax.ShapeDtypeStruct(s.shape, s.value.dtype) for name, s in self.graph.params.items()}
            self.graph.facts[self] = [len(part) for part in jax.eval_shape(self._naturals, params)]
        return self.graph.facts[self]

    @property
    def obstacle(self) -> str | None:
        """Why there are no such statistics, if none were found."""
        try:
            self._sizes()
        except Inseparable as error:
            return f"no sufficient statistics were found for {', '.join(map(repr, self.names))}: {error}"
        return None

    @property
    def size(self) -> int:
        return sum(self._sizes())

    def statistics(self, params: Params, block: str, state: State | None, row: Row, values: Params) -> Array:
        """The statistics of one run of a block from `state`, with these values of its draws. Other blocks' are 0."""
        sizes, index = self._sizes(), list(self.graph.blocks).index(block)
        return jnp.pad(
            self._factors(params, block, state, row, values)[1], (sum(sizes[:index]), sum(sizes[index + 1 :]))
        )

    def of_move(self, params: Params, parent: State | None, state: State, row: Row, draws: Any) -> Array:
        moved = self.statistics(params, block_name(parent), parent, row, draws[0])
        return moved + self.statistics(params, "observation", state, row, draws[1])

    def _terms(self, params: Params, statistics: Array) -> Array:
        return jnp.where(statistics == 0, 0.0, jnp.concatenate(self._naturals(params))) * statistics

    def log_density(self, params: Params, statistics: Array) -> Array:
        """The log density of the rows that these statistics summarise, up to a constant."""
        return jnp.sum(self._terms(params, statistics))

    def rounding(self, params: Params, statistics: Array) -> Array:
        """Roughly the cancellation error of `log_density`. It is not finite if any statistic is not."""
        terms = self._terms(params, statistics)
        return jnp.finfo(terms.dtype).eps * jnp.sum(jnp.abs(terms))


def largest_sufficient(graph: Graph, free: tuple[str, ...]) -> Sufficient:
    """Statistics for all the free parameters, or else for as many as can be added one by one, in their order."""
    if (found := Sufficient(graph, free)).obstacle is None:
        return found
    found = Sufficient(graph, (), free)
    for name in free:
        wider = Sufficient(graph, (*found.names, name), tuple(other for other in found.others if other != name))
        found = found if wider.obstacle else wider
    # Redrawing a parameter would also change any other parameter whose support depends on it.
    return Sufficient(graph, (), free) if any(graph.params[n].family.moving_support for n in found.others) else found
