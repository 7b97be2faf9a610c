"""Metropolis blocks for a continuous path: a row at a time, and bridges (after Murphy, 2013, section 6.6)."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.errors import MethodError, require_count, suggest
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.parameters import adaptation
from ssmppl._src.parameters.gibbs.base import (
    Grouped,
    Update,
    state_groups,
    state_obstacle,
    state_positions,
    state_shapes,
)
from ssmppl._src.parameters.gibbs.current import Current
from ssmppl._src.parameters.gibbs.layout import Token, layout
from ssmppl._src.parameters.gibbs.windows import StateParts, Tiling, WindowMove

_GREEDY_SWEEPS = 16
"""For this many sweeps of warm-up, any move that raises the density is accepted and the curvature is recomputed.

In the rest of warm-up, the curvature is recomputed once in this many sweeps.
"""


class _Proposal(NamedTuple):
    uses_data: float
    uses_next_row: float
    has_drift: bool
    goal: float
    """The acceptance rate that the step size is tuned to. With 0, the step size stays at 1."""


_PROPOSALS = {
    "walk": _Proposal(0.0, 0.0, False, 0.3),
    "predictive": _Proposal(0.0, 0.0, True, 0.0),
    "adapted": _Proposal(1.0, 0.0, True, 0.0),
    "conditional": _Proposal(1.0, 1.0, True, 0.6),
}


@dataclasses.dataclass(frozen=True)
class _Windowed(Grouped):
    steps: int = dataclasses.field(default=1, kw_only=True)
    """Passes over the path in each sweep."""
    summary: ClassVar[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("steps", self.steps)

    @abc.abstractmethod
    def _moves(self) -> tuple[int, tuple[str, ...]]:
        """The length of a window, and the proposals that are taken in turn."""

    def _positions(self, graph: Graph) -> list[int]:
        return [position for group in state_groups(graph, self) for position in group]

    def refusal(self, graph: Graph) -> str | None:
        for name in self.names:
            if name not in graph.state or not jnp.issubdtype(graph.state[name].dtype, jnp.floating):
                return f"{name!r} is not a continuous part of the state"
        reason = self.grouping_refusal(state_shapes(graph, self.names))
        if reason or (reason := state_obstacle(graph, self._positions(graph))):
            return reason
        if not set(self._positions(graph)) <= set(layout(graph).drawn("transition")):
            return "the transition does not draw all of its elements. Leave those out with groups="
        for block, name, _ in sorted(self.covers(graph)):
            for site in graph.blocks[block].draws:
                if site.name == name and (
                    site.family.discrete
                    or site.family.atoms
                    or (site.family.event_ndim and not site.family.uses_normals)
                ):
                    return f"the values of {site} do not fill a region in which a Gaussian step could land"
        return None

    def reason(self, graph: Graph) -> str:
        return self.summary

    def covers(self, graph: Graph) -> set[Token]:
        return layout(graph).tokens(self._positions(graph))

    def _stages(self, current: Current) -> tuple[Tiling, WindowMove, _Proposal]:
        """Each proposal moves each group in two tilings, so that the rows held fixed in one are moved in the other."""
        length, proposals = self._moves()
        tiling = Tiling(min(length, current.rows.length), current.rows.length)
        first = np.isin([*state_positions(current.graph, self.names), -1], layout(current.graph).drawn("initial"))
        stages = [
            (WindowMove(group, first[group], shift, *_PROPOSALS[name][:2]), _PROPOSALS[name])
            for name in proposals
            for group in self.table(state_shapes(current.graph, self.names))
            for shift in (0, (tiling.length + 1) // 2)
        ]
        return tiling, *jax.tree.map(lambda *values: jnp.asarray(np.stack(values)), *stages)

    def start(self, current: Current) -> Any:
        tiling, stages, _ = self._stages(current)
        count, width = stages.group.shape
        blocks = jnp.zeros((count, tiling.length, tiling.windows, width, width))
        return (blocks, blocks), jnp.ones((count, tiling.windows))

    def update(self, current: Current, memory: Any, stream: Stream) -> Update:
        selected = StateParts(current, self.names)
        tiling, stages, proposals = self._stages(current)
        sweep = current.sweep
        vectors = selected.vectors
        count = len(stages.group)
        greedy = current.adapting & (sweep < _GREEDY_SWEEPS)

        def recomputed() -> Any:
            curvatures = selected.curvatures(vectors)
            return lax.map(lambda stage: tiling.factor(curvatures, stage), stages)

        due = (sweep == 0) | greedy | (current.adapting & (sweep % _GREEDY_SWEEPS == 0))
        factors = lax.cond(due, recomputed, lambda: memory[0])
        rate = current.adapting * adaptation.gain(sweep)

        def one(number: Array, carry: Any) -> Any:
            (point, sizes, accepted, tried), k = carry, number % count
            stage, proposal, factor = jax.tree.map(lambda leaf: leaf[k], (stages, proposals, factors))
            # A step of size 1 is independent of the current path. A smaller one is a preconditioned Crank-Nicolson step
            # for the same Gaussian law.
            scale = jnp.where(proposal.has_drift, sizes[k] * jnp.sqrt(2 - sizes[k] ** 2), sizes[k])
            drift = proposal.has_drift * sizes[k] ** 2
            point, acceptance, nonempty = tiling.move(
                selected.gradients, point, stage, factor, (drift, scale), stream.child(number), greedy
            )
            tuned = sizes[k] * jnp.exp(
                adaptation.log_step_change((proposal.goal > 0) * rate, acceptance, proposal.goal)
            )
            sizes = sizes.at[k].set(jnp.where(proposal.has_drift | ~nonempty, jnp.minimum(tuned, 1.0), tuned))
            return (
                point,
                sizes,
                accepted + jnp.sum(acceptance * nonempty),
                tried + jnp.sum(nonempty, dtype=accepted.dtype),
            )

        start = ((vectors, selected.gradients(vectors)), memory[1], jnp.zeros(()), jnp.zeros(()))
        (vectors, _), sizes, accepted, tried = lax.fori_loop(0, self.steps * count, one, start)
        return Update(current.replace(selected.parts(vectors)), (factors, sizes), accepted / jnp.maximum(tried, 1))


@dataclasses.dataclass(frozen=True)
class SingleSite(_Windowed):
    """Moves the named parts of the state a row at a time: all the even rows at once, and then all the odd ones.

    `proposals` are taken in turn. "walk" is a tuned random walk shaped like the transition's noise, "predictive" draws
    from the transition, "adapted" also uses the row's data, and "conditional" uses the next row as well.
    """

    proposals: Any = dataclasses.field(default=("conditional",), kw_only=True)
    summary: ClassVar[str] = "takes Metropolis steps at alternate rows"

    def __post_init__(self) -> None:
        super().__post_init__()
        names = tuple(self.proposals) if isinstance(self.proposals, list | tuple) else (self.proposals,)
        for name in names or ("",):
            if name not in _PROPOSALS:
                raise MethodError(f"There is no proposal {name!r}. {suggest(name, _PROPOSALS)}")
        object.__setattr__(self, "proposals", names)

    def _moves(self) -> tuple[int, tuple[str, ...]]:
        return 1, self.proposals


@dataclasses.dataclass(frozen=True)
class Bridge(_Windowed):
    """Proposes `length` rows at a time from a Gaussian bridge between the rows at both ends, all windows at once.

    The bridge is that of the model linearised about the path, so for a linear Gaussian model it is the exact
    conditional (Shephard and Pitt, 1997). Where proposals are often rejected, warm-up reduces the step size.
    """

    length: int = dataclasses.field(default=20, kw_only=True)
    summary: ClassVar[str] = "takes Metropolis steps to Gaussian bridges over windows of rows"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("length", self.length)

    def _moves(self) -> tuple[int, tuple[str, ...]]:
        return self.length, ("conditional",)
