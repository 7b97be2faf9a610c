"""Maximising many smooth functions at once by BFGS (Nocedal and Wright, 2006, chapter 6).

The runs advance in lockstep, by one evaluation each at a time. So those evaluations can be one batch on an accelerator,
and the bookkeeping, which takes longer than a small model's gradient, is done once for all. No run affects another.
Each line search brackets a step that meets the weak Wolfe conditions (Lewis and Overton, 2013).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From the numbers of some runs and a position for each, the values and the gradients there. NaN counts as -inf."""
Stop = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From the numbers of some runs, a position for each and the values there, flags for those that need go no further."""

_SUFFICIENT_RISE, _SUFFICIENT_BEND = 1e-4, 0.9
_MOST_TRIALS = 40
_LONGEST_STEP = 2.0
"""The most that a log or a logit moves in a first trial. A longer step often lands where the function is flat."""
_FURTHEST = 100.0
"""How far a log or a logit may move in all. Much further, squares overflow."""


class Points(NamedTuple):
    """The first axis of each field is the run."""

    position: np.ndarray
    value: np.ndarray
    gradient: np.ndarray


class Ascent(NamedTuple):
    """One run."""

    positions: np.ndarray
    """The iterates, from the start on."""
    values: np.ndarray
    gradient: np.ndarray
    """At the last iterate."""
    basis: Any
    """Times its transpose, the estimate of the inverse of minus the Hessian. None if there is no estimate."""


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _in_basis(gradients: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return (gradients[:, None] @ basis)[:, 0]


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * right).sum(-1)


def _updated(basis: np.ndarray, move: np.ndarray, change: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The BFGS update in product form, which stays positive definite (Brodlie, Gourlay and Greenstadt, 1973).

    `move` and `change`, by which the gradient has fallen, are in the coordinates of the basis.

    BFGS is slow to correct a curvature that it has overestimated, so that is mended in all directions at once
    (Al-Baali, 1998). The `first` step also sets the overall scale (Shanno and Phua, 1978).
    """
    bend = _dot(move, change)
    scale = bend / _dot(change, change)
    scale = np.sqrt(np.where(first, scale, np.minimum(np.maximum(scale, 1.0), 4.0)))
    across = move / np.sqrt(bend * _dot(move, move))[:, None] - change * (scale / bend)[:, None]
    return basis * scale[:, None, None] + _times(basis, move)[..., None] * across[:, None]


