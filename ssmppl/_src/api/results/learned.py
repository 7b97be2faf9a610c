"""The result of `ssm.learn` with a sampler that takes a row at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from scipy.special import logsumexp

from ssmppl._src.api.results.paths import Bands, Paths
from ssmppl._src.api.results.posterior import Posterior
from ssmppl._src.core.lazy import pd
from ssmppl._src.core.progress import Timed, public_call


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Learned(Bands, Timed):
    """Arrays have one entry for each row. `mean` and `variance` are of the states and the parameters given the data
    up to that row, with the parameters integrated out:

        mean = E[m],   variance = E[P] + Var[m],

    where m and P are the filter's moments at one value of the parameters, and E is over their posterior so far.
    """

    mean: dict[str, np.ndarray]
    variance: dict[str, np.ndarray]
    index: pd.Index
    log_likelihood: float
    """The log evidence of all rows so far, those before an `update` included."""
    increments: np.ndarray
    """log p(row | earlier rows)."""
    effective_size: np.ndarray
    """The effective sample size of the parameter particles after reweighting by each row, summed over the chains."""
    posterior: Posterior
    """The posterior given all rows so far."""

    @staticmethod
    def of(posterior: Posterior, before: float = 0.0) -> "Learned":
        """The chains count equally, as they do in the posterior. `before` is the log evidence of earlier rows."""
        clock, (last, _, histories) = posterior.problem.series.clock, posterior._state
        count = min(len(histories[0].level), len(clock.times))
        means, variances = (
            {name: np.array([own.observed[part][name][-count:] for own in histories]) for name in names}
            for part, names in enumerate(histories[0].observed)
        )
        runs = np.array([own.log_evidence[-count:] for own in histories], float)
        # The posterior's evidence conditions on the fixed values, and includes any change of filter after the last row.
        runs += np.asarray(posterior.evidence_by_chain)[:, None] - np.array([[own.log_evidence] for own in last])
        runs[:, -1] = posterior.evidence_by_chain
        totals = logsumexp(runs, axis=0) - np.log(len(runs))
        return Learned(
            {name: values.mean(0) for name, values in means.items()},
            {name: variances[name].mean(0) + values.var(0) for name, values in means.items()},
            clock.labels[-count:],
            float(totals[-1]),
            np.diff(totals, prepend=before),
            np.sum([own.effective_size[-count:] for own in histories], axis=0),
            posterior,
        )

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The fixed values, and the latest posterior means."""
        names = self.posterior.problem.graph.params
        return self.posterior.fixed | {name: self.mean[name][-1] for name in names if name in self.mean}

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.posterior.warnings

    @public_call
    def update(self, data: Any, *, seed: Any = 0, progress: bool | None = None) -> "Learned":
        """Continue with further rows. The arrays of the result cover only the new rows."""
        return Learned.of(self.posterior.update(data, seed=seed), self.log_likelihood)

    def forecast(self, *args: Any, **options: Any) -> Paths:
        """The posterior's forecast, which includes the uncertainty of the parameters."""
        return cast(Paths, self.posterior.forecast(*args, **options))  # a learner has one series

    def _data(self) -> Mapping[str, tuple[pd.Index, np.ndarray]]:
        rows = slice(-len(self.index), None)
        return {name: (index[rows], values[rows]) for name, (index, values) in self.posterior._observed().items()}

    def __repr__(self) -> str:
        return f"{', '.join(self.mean)} after each of {len(self.index)} rows. After the last:\n{self.posterior!r}"
