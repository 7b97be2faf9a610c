"""Feynman-Kac models for conditional SMC: particle 0 follows a reference path, which is passed in `Row.guide`."""

from typing import Any

from jax import Array

from ssmppl._src.data.series import Row
from ssmppl._src.lowering.feynman_kac import FeynmanKac, Propagated, drawn_values
from ssmppl._src.lowering.gaussian import Belief
from ssmppl._src.lowering.marginalised import Marginalised, repeated_step
from ssmppl._src.lowering.system import Noise, State, block_name, normal_size
from ssmppl._src.lowering.trees import either

Anchor = tuple[Array, State] | None
"""Whether the state at the first row is known, and that state."""


class Conditional(FeynmanKac):
    """The reference at a row is (state, the draws of the state's block, the draws of the observation block)."""

    first: Any
    """The reference at the first row."""
    active: Array
    """If false, the reference is ignored."""
    anchor: Anchor = None

    def move(self, particle: State | None, row: Row, noise: Noise) -> Propagated:
        system, graph, pinned = self.system, self.system.graph, self.active & (noise.stream.lane == 0)
        program, reference = graph.blocks[block_name(particle)], self.first if particle is None else row.guide
        first, second = noise.split(normal_size(program))
        moved = system.execute(program, particle, row, first, reference[1], use_given=pinned)
        # The state is copied, since chaotic dynamics would carry a recomputed one away from the reference.
        state = either(pinned, reference[0], moved.state)
        seen = system.execute(graph.observation, state, row, second, reference[2], use_given=pinned)
        log_weight = seen.log_density(graph.observed) + moved.penalty + seen.penalty
        if particle is None and self.anchor is not None:
            state, log_weight = either(self.anchor[0], (self.anchor[1], 0.0), (state, log_weight))
        return Propagated(
            state, log_weight, (drawn_values(program, moved), drawn_values(graph.observation, seen)), {}, {}, {}
        )


class ConditionalMarginalised(Marginalised):
    """The reference at a row is its `Draws`."""

    first: Any
    active: Array

    def move(self, particle: Belief | None, row: Row, noise: Noise) -> Propagated:
        # Only the draws of the unconditional move are used, so its Kalman update is never computed.
        free, reference = super().move(particle, row, noise).draws, self.first if particle is None else row.guide
        draws = either(self.active & (noise.stream.lane == 0), reference, free)
        result = repeated_step(self.system, row, draws)(particle)
        return Propagated(result.belief, result.log_likelihood, draws, {}, {}, {})
