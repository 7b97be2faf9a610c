"""Multilevel splitting: the probability of ever reaching a threshold, as a product of larger conditional ones."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.errors import MethodError, require_count, require_probability
from ssmppl._src.core.numerics.resampling import multinomial, systematic
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.feynman_kac import Propagated
from ssmppl._src.lowering.system import Noise
from ssmppl._src.states.filters.loop import FilterStep, LoopSettings, gather, run_particles
from ssmppl._src.toolkits.rare.base import Method, Replication, inside
from ssmppl._src.toolkits.rare.event import Event, PathPoint
from ssmppl._src.toolkits.rare.interacting import OnPaths, bare_rows, descent


def _needs_passage(event: Event) -> str | None:
    return None if event.ever else 'it splits a path when it first passes a level, which needs when="ever"'


class _Levels(OnPaths):
    """A row of the loop is a level, held in its `guide`, and the potential is 1 for a path that reaches it."""

    def move(self, particle: PathPoint | None, row: Row, noise: Noise) -> Propagated:
        start = self.event.begin(noise.stream) if particle is None else particle
        point = self.event.run_until(start, row.guide, noise.stream)[0]
        return Propagated(point, jnp.where(point.score >= row.guide, 0.0, -jnp.inf), (), {}, {}, {})


@dataclasses.dataclass(frozen=True)
class Splitting(Method):
    """Fixed-effort splitting (Johansen, 2006, algorithm 5.4) at increasing `levels` of the score, then the threshold.

    Every path runs until it reaches the next level or ends, and the survivors are resampled. The product of the
    fractions that survive is unbiased.
    """

    levels: Sequence[float] = dataclasses.field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.levels) != 1:
            raise MethodError(f"levels must list the scores to split at, not {self.levels!r}.")
        levels = tuple(map(float, self.levels))
        if not np.isfinite(levels).all() or any(low >= high for low, high in itertools.pairwise(levels)):
            raise MethodError(f"levels must be finite and increasing, not {levels}.")
        object.__setattr__(self, "levels", levels)

    def refusal(self, event: Event) -> str | None:
        if self.levels and np.asarray(self.levels[-1], event.threshold.dtype) > event.threshold:
            return f"the level {self.levels[-1]} is above the threshold"
        return _needs_passage(event)

    def run(self, event: Event, stream: Stream) -> Replication:
        def record(carry: Any, step: FilterStep) -> tuple[Array, Any]:
            points = step.cloud.particles
            unfinished = jax.vmap(event.unfinished)(points)
            return descent(carry, step), (jnp.max(points.fault), jnp.any(unfinished))

        rows = bare_rows(len(self.levels) + 1, jnp.append(jnp.array(self.levels, float), event.threshold))
        settings = LoopSettings(self.particles, 1.0, lambda weights, stream, *_: systematic(weights, stream))
        cloud, founders, (fault, unfinished) = run_particles(_Levels(None, event), settings, rows, stream, record)
        log_masses = inside(event, cloud.particles, cloud.log_likelihood + cloud.log_weights)
        return Replication(cloud.particles, log_masses, jnp.max(fault), jnp.any(unfinished), founders=founders)


class _SplittingRound(NamedTuple):
    points: PathPoint
    """Each path at the row where it first passed the latest level."""
    lanes: Array
    """The lane of the stream that gives each path's later rows."""
    founders: Array
    log_survival: Array
    rounds: Array
    done: Array
    fault: Array
    unfinished: Array


@dataclasses.dataclass(frozen=True)
class AdaptiveSplitting(Method):
    """Splitting that finds its levels (Cérou and Guyader, 2007), in the unbiased form of Bréhier et al. (2016).

    Each round, the level is the highest score that the worst 1 - `keep` of the paths reach. Every path that does not
    pass it is replaced by a copy of one that does, from that one's first passage on, and the estimate is multiplied
    by the fraction that passed. Algorithm 5.2 of Johansen (2006) restarts at the level itself and multiplies by `keep`,
    which is right only for continuous paths in one dimension. No path is stored: it is run again from its seed.
    """

    keep: float = 0.5
    most_levels: int = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        require_probability("keep", self.keep)
        require_count("most_levels", self.most_levels)
        if self.particles * (self.most_levels + 2) >= 2**32:
            raise MethodError("particles times most_levels must be below 2**32. Lower most_levels.")

    def refusal(self, event: Event) -> str | None:
        return _needs_passage(event)

    def run(self, event: Event, stream: Stream) -> Replication:
        count = self.particles
        path_stream, resampling_stream = stream.split(2)
        dropped = min(max(round((1 - self.keep) * count), 1), count - 1)
        run_until = jax.vmap(lambda point, level, lane: event.run_until(point, level, path_stream.at(lane)))
        index = jnp.arange(count, dtype=jnp.uint32)

        def split(current: _SplittingRound) -> _SplittingRound:
            ends, best = run_until(current.points, jnp.full(count, event.threshold), current.lanes)
            level = jnp.sort(best)[dropped - 1]
            stuck = (current.rounds >= self.most_levels) & (level < event.threshold)
            done = (level >= event.threshold) | jnp.all(best <= level) | stuck
            passed = done | (best > level)
            # XLA flushes the smallest number above 0, which is subnormal, to 0.
            above = jnp.maximum(jnp.nextafter(level, jnp.inf), level + jnp.finfo(level.dtype).tiny)
            goal = jnp.where(done, event.threshold, jnp.where(passed, above, -jnp.inf))
            points = run_until(current.points, goal, current.lanes)[0]
            parents = jnp.where(
                passed, index, multinomial(passed / jnp.sum(passed), resampling_stream.child(current.rounds))
            )
            return _SplittingRound(
                gather(points, parents),
                jnp.where(passed, current.lanes, (current.rounds + 1) * count + index),
                current.founders[parents],
                current.log_survival + jnp.log(jnp.mean(passed, dtype=level.dtype)),
                current.rounds + 1,
                done,
                jnp.maximum(current.fault, jnp.max(ends.fault)),
                current.unfinished | stuck | jnp.any(jax.vmap(event.unfinished)(ends)),
            )

        points, no = jax.vmap(lambda lane: event.begin(path_stream.at(lane)))(index), jnp.array(False)
        start = _SplittingRound(points, index, index, jnp.zeros(()), index[0], no, jnp.max(points.fault), no)
        current = lax.while_loop(lambda current: ~current.done, split, start)
        log_masses = inside(event, current.points, current.log_survival - math.log(count))
        return Replication(current.points, log_masses, current.fault, current.unfinished, founders=current.founders)
