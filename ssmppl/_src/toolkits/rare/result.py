"""The result of `ssm.rare_event`."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy.special import logsumexp, softmax

from ssmppl._src.core.errors import MethodError, require_probability
from ssmppl._src.core.progress import Timed


def _scientific(log_value: float) -> str:
    """Also for a probability too small for a float."""
    if log_value > -700 or log_value == -math.inf:
        return f"{math.exp(log_value):.4g}"
    exponent, fraction = divmod(log_value / math.log(10), 1)
    return f"{10**fraction:.3f}e{int(exponent)}"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RareEvent(Timed):
    """The mean of independent estimates of a probability. Its standard error comes from their variance."""

    name: str
    threshold: float
    log_estimates: np.ndarray
    """One for each run; -inf for a run that never reached the event."""
    log_path_sampling: np.ndarray | None
    """From `rare.Sampler`: the same, with the normalising constant found by path sampling.

    `rare.SubsetSimulation` has no path of targets to integrate along, and repeats `log_estimates`.
    """
    samples: dict[str, np.ndarray]
    """Draws conditional on the event: the drawn parameters, and the state, "score" and "row" at the deciding row."""
    weights: np.ndarray
    """The weights of the samples, which sum to 1."""
    warnings: tuple[str, ...]
    method: Any
    _stages: list[Any] | None

    @property
    def log_probability(self) -> float:
        return float(logsumexp(self.log_estimates) - math.log(len(self.log_estimates)))

    @property
    def probability(self) -> float:
        return math.exp(self.log_probability)

    @property
    def relative_error(self) -> float:
        """The standard error over the probability, and so about the standard error of its log."""
        if self.log_probability == -math.inf:
            return math.inf
        return float(np.std(softmax(self.log_estimates), ddof=1) * math.sqrt(len(self.log_estimates)))

    @property
    def standard_error(self) -> float:
        """NaN if no run reached the event."""
        return self.probability * self.relative_error

    def interval(self, probability: float = 0.95) -> tuple[float, float]:
        """A Student's t interval on the log scale."""
        require_probability("probability", probability)
        if self.log_probability == -math.inf:
            return 0.0, 1.0
        half = scipy.stats.t.ppf((1 + probability) / 2, len(self.log_estimates) - 1) * self.relative_error
        return math.exp(self.log_probability - half), math.exp(min(self.log_probability + half, 0.0))

    def density(self, edges: Any) -> pd.DataFrame:
        """The density of the score under the model, with its standard error, in the bins [low, high) of these edges.

        It is the mean over the stages whose deciles enclose a bin's centre (Johansen, 2006, section 5.3.2, which
        does not divide by the bin's width). A bin that some run did not cover is NaN.
        """
        edges = np.asarray(edges, float)
        if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
            raise MethodError("edges must be two or more finite, increasing numbers.")
        if self._stages is None:
            raise MethodError(
                f"rare.{type(self.method).__name__}() follows paths only up to the threshold. "
                "Use rare.SubsetSimulation()."
            )
        centres, by_run = (edges[1:] + edges[:-1]) / 2, []
        for scores, log_masses in self._stages:
            masses = np.zeros((len(scores), len(edges) + 1))
            np.add.at(
                masses, (np.arange(len(scores))[:, None], np.searchsorted(edges, scores, "right")), np.exp(log_masses)
            )
            low, high = np.quantile(scores, [0.1, 0.9], axis=1, method="nearest", keepdims=True)
            if self.method.nested:
                # A stage has no samples below its level, and is used at least up to the next level.
                low = scores.min(1, keepdims=True)
                high = np.maximum(high, np.roll(low, -1))
            low[0], high[-1] = -np.inf, np.inf
            points = edges[:-1] if self.method.nested else centres
            covers = (low <= points) & (points <= high)
            covers &= (scores.min() < edges[1:]) & (edges[:-1] <= scores.max())
            with np.errstate(invalid="ignore"):
                by_run.append((masses[:, 1:-1] * covers).sum(0) / covers.sum(0) / np.diff(edges))
        error = np.std(by_run, axis=0, ddof=1) / math.sqrt(len(by_run))
        return pd.DataFrame(
            {"density": np.mean(by_run, axis=0), "standard_error": error}, pd.Index(centres, name="score")
        )

    def __repr__(self) -> str:
        error = f" ± {100 * self.relative_error:.2g}%" if self.log_probability > -math.inf else ""
        lines = [
            f"P(score >= {self.threshold:g}) in {self.name}: {_scientific(self.log_probability)}{error}"
            f" (log {self.log_probability:.3f})",
            f"  {len(self.log_estimates)} runs of rare.{type(self.method).__name__} "
            f"with {self.method.particles} particles",
        ]
        return "\n".join([*lines, *(f"  warning: {warning}" for warning in self.warnings)])
