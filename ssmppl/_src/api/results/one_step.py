"""One-step-ahead predictions: residuals for checking a model, and scores for comparing models."""

from __future__ import annotations

import dataclasses
import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from scipy.special import logsumexp, ndtr, ndtri

from ssmppl._src.analysis.angles import all_angles
from ssmppl._src.analysis.densities import diffuse_site
from ssmppl._src.api.results import plots
from ssmppl._src.api.results.diagnostics import element_label
from ssmppl._src.core.errors import DataError, MethodError, warn
from ssmppl._src.core.lazy import pd
from ssmppl._src.core.numerics.circular import TURN, around, wrap
from ssmppl._src.core.numerics.streams import PREDICTIONS, Stream
from ssmppl._src.core.programs import program
from ssmppl._src.core.progress import Timed
from ssmppl._src.data import records
from ssmppl._src.data.series import Row, Series
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.lowering.simulator import simulate_row
from ssmppl._src.lowering.system import State, System
from ssmppl._src.lowering.undetermined import blanked, simulated_reach
from ssmppl._src.states.filters.base import Filter, scan_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_STATE, _SIMULATION = range(2)
"""The children of one predictive draw's stream: for the previous state, and for simulating the row from it."""


class Reading(NamedTuple):
    """How to read an observation that is masked, censored or an angle, at each row."""

    kept: Any
    bounds: records.Bounds | None
    angle: Any


class Predicted(NamedTuple):
    log_density: Any
    samples: State
    """Draws of each observation given the earlier rows, shaped (row, sample, ...); NaN where a diffuse state enters."""
    normal: Any
    """The exact predictive means and variances, if the predictive law is normal."""
    records: Any = None


def _reading(graph: Graph, site: Site, rows: Row) -> Reading:
    values, seen = rows.values[site.name], rows.seen[site.name]
    kept = records.kept(graph, site, rows.reads, rows.length) if records.is_masked(site) else jnp.ones(seen.shape, bool)
    bounds = records.bounds(graph, site, rows.reads, values, seen) if records.is_censored(site) else None
    if kept is None or (records.is_censored(site) and bounds is None):
        raise MethodError(
            f"Which values of {site} are {'masked' if kept is None else 'censored'} is not set by the data alone, or "
            "is set inside lax.scan, so they have no residuals. A filter's .increments are the log scores."
        )
    return Reading(kept, bounds, jnp.ones(rows.length, bool) if site.name in all_angles(graph) else None)


@program(static_argnums=(0, 1, 2))
def predict_rows(
    graph: Graph, method: Filter, count: int, params: Params, rows: Row, stream: Stream, carry: Any = None
) -> Predicted:
    """Filter one row at a time, and before each row simulate it `count` times."""
    system = System.at(graph, params)

    def step(carry: Any, row: Row) -> tuple[Any, Predicted]:
        def sample(number: Array) -> State:
            sample_stream = stream.child(PREDICTIONS).child(row.number).child(number)
            state, loading = (
                (None, None) if carry is None else method.draw_proper(system, carry, sample_stream.child(_STATE))
            )
            found = simulate_row(system, state, row, sample_stream.child(_SIMULATION))
            invalid = sum(found.invalid.values(), jnp.array(False))
            drawn = {name: jnp.where(invalid, jnp.nan, value) for name, value in found.observed.items()}
            if not diffuse_site(graph) or (loading is not None and not loading.width):
                return drawn
            return blanked(
                drawn, simulated_reach(system, state, loading, row, sample_stream.child(_SIMULATION)).flags.observed
            )

        result = method.row_by_row.run(system, row._replace(live=None).take(None), stream, carry)
        summary = jax.tree.map(lambda column: column[0], result.rows)
        return result.carry, Predicted(summary.log_likelihood, jax.vmap(sample)(jnp.arange(count)), summary.predicted)

    found = {name: _reading(graph, site, rows) for name, site in graph.observed.items()}
    return scan_rows(step, jax.tree.map(jnp.asarray, rows), carry)[1]._replace(records=found)


