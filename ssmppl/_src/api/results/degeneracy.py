"""Data that leave a model without a maximum or a proper posterior: constant columns, and exact fits."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ssmppl._src.api.results.diagnostics import element_label
from ssmppl._src.core.runtime import current_precision
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.scales import bounded, prior_scales
from ssmppl._src.plan.target import Target

REMEDY = "Leave out such data, or give the noise a value in fixed= or a prior with a positive lower bound."
_FAR = 5.0
"""A scale has run away if it lies this many logs, or spreads of its prior, from the middle of that prior."""
_SENSITIVE = 20.0
_LISTED = 4


def listed(words: list[str]) -> str:
    words = words if len(words) <= _LISTED else [*words[: _LISTED - 1], f"{len(words) - _LISTED + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def constant_columns(problem: Problem) -> str:
    """A sentence that names the observed columns whose values are all the same, or else nothing."""
    found = []
    for label, member in (problem.members or {None: problem}).items():
        rows = member.series.rows
        for name, values in rows.values.items():
            values, seen = np.asarray(values, float), np.broadcast_to(rows.seen[name], np.shape(values))
            low, high = np.where(seen, values, np.inf).min(0), np.where(seen, values, -np.inf).max(0)
            for index in map(tuple, np.argwhere((low == high) & (seen.sum(0) > 1))):
                unit = f" of unit {label!r}" if problem.members else ""
                found.append(f"{element_label(name, index)!r}{unit} is always {low[index] + 0.0:g}")
    return f"The data are constant: {listed(found)}." if found else ""


class ExactFit(NamedTuple):
    columns: list[str]
    scales: list[str]

    def __str__(self) -> str:
        columns, scales = (listed([repr(name) for name in names]) for names in self)
        return (
            f"the model can fit values of {columns} exactly, so the likelihood grows without limit as the noise "
            f"vanishes, through {scales}"
        )


def exact_fit(
    target: Target, position: np.ndarray, log_likelihood: Callable[[Target, np.ndarray], float], settled: bool
) -> ExactFit | None:
    """Whether the noise at this position is so small that the last digits of the data decide the likelihood.

    That is where a method ends when the likelihood is unbounded, whether the scales underflow or rounding makes a
    false peak. A method that has not `settled` may have stopped some digits sooner. The scales to blame are those
    that end the dependence when they are moved back toward their priors.
    """
    limits, parameters = np.finfo(current_precision()), target.parameters
    share = 64 * limits.eps if settled else limits.eps ** (2 / 3)

    def nudged(names: list[str]) -> Target:
        values = dict(target.rows.values)
        for name in names:
            old = np.asarray(values[name])
            signs = np.random.default_rng(0).choice([-1, 1], old.shape)
            new = old + signs * share * np.maximum(np.abs(old), limits.tiny**0.125)
            values[name] = jax.device_put(new.astype(old.dtype), values[name].sharding if target.mesh else None)
        return dataclasses.replace(target, rows=target.rows._replace(values=values))

    def sensitive(other: Target, at: np.ndarray) -> bool:
        value = log_likelihood(target, at)
        return not (abs(value) * limits.eps < 1 and abs(log_likelihood(other, at) - value) < _SENSITIVE)

    columns = [name for name, site in target.graph.observed.items() if not site.family.discrete]
    if not columns or not sensitive(nudged(columns), position):
        return None
    blamed = [name for name in columns if sensitive(nudged([name]), position)]
    (middle, spread), logs = prior_scales(parameters), bounded(parameters)
    away = position - middle
    far = (np.abs(away) > _FAR * np.where(logs, 1.0, spread)) & ~parameters.angles
    # A prior may itself be narrow beside the last digits of the data, so a scale is also tried well beyond it.
    for moved, beyond in itertools.product((far & logs, far), (0.0, 8 * _FAR)):
        back = np.where(moved, middle - logs * beyond * np.sign(away), position)
        cured = [name for name in blamed if moved.any() and not sensitive(nudged([name]), back)]
        if not cured:
            continue
        other, own = nudged(cured), {}
        for name, where in parameters.slices.items():
            if moved[where].any():
                own[name] = position.copy()
                own[name][where] = back[where]
        return ExactFit(cured, [name for name, at in own.items() if not sensitive(other, at)] or list(own))
    return None
