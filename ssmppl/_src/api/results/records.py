"""The data of the results that can be saved. The classes that users see add their methods to these."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ssmppl._src.api.results import diagnostics
from ssmppl._src.api.results.tree import Inputs, posterior_tree
from ssmppl._src.core.errors import DataError
from ssmppl._src.core.lazy import pd
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import Timed
from ssmppl._src.data.series import Cursor, Row, Series
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Params, circular_names
from ssmppl._src.parameters.samplers.base import PosteriorSampler
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.base import Filter

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PosteriorRecord(Timed):
    draws: dict[str, np.ndarray]
    """The free parameters and derived quantities, shaped (chain, draw, ...). A per-unit value has the unit next."""
    stats: dict[str, np.ndarray]
    """The sampler's statistics for each draw."""
    tuning: dict[str, Any]
    """The sampler's settings at the end of warm-up."""
    method: PosteriorSampler
    filter: Filter
    """The filter, as chosen and tuned."""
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
        """The posterior means, by name.

        From `samplers.Gibbs` they average every sweep, and include the states and all else whose draws were not
        stored.
        """
        return {name: x[0] for name, x in self._moments.items()} or self._of_draws(0)

    @property
    def variance(self) -> dict[str, np.ndarray]:
        """The posterior variance of each element of the quantities in `mean`."""
        return {name: x[1] for name, x in self._moments.items()} or self._of_draws(1)

    @property
    def problem(self) -> Problem:
        if self._problem is None:
            raise DataError("This needs the model. Pass it when loading: ssm.load(path, model).")
        return self._problem

    def to_arviz(self) -> "xr.DataTree":
        """The draws, the sampler's statistics and the data, in the form that ArviZ takes.

        Returns:
            An xarray `DataTree`.

        Examples:
            >>> posterior.to_arviz()["posterior"]["phi"].dims
            ('chain', 'draw')
        """
        return posterior_tree(self.inputs, self.draws, self.stats)


@dataclasses.dataclass(frozen=True)
class Position:
    """All that a filter needs in order to continue with later rows. Its size does not grow with the rows filtered."""

    graph: Graph
    dtype: str
    stream: Stream
    carry: Any
    cursor: Cursor


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FilterRecord(Timed):
    name: str
    log_likelihood: float
    """The log-likelihood of all rows so far, including those before an `update`."""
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
    """The series just filtered, its rows as passed to the compiled filter, and the carry before them."""
