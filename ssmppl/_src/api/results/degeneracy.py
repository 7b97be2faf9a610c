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
"""A scale counts as extreme this far from its prior median: in log units if it is a log, else in prior sds."""
_SENSITIVE = 20.0
_LISTED = 4


def listed(words: list[str]) -> str:
    words = words if len(words) <= _LISTED else [*words[: _LISTED - 1], f"{len(words) - _LISTED + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def constant_columns(problem: Problem) -> str:
    """A sentence that names the observed columns whose values are all the same, or an empty string."""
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
    target: Target,
    position: np.ndarray,
    log_likelihood: Callable[[Target, np.ndarray], float],
    converged: bool,
    known: float | None = None,
) -> ExactFit | None:
    """Detect whether the noise at this position is so small that the last digits of the data decide the likelihood.

    That is where a method ends when the likelihood is unbounded, whether the scales underflow or rounding makes a
    false peak. The test perturbs the data, and by more if the method has not `converged`, since it may then have
    stopped at a somewhat larger noise. The scales reported are those that remove the sensitivity when they are moved
    back toward their priors. `known` is the log-likelihood at the position, if that is at hand.
    """
    limits, parameters = np.finfo(current_precision()), target.parameters
    relative_change = 64 * limits.eps if converged else limits.eps ** (2 / 3)

    def perturbed(names: list[str]) -> Target:
        values = dict(target.rows.values)
        for name in names:
            old = np.asarray(values[name])
            signs = np.random.default_rng(0).choice([-1, 1], old.shape)
            new = old + signs * relative_change * np.maximum(np.abs(old), limits.tiny**0.125)
            new = new.astype(old.dtype)
            if isinstance(values[name], jax.Array):
                new = jax.device_put(new, values[name].sharding if target.mesh else None)
            values[name] = new
        return dataclasses.replace(target, rows=target.rows._replace(values=values))

    def sensitive(other: Target, at: np.ndarray, value: float | None = None) -> bool:
        value = log_likelihood(target, at) if value is None else value
        return not (abs(value) * limits.eps < 1 and abs(log_likelihood(other, at) - value) < _SENSITIVE)

    columns = [name for name, site in target.graph.observed.items() if not site.family.discrete]
    if not columns or not sensitive(perturbed(columns), position, known):
        return None
    blamed = [name for name in columns if sensitive(perturbed([name]), position)]
    prior_median, prior_sd = prior_scales(parameters)
    logs = bounded(parameters)
    offset = position - prior_median
    far = (np.abs(offset) > _FAR * np.where(logs, 1.0, prior_sd)) & ~parameters.angles
    # The prior median may itself be smaller than the data's rounding error, so a scale is also tried well beyond it.
    for moved, beyond in itertools.product((far & logs, far), (0.0, 8 * _FAR)):
        back = np.where(moved, prior_median - logs * beyond * np.sign(offset), position)
        cured = [name for name in blamed if moved.any() and not sensitive(perturbed([name]), back)]
        if not cured:
            continue
        other, one_moved = perturbed(cured), {}
        for name, where in parameters.slices.items():
            if moved[where].any():
                one_moved[name] = position.copy()
                one_moved[name][where] = back[where]
        return ExactFit(cured, [name for name, at in one_moved.items() if not sensitive(other, at)] or list(one_moved))
    return None
