"""The result of `ssm.fit`."""

import dataclasses
import math
from typing import Any

import arviz_base
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from ssmppl.errors import MethodError
from ssmppl.filters.base import Filter
from ssmppl.lowering.parameters import Params
from ssmppl.results import diagnostics
from ssmppl.results.problem import Problem
from ssmppl.samplers.base import Sampler


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    draws: dict[str, np.ndarray]
    """The free parameters and the derived quantities, shaped (chain, draw, ...)."""
    stats: dict[str, np.ndarray]
    """The sampler's record of each draw."""
    tuning: dict[str, Any]
    """What warm-up settled on."""
    method: Sampler
    filter: Filter
    """As chosen and tuned."""
    fixed: Params
    warnings: tuple[str, ...]
    evidence_by_chain: np.ndarray | None
    _problem: Problem

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, from samplers that estimate it; otherwise None."""
        runs = self.evidence_by_chain
        return None if runs is None else float(logsumexp(runs) - math.log(len(runs)))

    @property
    def log_evidence_error(self) -> float | None:
        """Its standard error, from the spread between chains; None with one chain."""
        runs = self.evidence_by_chain
        return None if runs is None or len(runs) < 2 else float(np.std(runs, ddof=1) / math.sqrt(len(runs)))

    def summary(self, probability: float = 0.9) -> pd.DataFrame:
        """Means, central intervals, Monte Carlo errors, effective sizes and R-hat."""
        if not 0 < probability < 1:
            raise MethodError(f"probability must lie between 0 and 1, not {probability}.")
        return diagnostics.summarise(self.draws, probability)

    def to_arviz(self) -> xr.DataTree:
        problem = self._problem
        observed = {name: problem.table.numbers(name) for name in problem.graph.observed}
        tree = arviz_base.from_dict({"posterior": self.draws, "sample_stats": self.stats})
        tree["observed_data"] = xr.Dataset(
            {name: (("time", *(f"{name}_dim_{i}" for i in range(v.ndim - 1))), v) for name, v in observed.items()},
            coords={"time": problem.series.clock.labels.rename("time")},
        )
        return tree

    def _heading(self) -> list[str]:
        chains, draws = self.stats["lp"].shape
        method = f"{type(self.method).__name__} with {self.filter}"
        lines = [f"{self._problem.graph.name}: {chains} chains of {draws} draws by {method}"]
        if self.log_evidence is not None:
            error = "" if self.log_evidence_error is None else f" ± {self.log_evidence_error:.2f}"
            lines.append(f"log evidence {self.log_evidence:.2f}{error}")
        return lines

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=40)
        return "\n".join([*self._heading(), table, *self.warnings])
