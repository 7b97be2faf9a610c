"""The interface that every smoother implements."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ssmppl._src.analysis.angles import state_angles
from ssmppl._src.core.numerics.circular import sample_moments
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.system import State, System
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.particle import ParticleFilter


class Smoothed(NamedTuple):
    mean: State
    variance: State
    paths: State
    """Shaped (path, row, ...)."""
    diversity: Array | None = None
    """For each row, the effective number of distinct values behind the estimate."""
    possible: Array | None = None
    """Whether every path has positive density, for smoothers where the filter's likelihood does not show this."""


def from_paths(graph: Graph, paths: State, keep: int, diversity: Array | None) -> Smoothed:
    """The moments of all these paths, and `keep` of them, evenly spaced."""
    angles = state_angles(graph)
    moments = {name: sample_moments(path.astype(float), angles.get(name), jnp) for name, path in paths.items()}
    return Smoothed(
        {name: mean for name, (mean, _) in moments.items()},
        {name: variance for name, (_, variance) in moments.items()},
        {name: path[:: len(path) // max(keep, 1)][:keep] for name, path in paths.items()},
        diversity,
    )


@dataclasses.dataclass(frozen=True)
class Smoother(abc.ABC):
    """A smoother is a small immutable value. `run` is pure, and treats it as a compile-time constant."""

    filter: Filter | None = None
    """None lets the compiler choose."""
    remedy: ClassVar[str] = "Use more particles."
    """The advice to give when the estimate rests on too few distinct values."""

    def accepts(self, method: Filter) -> bool:
        return isinstance(method, ParticleFilter)

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        """Why the smoother cannot work with this model and filter, or None if it can."""
        return None if self.accepts(method) else f"it needs a particle filter, not filters.{type(method).__name__}()"

    def using(self, method: Filter) -> "Smoother":
        return dataclasses.replace(self, filter=method)

    @abc.abstractmethod
    def run(self, system: System, rows: Row, stream: Stream, paths: int) -> Smoothed:
        """Smooth with `filter`, which must be set, and return `paths` paths."""
