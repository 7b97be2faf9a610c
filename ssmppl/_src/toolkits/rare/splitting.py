"""Multilevel splitting: the chance of ever reaching a threshold, as a product of chances that are not small."""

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
        walker = self.event.climb(start, row.guide, noise.stream)[0]
        return Propagated(walker, jnp.where(walker.score >= row.guide, 0.0, -jnp.inf), (), {}, {}, {})


@dataclasses.dataclass(frozen=True)
class Splitting(Method):
    """Fixed-effort splitting (Johansen, 2006, algorithm 5.4) at rising `levels` of the score, and then the threshold.

    Every path runs until it reaches the next level or is over, and the survivors are resampled. The product of the
    shares that survive is unbiased.
    """

    levels: Sequence[float] = dataclasses.field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.levels) != 1:
            raise MethodError(f"levels must list the scores to split at, not {self.levels!r}.")
        levels = tuple(map(float, self.levels))
        if not np.isfinite(levels).all() or any(low >= high for low, high in itertools.pairwise(levels)):
            raise MethodError(f"levels must be finite and rising, not {levels}.")
        object.__setattr__(self, "levels", levels)

    def refusal(self, event: Event) -> str | None:
        if self.levels and np.asarray(self.levels[-1], event.threshold.dtype) > event.threshold:
            return f"the level {self.levels[-1]} is above the threshold"
        return _needs_passage(event)

    def run(self, event: Event, stream: Stream) -> Replication:
        def record(carry: Any, step: FilterStep) -> tuple[Array, Any]:
            walkers = step.cloud.particles
            cut = jax.vmap(event.unfinished)(walkers)
            return descent(carry, step), (jnp.max(walkers.fault), jnp.any(cut))

        rows = bare_rows(len(self.levels) + 1, jnp.append(jnp.array(self.levels, float), event.threshold))
        settings = LoopSettings(self.particles, 1.0, lambda chances, stream, *_: systematic(chances, stream))
        cloud, founders, (fault, cut) = run_particles(_Levels(None, event), settings, rows, stream, record)
        log_masses = inside(event, cloud.particles, cloud.log_likelihood + cloud.log_weights)
        return Replication(cloud.particles, log_masses, jnp.max(fault), jnp.any(cut), founders=founders)


class _Herd(NamedTuple):
    walkers: PathPoint
    """Each where it first passed the latest level."""
    lanes: Array
    """The lane of the stream that gives each walker's future."""
    founders: Array
    log_share: Array
    rounds: Array
    done: Array
    fault: Array
    cut: Array


@dataclasses.dataclass(frozen=True)
class AdaptiveSplitting(Method):
    """Splitting that finds its levels (Cérou and Guyader, 2007), in the unbiased form of Bréhier et al. (2016).

    Each round, the level is the best score that the worst 1 - `keep` of the paths reach. Every path that does not
    pass it is replaced by a copy of one that does, from that one's first passage on, and the estimate is multiplied
    by the share that passed. Algorithm 5.2 of Johansen (2006) restarts at the level itself and multiplies by `keep`,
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
        count, paths = self.particles, stream.child(0)
        dropped = min(max(round((1 - self.keep) * count), 1), count - 1)
        climb = jax.vmap(lambda walker, level, lane: event.climb(walker, level, paths.at(lane)))
        index = jnp.arange(count, dtype=jnp.uint32)

        def split(herd: _Herd) -> _Herd:
            ends, best = climb(herd.walkers, jnp.full(count, event.threshold), herd.lanes)
            level = jnp.sort(best)[dropped - 1]
            stuck = (herd.rounds >= self.most_levels) & (level < event.threshold)
            done = (level >= event.threshold) | jnp.all(best <= level) | stuck
            passed = done | (best > level)
            # XLA flushes the number next above 0 to 0.
            above = jnp.maximum(jnp.nextafter(level, jnp.inf), level + jnp.finfo(level.dtype).tiny)
            goal = jnp.where(done, event.threshold, jnp.where(passed, above, -jnp.inf))
            walkers = climb(herd.walkers, goal, herd.lanes)[0]
            parents = jnp.where(
                passed, index, multinomial(passed / jnp.sum(passed), stream.child(1).child(herd.rounds))
            )
            return _Herd(
                gather(walkers, parents),
                jnp.where(passed, herd.lanes, (herd.rounds + 1) * count + index),
                herd.founders[parents],
                herd.log_share + jnp.log(jnp.mean(passed, dtype=level.dtype)),
                herd.rounds + 1,
                done,
                jnp.maximum(herd.fault, jnp.max(ends.fault)),
                herd.cut | stuck | jnp.any(jax.vmap(event.unfinished)(ends)),
            )

        walkers, no = jax.vmap(lambda lane: event.begin(paths.at(lane)))(index), jnp.array(False)
        start = _Herd(walkers, index, index, jnp.zeros(()), index[0], no, jnp.max(walkers.fault), no)
        herd = lax.while_loop(lambda herd: ~herd.done, split, start)
        log_masses = inside(event, herd.walkers, herd.log_share - math.log(count))
        return Replication(herd.walkers, log_masses, herd.fault, herd.cut, founders=herd.founders)
