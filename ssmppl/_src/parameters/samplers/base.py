"""The interface of a sampler."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ssmppl._src.core.checkpoint import Checkpoint
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.plan.search import Start
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import Filter


class Job(NamedTuple):
    """One call of `fit`, with its filter chosen and its starts found."""

    target: Target
    starts: list[Start]
    chains: int
    draws: int
    stream: Stream
    checkpoint: Checkpoint
    earlier: Any = None
    """When a fit is updated with more rows, the `state` that the sampler reached on the earlier ones."""
    given: Any = None
    """The user's starting values, for a sampler that finds its own starts."""


class Sampled(NamedTuple):
    positions: np.ndarray
    """Unconstrained, shaped (chain, draw, parameter)."""
    stats: dict[str, np.ndarray]
    """Shaped (chain, draw)."""
    filter: Filter
    """The filter, with the settings that tuning chose."""
    tuning: dict[str, Any]
    """The settings that warm-up chose, which the result reports."""
    log_evidence: np.ndarray | None = None
    """One estimate for each chain."""
    seeds: np.ndarray | None = None
    """The seed of the filter run behind each draw, where the sampler keeps one."""
    state: Any = None
    """What the sampler needs in order to go on with later rows, if it can."""
    draws: dict[str, np.ndarray] | None = None
    """The draws on the natural scale, from a sampler whose positions are not the unconstrained parameters."""
    moments: dict[str, np.ndarray] | None = None
    """The mean and variance, stacked, of all that such a sampler draws, whether or not it is in `draws`."""
    relabelling: Any = None
    """If the draws lie in several labellings of a symmetric posterior, a `symmetry.Relabelling` of them."""


@dataclasses.dataclass(frozen=True)
class PosteriorSampler(abc.ABC):
    filter: Filter | None = None
    """None lets the compiler choose. A particle count that is left out is tuned."""
    jumps: ClassVar[bool] = False
    """Whether it can sample discrete parameters and collections."""
    panels: ClassVar[bool] = True
    filters: ClassVar[bool] = True
    """Whether it runs a filter for the likelihood. A sampler that does not has the path in its own state."""

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        """Why the sampler cannot work with this model and filter, or None if it can."""
        return None

    def needs_starts(self, method: Filter) -> bool:
        return True

    def can_be_steered(self, target: Target, checkpoint: Checkpoint) -> bool:
        """Whether it evaluates in batches, and can begin from one peak and its curvature."""
        return False

    def prepared(self, target: Target) -> Target:
        """The target, with its `probe` set if the search and the pilot runs can reuse the sampler's compiled code."""
        return target

    @abc.abstractmethod
    def sample(self, job: Job) -> Sampled: ...
