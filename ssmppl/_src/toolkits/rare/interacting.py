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
"""A standard deviation of the log potential beyond which resampling loses paths that matter."""


class OnPaths(FeynmanKac):
    """A Feynman-Kac model whose particles carry their own parameters, so that they have no `System` in common."""

    system: Any
    event: Event

    def normal_size(self, block: str) -> int:
        return 0


def bare_rows(count: int, guide: Any = None) -> Row:
    return Row(np.arange(count, dtype=np.int32), {}, {}, {}, guide)


def descent(founders: Array | None, step: FilterStep) -> Array:
    """The index of each particle's initial ancestor after this step."""
    return jnp.arange(len(step.cloud.weights)) if founders is None else founders[step.ancestors]


class _Tilted(NamedTuple):
    point: PathPoint
    level: Array
    """The latest finite score."""


class _Tilt(OnPaths):
    tilt: Array

    def move(self, particle: _Tilted | None, row: Row, noise: Noise) -> Propagated:
        event = self.event
        if particle is None:
            point, before = event.begin(noise.stream), jnp.zeros(())
        else:
            point, before = particle
            done = point.stopped | (event.ever & (point.score >= event.threshold))
            point = either(done, point, event.next(point, by_stream(noise.stream)))
        level = jnp.minimum(point.score, event.threshold) if event.ever else point.score
        level = jnp.where(jnp.isfinite(level), level, before)
        return Propagated(
            _Tilted(point, level), jnp.where(point.stopped, -jnp.inf, self.tilt * (level - before)), (), {}, {}, {}
        )


def _select(event: Event, tilt: Array, count: int, stream: Stream) -> tuple[Cloud, Array, Array, Array]:
    """The last cloud, its founders, the largest fault code, and the largest sd of the score's increment at a row."""

    def record(carry: Any, step: FilterStep) -> tuple[Array, Any]:
        points, levels = step.cloud.particles
        increments = levels - (0.0 if step.parents is None else step.parents.level)
        return descent(carry, step), (jnp.max(points.fault), jnp.nan_to_num(jnp.std(increments, where=~points.stopped)))

    settings = LoopSettings(count, 1.0, lambda weights, stream, *_: systematic(weights, stream))
    cloud, founders, (faults, increment_sds) = run_particles(
        _Tilt(None, event, tilt), settings, bare_rows(event.rows.length), stream, record
    )
    return cloud, founders, jnp.max(faults), jnp.max(increment_sds)


@dataclasses.dataclass(frozen=True)
class Interacting(Method):
    """Resample paths by how much their score rises. It suits a score that builds up row by row.

    Left out, `tilt` is (threshold - mean) / variance of the score in a pilot run, which is best for a Gaussian walk,
    but at most 1.5 over the standard deviation of the score's increment at one row.
    """

    particles: int = 10_000
    tilt: float | None = None
    doubt: ClassVar[str] = (
        "Selection is so strong that the estimate may be far too low, however small its standard error. Lower tilt."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tilt is not None and not 0 <= self.tilt < math.inf:
            raise MethodError(f"tilt must be finite and at least 0, not {self.tilt}.")

    def refusal(self, event: Event) -> str | None:
        return "it resamples between rows, and there is only one row" if event.rows.length == 1 else needs_steps(event)

    def _tilt(self, event: Event, stream: Stream) -> Array:
        if self.tilt is not None:
            return jnp.asarray(self.tilt, float)
        cloud, _, _, increment_sd = _select(event, jnp.zeros(()), _PILOT, stream)
        levels, alive = cloud.particles.level, cloud.weights > 0
        tilt = (event.threshold - jnp.mean(levels, where=alive)) / jnp.var(levels, where=alive)
        tilt = jnp.minimum(tilt, _STEEP / increment_sd)
        return jnp.where(jnp.isfinite(tilt) & (tilt > 0), tilt, 0.0)

    def run(self, event: Event, stream: Stream) -> Replication:
        pilot_stream, main_stream = stream.split(2)
        tilt = self._tilt(event, pilot_stream)
        cloud, founders, fault, increment_sd = _select(event, tilt, self.particles, main_stream)
        points, levels = cloud.particles
        log_masses = cloud.log_likelihood + cloud.log_weights - tilt * levels
        stages = None if event.ever else Stages.single(points.score, log_masses)
        return Replication(
            points,
            inside(event, points, log_masses),
            fault,
            stages=stages,
            doubtful=tilt * increment_sd > 2 * _STEEP,
            founders=founders,
        )
