"""Checks of single columns against the model, made before anything is compiled."""

import contextlib
from collections.abc import Mapping

import jax
import numpy as np

from ssmppl._src.core.errors import DataError
from ssmppl._src.core.numerics.circular import is_circular
from ssmppl._src.data import records
from ssmppl._src.data.clock import Clock
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Read, Site


def fit_shape(name: str, values: np.ndarray, shape: tuple[int, ...], reader: object) -> np.ndarray:
    """The column reshaped to have rows of this shape. Only axes of length 1 may be added or removed."""
    if [size for size in values.shape[1:] if size != 1] != [size for size in shape if size != 1]:
        raise DataError(
            f"Column {name!r} has shape {values.shape}, but {reader} needs {shape} at each row, so "
            f"{(len(values), *shape)} in all. Time must come first; a distribution grows with .expand(shape)."
        )
    return values.reshape(len(values), *shape)


def first_row(mask: np.ndarray) -> int | None:
    rows = np.flatnonzero(mask.reshape(len(mask), -1).any(axis=1))
    return int(rows[0]) if len(rows) else None


def unmasked(graph: Graph, site: Site, columns: Mapping[str, np.ndarray], clock: Clock) -> np.ndarray | None:
    """The elements that `.mask` keeps at each row, or None if the time and the covariates do not determine them."""
    if not records.is_masked(site):
        return None
    covariates = [read for read in graph.observation.reads if read.kind == "covariate"]
    reads = {r.key: fit_shape(r.name, columns[r.name], r.shape, f"the model at {r.source}") for r in covariates}
    with jax.ensure_compile_time_eval():
        found = records.kept(graph, site, reads | {"time": clock.times}, len(clock.times))
    return None if found is None else np.asarray(found)


def observations(
    site: Site, values: np.ndarray, clock: Clock, kept: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The values with a valid placeholder for each missing one, and which were seen. Any not `kept` is missing."""
    values, family = fit_shape(site.name, values, site.shape, f"the observation {site}"), site.family
    seen, mask_is_known = ~np.isnan(values) & (kept is None or kept), kept is not None or not records.is_masked(site)
    if records.has_intervals(site):
        seen &= values != [-np.inf, np.inf]
    event = tuple(range(-family.event_ndim, 0))
    if not family.has_marginals and (row := first_row(seen.any(event) & ~seen.all(event))) is not None:
        raise DataError(
            f"Column {site.name!r} is partly missing at {clock.name(row)}, and the marginals of {site} are not "
            "known. Mark the whole row missing, or observe the parts separately."
        )
    with jax.ensure_compile_time_eval(), np.errstate(invalid="ignore"):
        placeholder = np.zeros(site.shape) if family.discrete else np.full(site.shape, 0.5)
        if site.support is not None and not family.gaussian:
            with contextlib.suppress(NotImplementedError):
                placeholder = np.asarray(site.support.feasible_like(np.zeros(site.shape)))
        filled = np.where(seen, values, placeholder)
        outside = family.discrete & (np.isinf(filled) | (filled != np.round(filled)))
        # A censoring bound need not lie in the support, nor need a value whose mask depends on the state. Those are
        # left to the density.
        if mask_is_known:
            outside |= np.isinf(filled) | (family.counts & (filled < 0))
        if mask_is_known and site.support is not None and not family.gaussian and not records.is_censored(site):
            inside = np.asarray(site.support(filled))
            outside |= ~inside.reshape(inside.shape + (1,) * (filled.ndim - inside.ndim))
    if (row := first_row(outside & seen)) is not None:
        raise DataError(
            f"Column {site.name!r} holds {values[row]} at {clock.name(row)}, which is outside the support of "
            f"{site}. Correct it, or mark it missing with NaN."
            + " An angle is in radians, from -pi to pi."
            * is_circular(site.support)
        )
    if family.discrete and (row := first_row(np.abs(filled) > np.iinfo(site.value.dtype).max)) is not None:
        raise DataError(f"Column {site.name!r} at {clock.name(row)} is too large for {site.value.dtype}.")
    return filled.astype(site.value.dtype), seen


def lagged(read: Read, values: np.ndarray, last: np.ndarray | None, clock: Clock) -> np.ndarray:
    """What `ssm.previous` gives at each row and at the row after the last; NaN where its `first` is to be used.

    `last` is what it gives at the first row, when these rows continue others.
    """
    values = fit_shape(read.column, values, read.shape, f"ssm.previous at {read.source}")
    shifted = np.concatenate([np.full((1, *read.shape), np.nan) if last is None else last[None], values])
    rule = read.name.partition(":")[0]
    if rule == "carry":
        position = np.arange(len(shifted)).reshape(-1, *[1] * len(read.shape))
        latest = np.maximum.accumulate(np.where(np.isnan(shifted), 0, position), axis=0)
        return np.take_along_axis(shifted, latest, axis=0)
    row = first_row(np.isnan(values[:-1])) if len(values) > 1 else None
    if rule == "None" and (row is not None or (last is not None and np.isnan(last).any())):
        raise DataError(
            f"ssm.previous({read.column!r}) at {read.source} needs the value at "
            f"{'the last earlier row' if row is None else clock.name(row)}, which is missing. Say what replaces it "
            "with gaps='carry' or gaps='first', or keep the lag in the state, which is exact."
        )
    return shifted
