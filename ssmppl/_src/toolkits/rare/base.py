"""The interface of every method for rare events, and plain Monte Carlo."""

import abc
import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import each
from ssmppl._src.core.runtime import substream, to_numpy
from ssmppl._src.toolkits.rare.event import Event, PathPoint, each_lane


class Stages(NamedTuple):
    """Weighted samples of the score. Each stage on its own estimates the score's law under the model."""

    scores: Float[Array, "stages particles"]
    log_masses: Float[Array, "stages particles"]
    """Both are NaN at stages that were not needed."""

    @staticmethod
    def single(scores: Array, log_masses: Array) -> "Stages":
        return Stages(scores[None], log_masses[None])


class Replication(NamedTuple):
    """One independent estimate."""

    points: PathPoint
    log_masses: Float[Array, " particles"]
    """The log probability mass that each path represents, or -inf outside the event. The masses sum to the estimate."""
    fault: Array
    """The largest `PathPoint.fault` that was met."""
    unfinished: Array | bool = False
    """Whether a path reached the limit on rows, or the method its limit on levels."""
    stages: Stages | None = None
    log_path_sampling: Array | None = None
    doubtful: Array | bool = False
    """Whether the warning in the method's `doubt` applies."""
    founders: Array | None = None
    """For a method that copies paths and never moves them: the index of each path's initial ancestor."""
    shift: Array | None = None
    """The mean of the normals, for a method that draws them around one point."""
    drift: Array | None = None
    """How far the moves raised the scores' ranks, summed over the levels. Its mean is 0 if the moves mix well."""
    beyond_reach: Array | None = None
    """`Layout.beyond_reach`, for a method that moves the normals."""


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A method is a small immutable value. `run` is pure, and compiles with it as a constant."""

    particles: int = 1000
    doubt: ClassVar[str] = ""
    """The warning for a failure that the variation between runs need not reveal."""
    nested: ClassVar[bool] = False
    """Whether each of its stages holds only scores above a level."""

    def __post_init__(self) -> None:
        require_count("particles", self.particles, 2)

    def refusal(self, event: Event) -> str | None:
        """Why the method does not fit this event, or None if it does."""
        return None

    def size(self, event: Event) -> float:
        """How many numbers a run holds for each particle."""
        return 4.0 * (sum(part.size for part in event.graph.state.values()) + 6)

    @abc.abstractmethod
    def run(self, event: Event, stream: Stream) -> Replication: ...

    def runs(self, event: Event, stream: Stream, count: int) -> list[Replication]:
        """Independent runs, in NumPy arrays."""
        return each("runs", lambda number: to_numpy(_run(self, event, substream(stream, number))), range(count))


@jax.jit(static_argnums=0)
def _run(method: Method, event: Event, stream: Stream) -> Replication:
    return method.run(event, stream)


def needs_steps(event: Event) -> str | None:
    return "it needs paths of a fixed length. Give steps=" if event.endless else None


def inside(event: Event, points: PathPoint, log_masses: Array) -> Array:
    return jnp.where(points.score >= event.threshold, log_masses, -jnp.inf)


@dataclasses.dataclass(frozen=True)
class Crude(Method):
    """Plain Monte Carlo: the fraction of independent paths in the event. It checks others at a moderate threshold."""

    particles: int = 10_000

    def run(self, event: Event, stream: Stream) -> Replication:
        equal = jnp.full(self.particles, -math.log(self.particles))
        if event.endless:
            points = each_lane(lambda s: event.run_until(event.begin(s), event.threshold, s)[0], stream, self.particles)
            unfinished = jnp.any(jax.vmap(event.unfinished)(points))
            return Replication(points, inside(event, points, equal), jnp.max(points.fault), unfinished)
        points = each_lane(event.whole, stream, self.particles)
        stages = Stages.single(points.score, equal)
        return Replication(points, inside(event, points, equal), jnp.max(points.fault), stages=stages)
