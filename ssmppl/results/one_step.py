"""One-step-ahead predictions: residuals for checking a model, and scores for comparing models."""

import dataclasses
import html
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri

from ssmppl.analyses.densities import diffuse_site
from ssmppl.data.series import Row, Series
from ssmppl.errors import DataError
from ssmppl.filters.base import Filter, scan_rows
from ssmppl.graph.ir import Graph
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.parameters import Params
from ssmppl.lowering.simulator import simulate_row
from ssmppl.lowering.system import State, System
from ssmppl.results import plots
from ssmppl.results.diagnostics import element_label


class Predicted(NamedTuple):
    log_density: Any
    samples: State
    """Of each observation given the earlier rows, shaped (row, sample, ...); NaN while the state is diffuse."""
    normal: Any
    """Their exact means and variances, where their law is normal."""


@jax.jit(static_argnums=(0, 1, 2))
def predict_rows(
    graph: Graph, method: Filter, count: int, params: Params, rows: Row, stream: Stream, carry: Any = None
) -> Predicted:
    """Filter one row at a time, and before each row simulate it `count` times."""
    system = System.at(graph, params)

    def step(carry: Any, row: Row) -> tuple[Any, Predicted]:
        def sample(number: Array) -> State:
            own = stream.child(2**31 - 3).child(row.number).child(number)
            state = None if carry is None else method.draw_state(system, carry, own.child(0))
            found = simulate_row(system, state, row, own.child(1))
            unknown = sum(found.invalid.values(), jnp.array(carry is None and diffuse_site(graph) is not None))
            return {name: jnp.where(unknown, jnp.nan, value) for name, value in found.observed.items()}

        result = method.row_by_row.run(system, row._replace(live=None).take(None), stream, carry)
        summary = jax.tree.map(lambda column: column[0], result.rows)
        return result.carry, Predicted(summary.log_likelihood, jax.vmap(sample)(jnp.arange(count)), summary.predicted)

    return scan_rows(step, jax.tree.map(jnp.asarray, rows), carry)[1]


def _from_samples(samples: np.ndarray, values: np.ndarray, generator: np.random.Generator) -> tuple[Any, ...]:
    """The randomised PIT (uniform for counts too), the CRPS and the mean. Samples are on axis 1."""
    ordered, actual = np.sort(samples, axis=1), values[:, None]
    count = np.maximum(np.isfinite(ordered).sum(1, keepdims=True), 2)
    rank = (ordered < actual).sum(1) + generator.random(values.shape) * ((ordered == actual).sum(1) + 1)
    weights = (2 * np.arange(ordered.shape[1]).reshape(-1, *[1] * (values.ndim - 1)) - count + 1) / (count - 1)
    crps = np.nansum((np.abs(ordered - actual) - weights * ordered) / count, axis=1)
    found = (rank / (count[:, 0] + 1), crps, np.nansum(ordered / count, axis=1))
    return tuple(np.where(np.isfinite(ordered).sum(1) > 1, x, np.nan) for x in found)


