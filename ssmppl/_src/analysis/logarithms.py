"""Whether a model may take the logarithm of a draw, which magnifies the error of a draw that has underflowed."""

from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Branch, Loop, Op, Site, Var
from ssmppl._src.language.graph.walker import Place, Walker


class _ComputedFrom(Walker[bool]):
    """Whether a variable is computed from one draw, other than through a later draw."""

    def __init__(self, draw: Site) -> None:
        self.draw, self.logged = draw, False

    def unbound(self, var: Var) -> bool:
        return False

    def operation(self, op: Op, args: list[bool], place: Place) -> list[bool]:
        self.logged |= op.name in ("log", "log1p") and any(args)
        return [any(args)] * len(op.outputs)

    def site(self, site: Site, args: list[bool], place: Place) -> bool:
        return site is self.draw or (site.family.name == "Delta" and args[0])

    def loop(self, loop: Loop, args: list[bool], place: Place) -> list[bool]:
        carry, outputs = self.fixed_point(loop.body, place.scope, args[: loop.carried], args[loop.carried :])
        return [*carry, *outputs[loop.carried :]]

    def branch(self, branch: Branch, index: bool, place: Place) -> list[bool]:
        return [index or any(options) for options in self.cases(branch, place)]

    def widened(self, old: bool, new: bool) -> bool:
        return old or new


def reaches_logarithm(graph: Graph, draw: Site) -> bool:
    """Whether the draw enters a logarithm, either in its own row or through the state in a later row."""
    walker = _ComputedFrom(draw)
    state, _ = walker.fixed_point(graph.transition, {}, walker.run(graph.initial, {}))
    walker.run(graph.observation, {}, state)
    return walker.logged
