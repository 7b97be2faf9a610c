"""Turning a filter's row-by-row record into warnings."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ssmppl._src.analysis.arrivals import arrival_sites
from ssmppl._src.core.errors import DataError, warn
from ssmppl._src.data import records
from ssmppl._src.data.series import Series
from ssmppl._src.language.families.guard import Guarded
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.sufficient.statistics import MOST_ROUNDING, UNUSABLE
from ssmppl._src.lowering.system import NEEDS
from ssmppl._src.states.filters.base import Filter, Summary

_OUTLIER_SDS = 10.0
_MOST_FULL_STEPS = 0.02
_LEAST_ROUNDING_ERROR = 0.01
"""Rounding error in a prediction is reported once it reaches this fraction of the median predictive sd."""


def _site(graph: Graph, label: str) -> Site:
    block, _, name = label.partition(":")
    return next(site for site in graph.blocks[block].sites if site.name == name)


def by_site(invalid: Mapping[str, Any]) -> dict[str, Any]:
    """The flags of invalid arguments for each site, without the flags for the site's individual conditions."""
    return {label: flags for label, flags in invalid.items() if NEEDS not in label}


def unmet_conditions(invalid: Mapping[str, Any], label: str, row: Any = slice(None)) -> str:
    """Sentences that name the conditions which a site's arguments failed. The flags have rows on their last axis."""
    failed = [
        key.partition(NEEDS)[2]
        for key, flags in invalid.items()
        if key.startswith(label + NEEDS) and np.any(np.atleast_1d(flags)[..., row])
    ]
    whole = any("whole number" in words for words in failed)
    remedy = " Round a count, such as a compartment's size, with jnp.round where it is made." * whole
    return f"It needs {', and '.join(failed)}.{remedy}" if failed else ""


def invalid_counts(summary: Summary) -> dict[str, int]:
    """By site name, how many times a particle gave it invalid arguments."""
    counts: dict[str, int] = {}
    for label, by_row in by_site(summary.invalid).items():
        if total := int(np.sum(by_row)):
            name = label.partition(":")[2]
            counts[name] = counts.get(name, 0) + total
    return counts


def _cause_and_remedy(
    graph: Graph, invalid: Mapping[str, Any], label: str, row: Any, remedy: str = ""
) -> tuple[str, str]:
    """What was wrong at a site whose arguments were invalid, and what to do about it."""
    site = _site(graph, label)
    if isinstance(site.family, Guarded):
        return f"{site.family.trouble} ({site.source})", site.family.remedy
    return f"The arguments of {site} were out of range", f"{unmet_conditions(invalid, label, row)} {remedy}".strip()


def _row_name(series: Series, row: int) -> str:
    return "the start time" if row < series.lead else series.clock.name(row - series.lead)


def impossibility(graph: Graph, series: Series, summary: Summary, method: Filter) -> str | None:
    """Where and why the likelihood became zero, if it did."""
    rows = np.flatnonzero(summary.log_likelihood == -np.inf)
    if not len(rows):
        return None
    row, whom = int(rows[0]), " for every particle" if method.random else ""
    invalid = [label for label, counts in by_site(summary.invalid).items() if counts[row]]
    unmatched = [str(graph.observed[name]) for name, flags in summary.impossible.items() if flags[row]]
    where = f"The likelihood is zero at {_row_name(series, row)}"
    if invalid:
        causes = [". ".join(_cause_and_remedy(graph, summary.invalid, label, row)).rstrip() for label in invalid]
        guarded = all(isinstance(_site(graph, label).family, Guarded) for label in invalid)
        return f"{where}. {' '.join(causes)}" + " Check the parameters." * (not guarded)
    sites = " and ".join(unmatched or map(str, graph.observed.values()))
    more = ", or use more particles" if method.random else ""
    return f"{where}: the value of {sites} is impossible{whom}. Check the value and the parameters{more}."


def _outliers(summary: Summary, observed: np.ndarray, particles: int) -> np.ndarray:
    found = np.zeros(len(observed), bool)
    if summary.largest_innovation is not None:
        return np.asarray(summary.largest_innovation) > _OUTLIER_SDS
    if summary.effective_size is not None and particles >= 100:
        found |= summary.effective_size < 2
    if observed.any():
        typical = np.median(summary.log_likelihood[observed])
        median_deviation = np.median(np.abs(summary.log_likelihood[observed] - typical))
        found |= observed & (typical - summary.log_likelihood > max(_OUTLIER_SDS**2 / 2, 30 * float(median_deviation)))
    return found


