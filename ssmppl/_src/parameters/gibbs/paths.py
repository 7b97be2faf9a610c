"""Blocks that draw the state at all rows: exactly where it is linear and Gaussian, and by particles elsewhere."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.analysis.densities import diffuse_site
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.analysis.structure import flat, origins_of, structure
from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.trees import either
from ssmppl._src.parameters.gibbs.base import (
    Block,
    Grouped,
    Update,
    state_groups,
    state_obstacle,
    state_positions,
    state_shapes,
)
from ssmppl._src.parameters.gibbs.current import Current
from ssmppl._src.parameters.gibbs.layout import Token, layout
from ssmppl._src.parameters.gibbs.part import redrawn_part
from ssmppl._src.states.filters.kalman import Kalman
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell
from ssmppl._src.states.smoothers.conditional import PARTICLES, conditional_filter, conditional_step, reference_of
from ssmppl._src.states.smoothers.gaussian import ForwardPass
from ssmppl._src.states.smoothers.noises import noises_of

_TRACE, _REFERENCE, _NEW_PATH = range(3)
"""The children of an update's stream: to complete the current path's draws, to condition on it, and to draw anew."""


def _not_state(graph: Graph, names: tuple[str, ...]) -> str | None:
    return next((f"{name!r} is not a part of the state" for name in names if name not in graph.state), None)


def _fraction_changed(old: Any, new: Any, length: int) -> Array:
    """The fraction of the rows at which anything changed."""
    changed = jnp.concatenate([jnp.zeros((length, 0), bool), *((old[n] != new[n]).reshape(length, -1) for n in old)], 1)
    return jnp.mean(jnp.any(changed, axis=1).astype(float))


@dataclasses.dataclass(frozen=True)
class GaussianPath(Block):
    """Forward filtering and backward sampling (Carter and Kohn, 1994; Frühwirth-Schnatter, 1994).

    It draws all that the compiler finds linear and Gaussian given the rest. Any names are only checked to be in it.
    """

    names: Any = ()

    def refusal(self, graph: Graph) -> str | None:
        part = partition(graph)
        if reason := _not_state(graph, self.names) or (part.obstacle and RaoBlackwell().refusal(graph)):
            return reason
        for name in self.names:
            if not set(state_positions(graph, (name,))) <= set(part.state):
                return f"{name!r} is not in the part that is linear and Gaussian: {part.obstacle}"
        return None if self.covers(graph) else "nothing in the model is both latent and Gaussian"

    def reason(self, graph: Graph) -> str:
        facts = structure(graph)
        names = ", ".join(facts.describe(partition(graph).origins)) or "the noise"
        return f"{names} is linear and Gaussian given the rest"

    def covers(self, graph: Graph) -> set[Token]:
        found, part, facts = layout(graph), partition(graph), structure(graph)
        made = {block: flat(facts.drawn[block].outputs) for block in ("initial", "transition")}
        solved = origins_of(flat([facts.noise["transition"][site.name] for site in found.solved]))

        def moves(block: str, name: str, element: int) -> bool:
            place = found.places[block][name].flat[element]
            if name in found.clusters:
                return place in part.state and not made[block][place].origins & solved & ~part.origins
            own = facts.noise[block][name].flat[element].origins & part.origins
            pinned = origins_of(made[block][list(part.pinned)]) if block in made else 0
            return bool(own) and (place in part.state or not own & pinned)

        return {token for token in found.tokens() if moves(*token)}

    def update(self, current: Current, memory: Any, stream: Stream) -> Update:
        system, rows = current.system, current.rows
        if partition(current.graph).obstacle is None:
            forward = ForwardPass.of(Kalman(), system, rows)
        else:
            forward = ForwardPass.over(
                system,
                rows,
                *noises_of(system, rows, current.trace(stream.child(_TRACE)), stream.child(_REFERENCE), True),
            )
        return Update(dataclasses.replace(current, path=forward.trace(stream.child(_NEW_PATH))))


@dataclasses.dataclass(frozen=True)
class ParticlePath(Grouped):
    """Particle Gibbs (Andrieu, Doucet and Holenstein, 2010) on the named parts of the state, given the others.

    `each=1` updates one object of many at a time. With no names it draws the whole path with all its latent draws.
    """

    names: Any = ()
    particles: int = dataclasses.field(default=PARTICLES, kw_only=True)
    backward: bool = dataclasses.field(default=True, kw_only=True)
    """Backward sampling (Whiteley, 2010), without which early rows seldom change."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("particles", self.particles, 2)

    def _masks(self, graph: Graph) -> np.ndarray:
        """For each group, which elements of the flattened state are in it."""
        positions = np.arange(sum(var.size for var in graph.state.values()))
        return np.array([np.isin(positions, group) for group in state_groups(graph, self)])

    def refusal(self, graph: Graph) -> str | None:
        if not self.names:
            if self.each or self.groups or not self.backward:
                return "each, groups and backward=False need the names of the parts"
            return conditional_filter(graph, None, self.particles).refusal(graph)
        reason = _not_state(graph, self.names) or self.grouping_refusal(state_shapes(graph, self.names))
        if reason or (reason := state_obstacle(graph, np.flatnonzero(self._masks(graph).any(0)))):
            return reason
        for block, name, _ in sorted(self.covers(graph)):
            site = next((site for site in graph.blocks[block].draws if site.name == name), None)
            if site is not None and site is diffuse_site(graph):
                return f"{site} has infinite variance, so particles cannot be drawn from it"
            if site is not None and site.family.event_ndim and site.family.name != "MultivariateNormal":
                places = layout(graph).places[block][name]
                inside = (self._masks(graph)[:, places] & (places >= 0)).reshape(-1, places.shape[-1])
                if site.family.event_ndim > 1 or (inside.any(1) != inside.all(1)).any():
                    return f"it would split a vector of {site}, which only a Gaussian allows"
        return None

    def reason(self, graph: Graph) -> str:
        return "is drawn by conditional SMC" + (", given the rest of the state" if self.names else ", as a whole path")

    def covers(self, graph: Graph) -> set[Token]:
        return layout(graph).tokens(np.flatnonzero(self._masks(graph).any(0)) if self.names else None)

    def update(self, current: Current, memory: Any, stream: Stream) -> Update:
        graph, length = current.graph, current.rows.length
        if not self.names:
            method, system = conditional_filter(graph, None, self.particles), current.system
            reference = reference_of(
                method, system, current.rows, current.trace(stream.child(_TRACE)), stream.child(_REFERENCE)
            )
            path, possible = conditional_step(method, system, current.rows, reference, stream.child(_NEW_PATH))
            path = either(possible, path, current.path)
            old, new = (own.states | own.observation for own in (current.path, path))
            return Update(dataclasses.replace(current, path=path), None, _fraction_changed(old, new, length))
        masks, drawing = self._masks(graph), frozenset(token[:2] for token in self.covers(graph))

        def one(current: Current, item: tuple[Array, Array]) -> tuple[Current, Array]:
            states = redrawn_part(current, item[1], drawing, self.particles, self.backward, stream.child(item[0]))
            return current.replace(states), _fraction_changed(current.path.states, states, length)

        current, fractions = lax.scan(one, current, (jnp.arange(len(masks)), jnp.asarray(masks)))
        return Update(current, None, jnp.mean(fractions))
