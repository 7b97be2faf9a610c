"""The cross-entropy method (Rubinstein, 1999), on the standard normals u that drive a path.

The proposal is N(m, I). Each round sets m to the mean of the best paths' u, weighted by exp(|m|^2 / 2 - m.u), until
those paths lie in the event. The estimate is then importance sampling with fresh draws, and so is unbiased.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.errors import require_count, require_probability
from ssmppl._src.core.numerics.resampling import normalise
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.toolkits.rare.base import Method, Replication, Stages, inside, needs_steps
from ssmppl._src.toolkits.rare.event import Event, PathPoint
from ssmppl._src.toolkits.rare.noise import NoiseLayout, tabulated

# The first shift that reaches the event was fitted to the tail of a proposal that mostly missed it, so fit one more.
_ROUNDS_INSIDE = 2


class _Round(NamedTuple):
    shift: Array
    rounds: Array
    reached: Array
    finished: Array
    points: PathPoint
    log_masses: Array
    fault: Array


@dataclasses.dataclass(frozen=True)
class CrossEntropy(Method):
    """The cross-entropy method, which shifts the mean of the standard normal behind each draw.

    It is best where the event happens in one way, and there are far fewer draws than particles. If the event can happen
    in two ways, as with a score abs(x), this finds one of them, and its standard error will not show that.
    """

    particles: int = 5000
    keep: float = 0.1
    most_levels: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        require_probability("keep", self.keep)
        require_count("most_levels", self.most_levels)

    def refusal(self, event: Event) -> str | None:
        if event.endless or NoiseLayout(event).smooth.any():
            return needs_steps(event)
        return "it shifts draws through their quantile functions, and none of the model's has a known one"

    def size(self, event: Event) -> float:
        return super().size(event) + 3.0 * NoiseLayout(event).size

    def runs(self, event: Event, stream: Stream, count: int) -> list[Replication]:
        return super().runs(tabulated(event), stream, count)

    def run(self, event: Event, stream: Stream) -> Replication:
        layout, count = NoiseLayout(event), self.particles
        walk = jax.vmap(lambda normals: layout.walk(event, normals))

        def step(last: _Round) -> _Round:
            noise = stream.child(last.rounds).normal((count, layout.size))
            points = walk(noise + last.shift)
            log_ratios = -jnp.sum((noise + last.shift / 2) * last.shift, 1)
            level = jnp.minimum(jnp.sort(points.score)[-math.ceil(self.keep * count)], event.threshold)
            # Where scores tie at the level, only those above it move the proposal toward the event.
            above = (points.score > level) & (level < event.threshold)
            best = jnp.where(jnp.any(above), above, points.score >= level)
            weights = normalise(jnp.where(best, log_ratios, -jnp.inf))[0]
            return _Round(
                last.shift + layout.smooth * jnp.dot(weights, noise, precision="highest"),
                last.rounds + 1,
                last.reached + (level >= event.threshold),
                (last.reached >= _ROUNDS_INSIDE) | (last.rounds >= self.most_levels),
                points,
                log_ratios - math.log(count),
                jnp.maximum(last.fault, jnp.max(points.fault)),
            )

        blank = jax.eval_shape(walk, jnp.zeros((count, layout.size)))
        blank, zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank), jnp.zeros((), jnp.int32)
        start = _Round(jnp.zeros(layout.size), zero, zero, jnp.array(False), blank, jnp.zeros(count), zero)
        end = lax.while_loop(lambda last: ~last.finished, step, start)
        return Replication(
            end.points,
            inside(event, end.points, end.log_masses),
            end.fault,
            end.reached == 0,
            Stages.single(end.points.score, end.log_masses),
            shift=end.shift,
            beyond_reach=layout.beyond_reach(end.shift[None] + np.array([[-1], [1]], end.shift.dtype)),
        )
