"""The interacting particle system of Del Moral and Garnier (2005), as a Feynman-Kac model of the particle loop.

Paths follow the model, and row p has the potential exp(a (V_p - V_{p-1})), with V_{-1} = 0. The potentials multiply
to exp(a V), so with Z the loop's likelihood the estimate is Z sum_i W_i 1(V_i >= v) exp(-a V_i), which is unbiased.
Algorithm 5.1 of Johansen (2006) leaves out the last factor.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.resampling import systematic
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.feynman_kac import FeynmanKac, Propagated
from ssmppl._src.lowering.system import Noise
from ssmppl._src.lowering.trees import either
from ssmppl._src.states.filters.loop import Cloud, FilterStep, LoopSettings, run_particles
from ssmppl._src.toolkits.rare.base import Method, Replication, Stages, inside, needs_steps
from ssmppl._src.toolkits.rare.event import Event, PathPoint, by_stream

_PILOT = 1000
_STEEP = 1.5
"""A standard deviation of the log potential beyond which selection loses paths that matter."""


class OnPaths(FeynmanKac):
    """A model whose particles carry their own parameters, and so share no system."""

    system: Any
    event: Event

    def normal_size(self, block: str) -> int:
        return 0


def bare_rows(count: int, guide: Any = None) -> Row:
    return Row(np.arange(count, dtype=np.int32), {}, {}, {}, guide)


def descent(founders: Array | None, step: FilterStep) -> Array:
    """The first path from which each descends, one step on."""
    return jnp.arange(len(step.cloud.weights)) if founders is None else founders[step.ancestors]


class _Tilted(NamedTuple):
    walker: PathPoint
    level: Array
    """The latest finite score."""


class _Tilt(OnPaths):
    tilt: Array

    def move(self, particle: _Tilted | None, row: Row, noise: Noise) -> Propagated:
        event = self.event
        if particle is None:
            walker, before = event.begin(noise.stream), jnp.zeros(())
        else:
            walker, before = particle
            done = walker.stopped | (event.ever & (walker.score >= event.threshold))
            walker = either(done, walker, event.next(walker, by_stream(noise.stream)))
        level = jnp.minimum(walker.score, event.threshold) if event.ever else walker.score
        level = jnp.where(jnp.isfinite(level), level, before)
        return Propagated(
            _Tilted(walker, level), jnp.where(walker.stopped, -jnp.inf, self.tilt * (level - before)), (), {}, {}, {}
        )


def _select(event: Event, tilt: Array, count: int, stream: Stream) -> tuple[Cloud, Array, Array, Array]:
    """The last cloud, its founders, the worst fault, and the largest standard deviation of a row's rise."""

    def record(carry: Any, step: FilterStep) -> tuple[Array, Any]:
        walkers, levels = step.cloud.particles
        rise = levels - (0.0 if step.parents is None else step.parents.level)
        return descent(carry, step), (jnp.max(walkers.fault), jnp.nan_to_num(jnp.std(rise, where=~walkers.stopped)))

    settings = LoopSettings(count, 1.0, lambda chances, stream, *_: systematic(chances, stream))
    cloud, founders, (faults, spreads) = run_particles(
        _Tilt(None, event, tilt), settings, bare_rows(event.rows.length), stream, record
    )
    return cloud, founders, jnp.max(faults), jnp.max(spreads)


@dataclasses.dataclass(frozen=True)
class Interacting(Method):
    """Resample paths by how much their score rises. It suits a score that builds up row by row.

    Left out, `tilt` is (threshold - mean) / variance of the score in a pilot run, which is best for a Gaussian walk,
    but at most 1.5 over the standard deviation of one row's rise.
    """

    particles: int = 10_000
    tilt: float | None = None
    doubt: ClassVar[str] = (
        "Selection is so harsh that the estimate may be far too low, however small its error. Lower tilt."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tilt is not None and not 0 <= self.tilt < math.inf:
            raise MethodError(f"tilt must be finite and at least 0, not {self.tilt}.")

    def refusal(self, event: Event) -> str | None:
        return "it selects between rows, and there is only one" if event.rows.length == 1 else needs_steps(event)

    def _tilt(self, event: Event, stream: Stream) -> Array:
        if self.tilt is not None:
            return jnp.asarray(self.tilt, float)
        cloud, _, _, spread = _select(event, jnp.zeros(()), _PILOT, stream)
        levels, alive = cloud.particles.level, cloud.weights > 0
        tilt = (event.threshold - jnp.mean(levels, where=alive)) / jnp.var(levels, where=alive)
        tilt = jnp.minimum(tilt, _STEEP / spread)
        return jnp.where(jnp.isfinite(tilt) & (tilt > 0), tilt, 0.0)

    def run(self, event: Event, stream: Stream) -> Replication:
        tilt = self._tilt(event, stream.child(0))
        cloud, founders, fault, spread = _select(event, tilt, self.particles, stream.child(1))
        walkers, levels = cloud.particles
        log_masses = cloud.log_likelihood + cloud.log_weights - tilt * levels
        stages = None if event.ever else Stages.single(walkers.score, log_masses)
        return Replication(
            walkers,
            inside(event, walkers, log_masses),
            fault,
            stages=stages,
            doubtful=tilt * spread > 2 * _STEEP,
            founders=founders,
        )
