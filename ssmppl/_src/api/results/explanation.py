"""The result of `ssm.explain`."""

import dataclasses

from ssmppl._src.core.progress import Timed
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.parameters.samplers.base import PosteriorSampler
from ssmppl._src.states.filters.base import Filter


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation(Timed):
    filter: Filter
    sampler: PosteriorSampler
    graph: Graph
    """Print it to see every operation."""
    text: str

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"<plan for {self.graph.name}: {self.filter}, {type(self.sampler).__name__}>"
