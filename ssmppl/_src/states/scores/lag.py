"""The fixed-lag estimate (Olsson, Cappé, Douc and Moulines, 2008).

The term s_u of row u is averaged over the particles' ancestry at row u + lag, and is never revised after that. The term
that is frozen with it for the information is  E[h_u] + Var[s_u] + 2 Cov[s_u, s_{u+1} + ... + s_{u+lag}].
"""

import dataclasses

import jax.numpy as jnp

from ssmppl._src.core.errors import require_count
from ssmppl._src.states.filters.loop import FilterStep, gather
from ssmppl._src.states.scores.base import Score, Sums, covariance, mean
from ssmppl._src.states.scores.terms import AdditiveFunctional


@dataclasses.dataclass(frozen=True)
class FixedLag(Score):
    """Biased unless the model forgets its state within `lag` rows. Time and memory grow with `lag`."""

    lag: int = 20

    def __post_init__(self) -> None:
        require_count("lag", self.lag, 0)

    def update(self, terms: AdditiveFunctional, before: Sums | None, step: FilterStep) -> Sums:
        if before is None or step.before is None:
            new, tangents = terms.along(step, [])
            frozen, window = jnp.zeros(len(new)), jnp.zeros((self.lag, *new.shape))
        else:
            (frozen, window), weights, size = before.recent, step.before.weights, terms.size
            frozen += mean(window[0], weights)
            if terms.second:
                oldest, later = window[0, :size], jnp.sum(window[1:, :size], 0)
                frozen = frozen.at[size:].add(covariance(oldest, oldest + 2 * later, weights))
            new, tangents = terms.along(step, gather(before.tangents, step.ancestors, axis=1))
            window = gather(window[1:], step.ancestors, axis=2)
        window = jnp.where(step.cloud.weights > 0, jnp.concatenate([window, new[None]]), 0.0)
        return Sums.of(step, tangents, frozen[:, None] + jnp.sum(window, 0), (frozen, window))
