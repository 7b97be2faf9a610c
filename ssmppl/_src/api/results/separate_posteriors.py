"""Sampling each series of a panel by itself, where they share no free parameter, and joining the results."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ssmppl._src.api.results import diagnostics
from ssmppl._src.api.results.records import PosteriorRecord
from ssmppl._src.api.results.tree import Inputs
from ssmppl._src.api.results.units import labelled, stacked
from ssmppl._src.core.errors import DataError
from ssmppl._src.core.parallel import in_parallel, parallel_mode
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import as_key
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.plan.problem import Problem, unit_prefix

BY_UNIT = "by_unit"
"""The key, in the tuning of such a fit, of a list with each series' own tuning. That of a failed series is None."""


def _joined_stats(stats: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    ways: dict[str, Any] = {"acceptance_rate": np.mean, "diverging": np.any}
    shared = [name for name in stats[0] if all(name in own for own in stats)]
    return {name: ways.get(name, np.sum)([own[name] for own in stats], 0) for name in shared}


def _typical_tuning(tunings: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The median of each numerical setting, and the other settings on which all the series agree."""
    typical = {}
    for name in tunings[0]:
        values = [own.get(name) for own in tunings]
        if all(isinstance(value, int | float) for value in values):
            typical[name] = sorted(values)[len(values) // 2]  # type: ignore[type-var]
        elif all(repr(value) == repr(values[0]) for value in values):
            typical[name] = values[0]
    return typical


def _joined(problem: Problem, fixed: Params, seed: Any, outcomes: list[PosteriorRecord | str]) -> PosteriorRecord:
    each = [own if isinstance(own, PosteriorRecord) else None for own in outcomes]
    if not (found := [own for own in each if own]):
        raise DataError(f"No series could be fitted. {unit_prefix(next(iter(problem.members)))}{outcomes[0]}")
    messages = [
        own.warnings if isinstance(own, PosteriorRecord) else [f"There are no draws. {own}"] for own in outcomes
    ]
    evidence = [own.evidence_by_chain if own else None for own in each]
    return PosteriorRecord(
        stacked(problem, [own.draws if own else None for own in each], axis=2),
        _joined_stats([own.stats for own in found]),
        _typical_tuning([own.tuning for own in found]) | {BY_UNIT: [own.tuning if own else None for own in each]},
        found[0].method,
        found[0].filter,
        fixed,
        labelled(dict(zip(problem.members, messages, strict=True))),
        None if any(own is None for own in evidence) else np.sum(np.array(evidence), 0),
        Inputs.of(problem, np.array(jax.random.key_data(as_key(seed))).tolist()),
        None,
        problem,
        _summariser=diagnostics.Summariser.knowing([own._summariser for own in found]),
    )


def sampled_separately(
    problem: Problem,
    fixed: Params,
    seed: Any,
    draws: int,
    sample: Callable[[int, Problem], PosteriorRecord],
) -> PosteriorRecord:
    """Join `sample(a series' number, its problem)` over the series, which share the cores, devices and hosts."""
    members = list(problem.members.values())

    def one(number: int) -> PosteriorRecord | str:
        try:
            record = sample(number, members[number])
        except DataError as error:
            return str(error)
        finally:
            bar.update()
        if record.stats["lp"].shape[1] < draws:
            raise KeyboardInterrupt
        # What is left can pass between hosts.
        return dataclasses.replace(record, _problem=None, _state=None)

    with parallel_mode("hosts"), phase("series", len(members)) as bar:
        # The first runs alone, or every thread would compile the same programs.
        return _joined(problem, fixed, seed, [one(0), *in_parallel(one, range(1, len(members)))])