class _Runs:
    """The runs that go on. Each steps along `basis @ slopes`, where `slopes` is the gradient in that basis.

    Every attribute has the run as its first axis.
    """

    def __init__(self, start: Points, basis: np.ndarray, logs: np.ndarray, taken: np.ndarray | int) -> None:
        self.position, self.value, self.gradient = (np.array(field, float) for field in start)
        self.numbers, self.origin, self.basis = np.arange(len(self.value)), self.position, np.array(basis, float)
        self.logs = np.broadcast_to(logs, self.position.shape)
        self.step = self.short = self.long = np.zeros(len(self.value))
        self.trials, self.iterations = 0 * self.numbers, 0 * self.numbers + taken
        self._begin_searches(self.numbers >= 0)

    def keep(self, flags: np.ndarray) -> None:
        vars(self).update({name: field[flags] for name, field in vars(self).items()})

    def _longest(self, moves: np.ndarray) -> np.ndarray:
        return np.abs(moves).max(-1, initial=0.0, where=self.logs)

    def _begin_searches(self, flags: np.ndarray) -> None:
        """The runs that are not flagged have not moved, and so keep their directions."""
        self.slopes = _in_basis(self.gradient, self.basis)
        self.direction, self.slope = _times(self.basis, self.slopes), _dot(self.slopes, self.slopes)
        self.step = np.where(flags, np.minimum(1.0, _LONGEST_STEP / self._longest(self.direction)), self.step)
        self.short, self.long = np.where(flags, 0.0, self.short), np.where(flags, np.inf, self.long)
        self.trials = self.trials * ~flags

    def trial(self) -> np.ndarray:
        return self.position + self.step[:, None] * self.direction

    def judge(self, trial: Points, arrived: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
        """Move the runs whose trials are good, and choose the others' next steps. Flags those moved and those stuck."""
        step, expected, enough = self.step, self.step * self.slope, _SUFFICIENT_BEND * self.slope
        rise, later = trial.value - self.value, _dot(trial.gradient, self.direction)
        usable = (self._longest(trial.position - self.origin) < _FURTHEST) & np.isfinite(rise + later)
        # Where the rise is lost in the rounding of the values, the slopes alone decide (Hager and Zhang, 2005).
        rounding = 64 * eps * np.abs(self.value)
        unclear = (np.abs(rise) <= rounding) & (np.abs(later) < enough)
        risen, bent = usable & ((rise > _SUFFICIENT_RISE * expected) | unclear), later < enough
        moved, stuck = risen & (bent | arrived), np.zeros(len(step), bool)
        if not moved.all():
            self.trials = trials = self.trials + 1
            self.short, self.long = short, long = np.where(risen, step, self.short), np.where(risen, self.long, step)
            moved |= risen & ((long < 4 * short) | (trials >= _MOST_TRIALS // 2))
            stuck = ~moved & ((trials >= _MOST_TRIALS) | (usable & ~risen & (expected <= rounding)))
            parabola = np.where(usable, expected / (2 * (expected - rise)), 0.0)
            shorter = step * np.minimum(np.maximum(parabola, np.where(trials > 3, 1e-3, 0.1)), 0.5)
            longer = step * np.where(trials > 3, 100.0, 4.0)
            self.step = np.where(short == 0, shorter, np.where(long == np.inf, longer, np.sqrt(short * long)))
        if moved.any():
            self._move(moved, trial, step, bent)
        return moved, stuck

    def _move(self, flags: np.ndarray, to: Points, step: np.ndarray, bent: np.ndarray) -> None:
        change = self.slopes - _in_basis(to.gradient, self.basis)
        updated = _updated(self.basis, step[:, None] * self.slopes, change, self.iterations == 0)
        self.basis = np.where((flags & bent & np.isfinite(updated).all((1, 2)))[:, None, None], updated, self.basis)
        self.position = np.where(flags[:, None], to.position, self.position)
        self.gradient = np.where(flags[:, None], to.gradient, self.gradient)
        self.value, self.iterations = np.where(flags, to.value, self.value), self.iterations + flags
        self._begin_searches(flags)


def has_arrived(stop: Stop | None, runs: np.ndarray, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.zeros(len(runs), bool) if stop is None else stop(runs, positions, values)


def ascend(
    evaluate: Evaluate,
    start: Points,
    basis: np.ndarray,
    logs: np.ndarray,
    most: int,
    tolerance: float,
    eps: float,
    taken: np.ndarray | int = 0,
    stop: Stop | None = None,
) -> list[Ascent]:
    """Climb from each start for at most `most` iterations, until the rise that is still expected is below `tolerance`.

    For each run, the columns of `basis` are a first guess at steps over which the function changes by about 1. If
    they are far too short, so is the expected rise, and the run ends early. `logs` flags the elements that are logs or
    logits. `eps` is the relative precision of the values. Runs that are resumed have `taken` iterations already. A run
    also ends at its start, or at the first point to which it rises, if `stop` flags that.
    """
    with np.errstate(all="ignore"):
        state = _Runs(start, basis, logs, taken)
        history = [(state.numbers, state.position, state.value)]
        gradients, bases = state.gradient.copy(), state.basis.copy()
        ended = ~np.isfinite(state.value + state.gradient.sum(-1)) | has_arrived(stop, state.numbers, *start[:2])
        while True:
            if not (going := ~ended & (state.slope > 2 * tolerance) & (state.iterations < most)).all():
                gradients[state.numbers], bases[state.numbers] = state.gradient, state.basis
                state.keep(going)
            if not len(runs := state.numbers):
                break
            positions = state.trial()
            trial = Points(positions, *evaluate(runs, positions))
            moved, stuck = state.judge(trial, arrived := has_arrived(stop, runs, *trial[:2]), eps)
            history.append((runs[moved], positions[moved], trial.value[moved]))
            ended = stuck | (moved & arrived)
    numbers, *iterates = map(np.concatenate, zip(*history, strict=True))
    order, ends = np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1]
    by_run = (np.split(column[order], ends) for column in iterates)
    return [Ascent(*fields) for fields in zip(*by_run, gradients, bases, strict=True)]
