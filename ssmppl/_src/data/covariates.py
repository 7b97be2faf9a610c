"""The covariates of a series. One may be missing wherever the graph shows that it cannot matter."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_matrix

from ssmppl._src.analysis.covariates import covariate_reach, covariate_reads
from ssmppl._src.core.errors import DataError
from ssmppl._src.data.clock import Clock
from ssmppl._src.data.columns import fit_shape
from ssmppl._src.language.graph.graph import Graph


class Uses(NamedTuple):
    """The rows at which each block runs."""

    initial: np.ndarray
    transition: np.ndarray
    tied: np.ndarray
    observed: Mapping[str, np.ndarray]
    """The elements of each observation that are seen, or are to be simulated."""


class Covariates(NamedTuple):
    reads: dict[str, np.ndarray]
    """The covariates by key, with a placeholder for each missing value."""
    observed: dict[str, np.ndarray]
    """The elements of each observation whose distribution depends on a placeholder."""
    derived: dict[str, np.ndarray]
    """The rows at which each derived quantity depends on a placeholder."""


def _uses(graph: Graph, uses: Uses) -> dict[str, np.ndarray]:
    """For each part of the model that reads covariates, the elements that it needs at each row."""
    reach, length = covariate_reach(graph), len(uses.tied)
    return {
        "the initial block": uses.initial[:, None] & reach.initial,
        "the transition": uses.transition[:, None] & reach.transition,
        "a latent draw of the observation block": np.ones((length, 1), bool) & reach.draws,
    } | {
        f"the observation {name!r}": uses.observed[name].reshape(length, -1) @ reached
        for name, reached in reach.observed.items()
    }


def _latest(known: np.ndarray) -> np.ndarray:
    """For each row, the latest row that is known, or else the first that is."""
    rows = np.arange(len(known)).reshape(-1, *[1] * (known.ndim - 1))
    return np.maximum.accumulate(np.where(known, rows, np.argmax(known, axis=0)), axis=0)


def _placeholders(values: np.ndarray, last: np.ndarray, readers: np.ndarray) -> np.ndarray:
    """Placeholders for missing covariates, taken from other rows so that they are valid for the model.

    Covariates that are read together come from the same nearby row, if any row has them all.
    """
    values = np.concatenate([last[None], values])
    known, pattern = np.isfinite(values), csr_matrix(readers, dtype=int)
    count, groups = scipy.sparse.csgraph.connected_components(pattern.T @ pattern)
    complete = ~(~known @ (groups[:, None] == np.arange(count)))[:, groups]
    donors = _latest(np.where(complete.any(0), complete, known))
    return np.where(known.any(0), np.take_along_axis(values, donors, 0), 0.5)[1:]


def read_covariates(
    graph: Graph, columns: Mapping[str, np.ndarray], clock: Clock, uses: Uses, earlier: Mapping[str, np.ndarray]
) -> Covariates:
    """`earlier` has the values at the row before the first, by key."""
    reads, length = covariate_reads(graph), len(clock.times)
    given = {k: fit_shape(r.name, columns[r.name], r.shape, f"the model at {r.source}") for k, r in reads.items()}
    if not given or (all(np.isfinite(x).all() for x in given.values()) and not uses.tied.any()):
        return Covariates(given, {}, {})
    values = np.concatenate([x.reshape(length, -1) for x in given.values()], axis=1)
    last = np.concatenate([np.ravel(earlier.get(key, np.full(read.size, np.nan))) for key, read in reads.items()])
    names = [read.name for read in reads.values() for _ in range(read.size)]
    reach, needs, missing = covariate_reach(graph), _uses(graph, uses), ~np.isfinite(values)
    needed = np.any(list(needs.values()), axis=0)
    for row, element in np.argwhere(missing & needed)[:1]:
        reader = next(reader for reader, flags in needs.items() if flags[row, element])
        raise DataError(
            f"The covariate {names[element]!r} is {'infinite' if np.isinf(values[row, element]) else 'missing'} at "
            f"{clock.name(row)}, where {reader} needs it. Fill it in, or model it with ssm.observe."
        )
    heads = np.concatenate([last[None], values])[_latest(np.concatenate([[True], ~uses.tied]))][1:]
    for row, element in np.argwhere(reach.transition & ~missing & np.isfinite(heads) & (values != heads))[:1]:
        raise DataError(
            f"The covariate {names[element]!r} changes at {clock.name(row)}, which has the time of the row before. "
            "The transition reads it once for each time, so give those rows one value."
        )
    readers = np.concatenate([*reach.observed.values(), *(flags[None] for flags in reach.derived.values())])
    # A value that is only read together with a missing one is replaced too, since values from two different rows may be
    # invalid in combination.
    replaced = missing | (missing.any(1, keepdims=True) & ~needed & ~(~(missing @ readers.T) @ readers))
    parts = np.split(
        np.where(replaced, _placeholders(values, last, readers), values), np.cumsum([r.size for r in reads.values()]), 1
    )
    observed = {name: (missing @ x.T).reshape(uses.observed[name].shape) for name, x in reach.observed.items()}
    return Covariates(
        {key: part.reshape(given[key].shape) for key, part in zip(reads, parts, strict=False)},
        {name: flags for name, flags in observed.items() if flags.any()},
        {name: rows for name, flags in reach.derived.items() if (rows := missing @ flags).any()},
    )
