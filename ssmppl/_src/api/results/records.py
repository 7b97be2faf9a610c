"""What the results that can be saved hold. The classes that users see add their methods to these."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssmppl._src.api.results import diagnostics
from ssmppl._src.api.results.tree import Inputs, posterior_tree
from ssmppl._src.core.errors import DataError
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Cursor, Row, Series
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Params, circular_names
from ssmppl._src.parameters.samplers.base import PosteriorSampler
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.base import Filter


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PosteriorRecord:
    draws: dict[str, np.ndarray]
    """The free parameters and what is derived from them, shaped (chain, draw, ...). A panel's unit comes next."""
    stats: dict[str, np.ndarray]
    """The sampler's record of each draw."""
    tuning: dict[str, Any]
    """What warm-up settled on."""
    method: PosteriorSampler
    filter: Filter
    """As chosen and tuned."""
    fixed: Params
    warnings: tuple[str, ...]
    evidence_by_chain: np.ndarray | None
    inputs: Inputs
    _seeds: np.ndarray | None
    _problem: Problem | None
    _state: Any = None
    _moments: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    _summariser: diagnostics.Summariser = dataclasses.field(default_factory=diagnostics.Summariser)

    @property
    def _circular(self) -> list[str]:
        """The names of the angles. A file that was loaded without its model has them in its record."""
        if self._problem is None:
            return self.tuning.get("circular", [])
        return circular_names(self._problem.graph)

    def _of_draws(self, moment: int) -> dict[str, np.ndarray]:
        return {name: diagnostics.moments(x, name in self._circular)[moment] for name, x in self.draws.items()}

    @property
    def mean(self) -> dict[str, np.ndarray]:
        """By name. From `samplers.Gibbs` it is over every sweep, and covers the states and all that was not kept."""
        return {name: x[0] for name, x in self._moments.items()} or self._of_draws(0)

    @property
    def variance(self) -> dict[str, np.ndarray]:
        """Of each element of what `mean` covers."""
        return {name: x[1] for name, x in self._moments.items()} or self._of_draws(1)

    @property
    def problem(self) -> Problem:
        if self._problem is None:
            raise DataError("This needs the model. Pass it when loading: ssm.load(path, model).")
        return self._problem

    def to_arviz(self) -> xr.DataTree:
        return posterior_tree(self.inputs, self.draws, self.stats)


@dataclasses.dataclass(frozen=True)
class Position:
    """Where a filter stands: all that later rows need. Its size does not grow with the rows behind it."""

    graph: Graph
    dtype: str
    stream: Stream
    carry: Any
    cursor: Cursor


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FilterRecord:
    name: str
    log_likelihood: float
    """Of all rows so far, those before an `update` included."""
    mean: dict[str, np.ndarray]
    variance: dict[str, np.ndarray]
    index: pd.Index
    increments: np.ndarray
    """log p(row | earlier rows)."""
    effective_size: np.ndarray | None
    resampled: np.ndarray | None
    invalid: dict[str, int]
    """By site, how many times a particle was dropped because the site's arguments were out of range."""
    warnings: tuple[str, ...]
    method: Filter
    params: Params
    observed: dict[str, np.ndarray]
    _position: Position | None
    _last_run: tuple[Series, Row, Any] | None = None
    """The rows just filtered, as checked and as compiled, and the carry before them."""