def _cancellation_warnings(graph: Graph, series: Series, summary: Summary) -> list[str]:
    """Warn if the Kalman filter made a prediction from terms so large that their rounding error shows in it."""
    if summary.prediction_rounding is None or summary.predicted is None:
        return []
    variance, seen = (
        np.column_stack([np.reshape(by_name[name], (len(summary.prediction_rounding), -1)) for name in graph.observed])
        for by_name in (summary.predicted[1], series.rows.seen)
    )
    usable = seen & (variance > 0) & (variance < np.inf)
    median_variances = [
        np.median(own[chosen]) if chosen.any() else np.inf for own, chosen in zip(variance.T, usable.T, strict=True)
    ]
    errors = np.max(np.where(usable, summary.prediction_rounding / np.sqrt(median_variances), 0.0), axis=1, initial=0.0)
    if errors.max() < _LEAST_ROUNDING_ERROR:
        return []
    return [
        f"At {_row_name(series, int(np.argmax(errors)))}, rounding error reaches {errors.max():.1g} standard "
        "deviations of a prediction, and the results may be off by as much. Subtract a typical value from a column "
        "that lies far from 0. If the first rows can barely tell the states apart, give them a moderate proper start."
    ]


def filter_warnings(graph: Graph, series: Series, summary: Summary, method: Filter) -> list[str]:
    """The warnings about a filter's run. `summary` covers `series.rows` and holds NumPy arrays."""
    if zero := impossibility(graph, series, summary, method):
        return [zero]
    found = [
        f"{trouble} for {int(counts.sum())} particles, first at {_row_name(series, int(np.argmax(counts > 0)))}. "
        f"They were given zero weight. {remedy}".rstrip()
        for label, counts in by_site(summary.invalid).items()
        if counts.any()
        for trouble, remedy in [_cause_and_remedy(graph, summary.invalid, label, slice(None))]
    ]
    observed = np.any([seen.reshape(len(seen), -1).any(1) for seen in series.rows.seen.values()], axis=0)
    rows = np.flatnonzero(_outliers(summary, observed, getattr(method, "particles", 0)))
    if len(rows):
        named = ", ".join(_row_name(series, row) for row in rows[:3]) + (f" and {len(rows) - 3} more" * (len(rows) > 3))
        cost = " The estimate rests on very few particles there." if method.random else ""
        found.append(
            f"The data at {named} lie far from what the model predicts.{cost} Check the values and the parameters, "
            "or give the observation heavier tails."
        )
    found += _cancellation_warnings(graph, series, summary)
    if summary.rounding is not None and len(bad := np.flatnonzero(~(summary.rounding < MOST_ROUNDING))):
        found.append(f"From {_row_name(series, bad[0])}, {UNUSABLE}")
    for name in graph.state:
        if len(bad := np.flatnonzero(np.isnan(summary.mean[name]).reshape(len(observed), -1).any(1))):
            found.append(
                f"The state {name!r} is NaN from {_row_name(series, bad[0])}. Check what the model computes for it."
            )
    return found


def full_steps(graph: Graph, mean: Mapping[str, np.ndarray]) -> dict[str, float]:
    """For each jump process, the mean number of steps of a path at which the jumps fill all their slots."""
    return {site.name: float(np.nansum(mean[f"{site.name}.full"])) for site in arrival_sites(graph)}


def capacity_warnings(full: Mapping[str, float]) -> list[str]:
    return [
        f"The jumps of {name!r} fill all their slots at {steps:.2g} steps of a path, on average, so the posterior may "
        "be cut off. Raise capacity= in ssm.Jumps."
        for name, steps in full.items()
        if steps > _MOST_FULL_STEPS
    ]


def refuse_invalid(graph: Graph, series: Series, invalid: dict[str, np.ndarray]) -> None:
    """Stop a simulation that met invalid arguments. The flags have rows on their last axis."""
    found = []
    for label, flags in by_site(invalid).items():
        rows = np.flatnonzero(flags.reshape(-1, flags.shape[-1]).any(0))
        # Nothing is observed at a model's own start time.
        rows = rows[rows >= series.lead] if label.startswith("observation:") else rows
        found += [(int(rows[0]), label.startswith("observation:"), label)] if len(rows) else []
    if found:
        row, _, label = min(found)
        trouble, remedy = _cause_and_remedy(
            graph, invalid, label, row, "Check the parameters, or keep them in range in the model."
        )
        raise DataError(f"{trouble} at {_row_name(series, row)}, so the row cannot be drawn. {remedy}")


def warn_if_censored(graph: Graph, series: Series) -> None:
    """Warn that simulated values are not censored. A censoring limit is known only where the data record it."""
    rows = series.rows
    for name, site in graph.observed.items():
        if records.is_censored(site):
            with jax.ensure_compile_time_eval():
                found = records.bounds(graph, site, rows.reads, rows.values[name], rows.seen[name])
            if found is None or np.any(found.censored):
                warn(
                    f"The draws of {site} are the values before censoring, since the distribution does not say where "
                    "its limits are. Censor them yourself before you use them as data, or compare them with data."
                )