def _from_normal(mean: np.ndarray, variance: np.ndarray, values: np.ndarray) -> tuple[Any, ...]:
    sd = np.where((variance > 0) & np.isfinite(variance), np.sqrt(variance), np.nan)
    z = (values - mean) / sd
    return z, sd * (z * (2 * ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5), mean + 0 * sd


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class OneStep:
    """By observation, with one entry for each row; NaN where the value is missing or the state still diffuse."""

    index: pd.Index
    residuals: dict[str, np.ndarray]
    """The normal quantile of the PIT: independent standard normals, if the model is right."""
    crps: dict[str, np.ndarray]
    """The continuous ranked probability score (Gneiting and Raftery, 2007). Lower is better."""
    mean: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    log_score: np.ndarray
    """log p(row | earlier rows). Higher is better."""

    @staticmethod
    def of(series: Series, runs: list[Predicted], generator: np.random.Generator) -> "OneStep":
        """Pool the predictions of runs at different parameters."""
        span = slice(series.lead, series.rows.length)
        runs = jax.tree.map(lambda column: column[span], runs)
        values = {n: np.where(seen, series.rows.values[n], np.nan)[span] for n, seen in series.rows.seen.items()}
        residuals, crps, mean = {}, {}, {}
        for name, actual in values.items():
            if len(runs) == 1 and runs[0].normal is not None:
                z, score, mean[name] = _from_normal(runs[0].normal[0][name], runs[0].normal[1][name], actual)
            else:
                pit, score, mean[name] = _from_samples(
                    np.concatenate([r.samples[name] for r in runs], 1), actual, generator
                )
                z = ndtri(pit)
            residuals[name], crps[name] = (np.where(np.isnan(actual), np.nan, x) for x in (z, score))
        log_score = logsumexp([run.log_density for run in runs], axis=0, b=1 / len(runs))
        scored = np.any([np.isfinite(z).reshape(len(z), -1).any(1) for z in residuals.values()], axis=0)
        return OneStep(series.clock.labels, residuals, crps, mean, values, np.where(scored, log_score, np.nan))

    @property
    def pit(self) -> dict[str, np.ndarray]:
        """The predictive distribution function at each value: uniform, if the model is right."""
        return {name: ndtr(z) for name, z in self.residuals.items()}

    def summary(self) -> pd.DataFrame:
        """Errors, coverage, and the p-values of a Kolmogorov-Smirnov test and of a Ljung-Box test at 10 lags."""
        rows = {}
        for name, residuals in self.residuals.items():
            for element in np.ndindex(residuals.shape[1:]):
                z, crps, mean, values = (
                    x[name][(..., *element)] for x in (self.residuals, self.crps, self.mean, self.values)
                )
                seen = ~np.isnan(z)
                if (count := seen.sum()) > 2:
                    centred, lags = z[seen] - z[seen].mean(), np.arange(1, min(10, count - 2) + 1)
                    rho = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
                    rows[element_label(name, element)] = {
                        "rows": count,
                        "rmse": np.sqrt(np.mean((values - mean)[seen] ** 2)),
                        "crps": crps[seen].mean(),
                        "in 90%": np.mean(np.abs(z[seen]) < ndtri(0.95)),
                        "uniform p": stats.kstest(z[seen], "norm").pvalue,
                        "independent p": stats.chi2.sf(
                            count * (count + 2) * np.sum(rho**2 / (count - lags)), len(lags)
                        ),
                    }
        return pd.DataFrame.from_dict(rows, orient="index")

    def to_frame(self) -> pd.DataFrame:
        columns = {
            "value": self.values,
            "mean": self.mean,
            "pit": self.pit,
            "residual": self.residuals,
            "crps": self.crps,
        }
        frames = [
            pd.DataFrame(
                {self.index.name or "time": self.index, "name": element_label(name, element)}
                | {label: column[name][(..., *element)] for label, column in columns.items()}
            )
            for name, values in self.values.items()
            for element in np.ndindex(values.shape[1:])
        ]
        return pd.concat(frames, ignore_index=True)

    def plot(self) -> Any:
        return plots.residuals(self.index, self.pit, self.residuals)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.3g}".format)
        return f"one-step predictions, log score {np.nansum(self.log_score):.2f}\n{table}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def compare(results: Mapping[str, Any]) -> pd.DataFrame:
    """Rank models by their one-step predictions of the same data, best first.

    Each value is a result of `.one_step()`, or something that has that method. Only rows that every model
    predicts are counted. `error` is the standard error of the difference from the best.
    """
    steps = {label: r.one_step() if hasattr(r, "one_step") else r for label, r in results.items()}
    if not steps or not all(isinstance(step, OneStep) for step in steps.values()):
        raise DataError("compare takes a dict of results, each for one series; take a panel's unit by unit.")
    first = next(iter(steps.values()))
    for label, step in steps.items():
        if step.values.keys() != first.values.keys() or not all(
            np.array_equal(step.values[name].ravel(), values.ravel(), equal_nan=True)
            for name, values in first.values.items()
        ):
            raise DataError(
                f"{label!r} predicts other data than {next(iter(steps))!r}, so their scores cannot be compared."
            )
    common = np.all([~np.isnan(step.log_score) for step in steps.values()], axis=0)
    if not common.any():
        raise DataError("No row is predicted by every model: each is missing, or meets a state that is still diffuse.")
    scores = pd.DataFrame({label: step.log_score[common] for label, step in steps.items()})
    gaps = scores.sub(scores[scores.sum().idxmax()], axis=0)
    crps = {
        label: np.nanmean(np.concatenate([x[common].ravel() for x in s.crps.values()])) for label, s in steps.items()
    }
    table = {"log_score": scores.sum(), "difference": gaps.sum(), "error": gaps.std() * len(gaps) ** 0.5, "crps": crps}
    return pd.DataFrame(table).sort_values("log_score", ascending=False)