def _pit(samples: np.ndarray, bounds: records.Bounds, generator: np.random.Generator) -> np.ndarray:
    """The randomised PIT: a rank among the samples, drawn uniformly over any ties or over a censored range."""
    low, high = bounds.low[:, None], bounds.high[:, None]
    count, uniform = np.isfinite(samples).sum(1), generator.random(bounds.low.shape)
    below = np.where(low == high, samples < low, samples <= low).sum(1)
    within = (samples <= high).sum(1) - below
    beyond = uniform * (count + 1 - within)
    rank = np.where(bounds.outside, beyond + within * (beyond > below + 0.5), below + uniform * (within + 1))
    return rank / (count + 1)


def _wrapping_correction(ordered: np.ndarray) -> float:
    """By how much the distances between all pairs of these angles shrink when each is taken the short way round."""
    ordered = ordered[np.isfinite(ordered)]
    far = np.searchsorted(ordered, ordered - TURN / 2)
    return float(np.sum(far * (2 * ordered - TURN) - 2 * np.append(0.0, np.cumsum(ordered))[far]))


def _from_samples(
    samples: np.ndarray, values: np.ndarray, record: Reading, generator: np.random.Generator
) -> tuple[Any, ...]:
    """The randomised PIT, the CRPS and the mean. Samples are on axis 1.

    The circle of an angle is cut opposite the predicted direction, and its CRPS is that of Grimit, Gneiting, Berrocal
    and Johnson (2006).
    """
    known = np.isfinite(samples)
    if record.angle is not None:
        direction, samples = around(np.moveaxis(samples, 1, 0), np.zeros(()), np.moveaxis(known, 1, 0))
        samples, values = np.moveaxis(samples, 0, 1), direction + wrap(values - direction)
    ordered, count = np.sort(samples, axis=1), np.maximum(known.sum(1, keepdims=True), 2)
    errors = ordered - values[:, None] if record.angle is None else wrap(ordered - values[:, None])
    weights = (2 * np.arange(ordered.shape[1]).reshape(-1, *[1] * (values.ndim - 1)) - count + 1) / (count - 1)
    crps, mean = np.nansum((np.abs(errors) - weights * ordered) / count, axis=1), np.nansum(ordered / count, axis=1)
    if record.angle is not None:
        crps, mean = (
            crps + np.apply_along_axis(_wrapping_correction, 1, ordered) / (count * (count - 1))[:, 0],
            direction,
        )
    pit = _pit(ordered, record.bounds or records.Bounds(values, values, False), generator)
    return tuple(np.where(known.sum(1) > 1, x, np.nan) for x in (pit, crps, mean))


def _interval_midpoints(values: np.ndarray, bounds: records.Bounds) -> np.ndarray:
    """One number for each pair of bounds: their midpoint, or the one that is finite."""
    low, high = np.where(np.isinf(bounds.low), bounds.high, bounds.low), bounds.high
    return np.where(np.isnan(values).all(-1) | np.isinf(low), np.nan, (low + np.where(np.isinf(high), low, high)) / 2)


def _warn_of_censoring(names: list[str]) -> None:
    if names:
        warn(
            f"Some values of {', '.join(map(repr, names))} are censored, so they have no error and no CRPS, and an "
            "average over the rest would mislead. Those scores are NaN. The residuals and the log score allow for "
            "censoring."
        )


