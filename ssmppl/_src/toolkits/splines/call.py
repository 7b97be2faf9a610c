"""`ssm.spline`."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssmppl._src.core.errors import DataError, MethodError, require_count, suggest, warn
from ssmppl._src.core.progress import phase, public_call
from ssmppl._src.core.runtime import precision
from ssmppl._src.toolkits.splines.covariances import require_positive
from ssmppl._src.toolkits.splines.curve import Moments
from ssmppl._src.toolkits.splines.fixes import Columns, read_fixes
from ssmppl._src.toolkits.splines.penalties import steps_of
from ssmppl._src.toolkits.splines.result import Spline
from ssmppl._src.toolkits.splines.search import Selection, chosen
from ssmppl._src.toolkits.splines.smoother import Fitted, SplineSmoother, SplineTuning

_MEANINGS = {
    (False, "lowest"): "the curve follows every position. Their errors may be tiny, or correlated in time",
    (False, "highest"): "the curve is straight there, since the data show no curvature beyond their noise",
    (True, "lowest"): "the velocities are ignored. Check their sign and their unit",
    (True, "highest"): "the velocities are taken as exact, and the error bands may be too narrow",
}


def _penalties(penalty: Any, labels: list[Any]) -> list[float]:
    """One penalty for each label, with NaN for those that cross-validation is to choose."""
    if penalty is not None and isinstance(penalty, Mapping) == (labels == [None]):
        raise MethodError("penalty is a dict by label if label= names a column, and otherwise one number.")
    given = penalty if isinstance(penalty, Mapping) else dict.fromkeys(labels, penalty)
    if unknown := [label for label in given if label not in labels]:
        raise DataError(f"No step has the label {unknown[0]!r}. {suggest(unknown[0], labels)}")
    return [np.nan if given.get(label) is None else require_positive("penalty", given[label]) for label in labels]


def _boundary_warnings(choice: Selection, labels: list[Any]) -> tuple[str, ...]:
    names = [*("penalty" + f" for {label!r}" * (label is not None) for label in labels), "velocity_weight"]
    values = [*choice.tuning.penalties, choice.tuning.velocity_weight]
    return tuple(
        f"The {names[place]} chosen, {values[place]:.3g}, is the {side} that was tried: "
        f"{_MEANINGS[place == len(labels), side]}."
        for place, side in choice.edges.items()
    )


def _named(smoother: SplineSmoother, noise: float, fitted: Fitted) -> Moments:
    variances = noise**2 * fitted.position_variances, noise**2 * fitted.velocity_variances
    return smoother.fixes.named(fitted.positions, fitted.velocities), smoother.fixes.named(*variances)


def _elsewhere(smoother: SplineSmoother, tuning: SplineTuning, noise: float, dtype: Any, times: np.ndarray) -> Moments:
    with precision(dtype):
        return _named(smoother, noise, smoother.at(tuning, times))


@public_call
def spline(
    data: Any,
    *,
    position: Columns,
    velocity: Columns = None,
    time: str | None = None,
    per: Any = None,
    penalty: float | Mapping[Any, float | None] | None = None,
    velocity_weight: float | None = None,
    adjusted: bool = False,
    label: str | None = None,
    folds: int | None = None,
    noise: float | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Spline:
    """Smooth positions and velocities with the tractor spline of Cao (2017), in time linear in the rows.

    `position` and `velocity` name a column each, or lists of them. With dates, `per` is the velocities' unit of time,
    such as "s". Each coordinate f minimises

        mean((position - f)^2 + velocity_weight (velocity - f')^2) + the integral of penalty f''^2

    `adjusted` multiplies the penalty between two fixes by duration^3 / distance^2. `label` names a column whose
    value at a row selects the penalty of the step into it. Whatever is left out of `penalty` and `velocity_weight`
    is chosen by cross-validation: leave-one-out, or in `folds` folds. `noise` is the sd of a position's error, and
    is estimated from the residuals if it is left out.
    """
    if folds is not None:
        require_count("folds", folds, 2)
    if velocity is None and velocity_weight:
        raise MethodError("velocity_weight= needs velocity=, the name of their column.")
    weight = np.nan if velocity_weight is None else require_positive("velocity_weight", velocity_weight, or_zero=True)
    noise = None if noise is None else require_positive("noise", noise)
    with precision(dtype):
        fixes, table = read_fixes(data, position, velocity, time, per)
        weight = 0.0 if np.isnan(fixes.velocities).all() else weight
        fixes.require_determined(weight != 0)
        smoother = SplineSmoother(fixes, steps_of(fixes, table, adjusted, label), folds)
        labels = smoother.steps.labels
        if folds is not None and folds > len(smoother.seen) - 2:
            raise MethodError(f"{folds} folds need {folds + 2} rows, and there are {len(smoother.seen)}.")
        with phase("cross-validation"):
            choice = chosen(smoother, np.array([*_penalties(penalty, labels), weight]))
        tuning = choice.tuning
        fitted, score = smoother.fit(tuning), smoother.score(tuning)
    freedom = float(fitted.freedom.sum())
    if noise is None:
        if not freedom > 0:
            raise DataError("The curve passes through every position, so their noise is unknown. Give noise=.")
        noise = float(np.linalg.norm(fitted.residuals.ravel()) / math.sqrt(freedom))
    for message in (warnings := _boundary_warnings(choice, labels)):
        warn(message)
    penalties = dict(zip(labels, tuning.penalties.tolist(), strict=True))
    return Spline(
        *_named(smoother, noise, fitted),
        fixes.clock.labels,
        fixes,
        functools.partial(_elsewhere, smoother, tuning, noise, dtype),
        penalties[None] if label is None else penalties,
        tuning.velocity_weight,
        noise,
        score,
        float(np.sum(~np.isnan(fixes.positions)) - freedom),
        warnings,
        smoother,
        tuning,
    )
