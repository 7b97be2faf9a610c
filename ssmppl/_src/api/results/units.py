"""Asking the same of each series of a panel, and reporting on many series briefly."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ssmppl._src.api.results.degeneracy import listed
from ssmppl._src.api.results.paths import ByUnit
from ssmppl._src.core.errors import warn
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import host_generator, precision, stream_of, substream
from ssmppl._src.data import panel
from ssmppl._src.data.clock import with_dates
from ssmppl._src.data.table import as_table
from ssmppl._src.lowering.parameters import Params, unit_names
from ssmppl._src.plan.problem import IN_UNIT, Problem, in_unit, unit_prefix

_SHOWN = 5


def for_each_unit(
    problem: Problem, call: Callable[[Any, Any, Any], Any], data: Any, seed: Any, failed: Collection[Any] = ()
) -> ByUnit[Any]:
    """`call(a unit's label, its rows of data, its seed)`. Data without the unit column serve every unit."""
    table = None if data is None else as_table(data, problem.time, problem.unit)
    parts: dict[Any, Any] = dict.fromkeys(problem.members, table)
    if table is not None and problem.unit in table.columns:
        table = with_dates(table, problem.series.end.clock)
        parts = panel.split(table, str(problem.unit), [name for name in table.columns if name in problem.table.columns])
    if left_out := [repr(label) for label in failed if label in parts]:
        warn(f"The result leaves out the series that could not be fitted: {listed(left_out)}.")
    with precision(problem.dtype):
        stream = stream_of(seed)
        seeds = [host_generator(substream(stream, problem.position_of(label))).integers(2**63) for label in parts]
    results = {}
    with phase("series", len(parts)) as bar:
        for (label, part), unit_seed in zip(parts.items(), seeds, strict=True):
            if label not in failed:
                with in_unit(label):
                    results[label] = call(label, part, int(unit_seed))
            bar.update()
    return ByUnit(str(problem.unit), results)


def stacked(problem: Problem, by_unit: Sequence[Params | None], axis: int = 0) -> Params:
    """The values with the units along an axis, and NaN for a unit that has none. Shared values are given once."""
    first, own = next(values for values in by_unit if values is not None), unit_names(problem.graph)
    return {
        name: np.stack([np.nan * like if values is None else values[name] for values in by_unit], axis)
        if name in own
        else like
        for name, like in first.items()
    }


def labelled(messages: Mapping[Any, Sequence[str]]) -> tuple[str, ...]:
    """The warnings of all the series, each beginning with the label of its own."""
    return tuple(unit_prefix(label) + message for label, own in messages.items() for message in own)


def abridged(messages: Sequence[str], where: str = "All are in .warnings.") -> list[str]:
    """The warnings to show. Those of a thousand series would bury everything else."""
    of_units = [message for message in messages if message.startswith(IN_UNIT)]
    if len(hidden := set(of_units[_SHOWN:])) < 2:
        return list(messages)
    more = f"There are {len(hidden)} more warnings about single series. {where}"
    return [*(message for message in messages if message not in hidden), more]