def _from_normal(mean: np.ndarray, variance: np.ndarray, values: np.ndarray) -> tuple[Any, ...]:
    sd = np.where((variance > 0) & np.isfinite(variance), np.sqrt(variance), np.nan)
    z = (values - mean) / sd
    return z, sd * (z * (2 * ndtr(z) - 1) + 2 * scipy.stats.norm.pdf(z) - np.pi**-0.5), mean + 0 * sd


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class OneStep(Timed):
    """One-step-ahead predictions and their scores, by observation, with one entry for each row.

    An entry is NaN where the value is missing or the state is still diffuse.
    """

    index: pd.Index
    residuals: dict[str, np.ndarray]
    """The normal quantile of the probability integral transform (PIT): independent N(0, 1) if the model is right."""
    crps: dict[str, np.ndarray]
    """The continuous ranked probability score (Gneiting and Raftery, 2007). Lower is better. NaN if censored."""
    mean: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    log_score: np.ndarray
    """log p(row | earlier rows). Higher is better."""
    censored: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """For each observation with a censored distribution, flags where `values` is a bound or an interval's midpoint."""
    _angles: frozenset[str] = frozenset()

    @staticmethod
    def of(series: Series, runs: list[Predicted], generator: np.random.Generator) -> "OneStep":
        """Pool the predictions of runs at different parameters."""
        span = slice(series.lead, series.rows.length)
        runs = jax.tree.map(lambda column: column[span], runs)
        values = {n: np.where(seen, series.rows.values[n], np.nan)[span] for n, seen in series.rows.seen.items()}
        residuals, crps, mean, censored, improper = {}, {}, {}, {}, np.zeros(len(series.clock.labels), bool)
        for name, record in runs[0].records.items():
            actual, samples = np.where(record.kept, values[name], np.nan), [run.samples[name] for run in runs]
            if record.bounds is not None and record.bounds.low.ndim < actual.ndim:
                actual, samples = _interval_midpoints(actual, record.bounds), [own[..., 0] for own in samples]
            if len(runs) == 1 and runs[0].normal is not None:
                z, score, mean[name] = _from_normal(runs[0].normal[0][name], runs[0].normal[1][name], actual)
            else:
                pit, score, mean[name] = _from_samples(np.concatenate(samples, 1), actual, record, generator)
                z = ndtri(pit)
            if record.bounds is not None:
                censored[name] = record.bounds.censored & ~np.isnan(actual)
                score = np.where(censored[name], np.nan, score)
            values[name] = actual
            # The density of an undetermined value is that of a flat prior, which depends on the state's units.
            improper |= (np.isnan(samples[0]).all(1) & ~np.isnan(actual)).reshape(len(actual), -1).any(1)
            residuals[name], crps[name] = (np.where(np.isnan(actual), np.nan, x) for x in (z, score))
        log_score = logsumexp([run.log_density for run in runs], axis=0, b=1 / len(runs))
        scored = np.any([np.isfinite(z).reshape(len(z), -1).any(1) for z in residuals.values()], axis=0)
        angles = frozenset(name for name, record in runs[0].records.items() if record.angle is not None)
        log_score = np.where(scored & ~improper, log_score, np.nan)
        return OneStep(series.clock.labels, residuals, crps, mean, values, log_score, censored, angles)

    @property
    def _with_censoring(self) -> list[str]:
        return [name for name, flags in self.censored.items() if flags.any()]

    @property
    def pit(self) -> dict[str, np.ndarray]:
        """The predictive distribution function at each value: uniform, if the model is right."""
        return {name: ndtr(z) for name, z in self.residuals.items()}

    def summary(self) -> pd.DataFrame:
        """Errors, coverage, and the p-values of a Kolmogorov-Smirnov test and of a Ljung-Box test at 10 lags."""
        _warn_of_censoring(self._with_censoring)
        return self._table()

    def _table(self) -> pd.DataFrame:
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
                    errors = wrap(values - mean) if name in self._angles else values - mean
                    rows[element_label(name, element)] = {
                        "rows": count,
                        "rmse": np.sqrt(np.mean(np.where(np.isnan(crps), np.nan, errors)[seen] ** 2)),
                        "crps": crps[seen].mean(),
                        "in 90%": np.mean(np.abs(z[seen]) < ndtri(0.95)),
                        "uniform p": scipy.stats.kstest(z[seen], "norm").pvalue,
                        "independent p": scipy.stats.chi2.sf(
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

    def plot(self) -> "Figure":
        return plots.residuals(self.index, self.pit, self.residuals)

    def __repr__(self) -> str:
        table = self._table().to_string(float_format="{:.3g}".format)
        table += "".join(f"\n{name!r} is censored, so it has no rmse or crps." for name in self._with_censoring)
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
    differences = scores.sub(scores[scores.sum().idxmax()], axis=0)
    _warn_of_censoring(censored := sorted({name for step in steps.values() for name in step._with_censoring}))
    crps = {
        label: np.nan if censored else np.nanmean(np.concatenate([x[common].ravel() for x in step.crps.values()]))
        for label, step in steps.items()
    }
    table = {
        "log_score": scores.sum(),
        "difference": differences.sum(),
        "error": differences.std() * len(differences) ** 0.5,
        "crps": crps,
    }
    return pd.DataFrame(table).sort_values("log_score", ascending=False)
