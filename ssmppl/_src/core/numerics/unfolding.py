"""BFGS for a maximum that may lie at the edge of a range, as when a variance is estimated to be zero.

In a log or a logit x, the function approaches its limit at the edge like c + b exp(-p |x|), where p is 2 for a standard
deviation and 1 for a variance or a probability. BFGS crawls along that tail if b < 0, and is stranded on it if b > 0.
In z = exp(-p |x| / 2), taken with either sign, the function is c + b z^2, and the edge is an ordinary point. So a run
begins in x, which suits a start of the wrong magnitude. Once it is nearly at rest, it measures p and b for the elements
that have gone far and are poorly determined, and continues in z for those.
"""

from typing import NamedTuple

import numpy as np

from ssmppl._src.core.numerics.bfgs import Ascent, Evaluate, Points, Stop, ascend, has_arrived

_NEARLY_AT_REST = 0.03
_POORLY_DETERMINED = 0.3
"""The standard error of a log or a logit."""
_DEPTH = 3.0
"""How much further towards the edge the tail is measured."""
_LARGEST_TAIL = 10.0
"""If |b| is larger, the edge is of no concern."""


class _Chart(NamedTuple):
    """x = origin + slope * log|z| where `slope` is not 0, and x = z elsewhere. The first axis is the run."""

    origin: np.ndarray
    slope: np.ndarray

    def position(self, runs: np.ndarray | int, z: np.ndarray) -> np.ndarray:
        return np.where(self.slope[runs] != 0, self.origin[runs] + self.slope[runs] * np.log(np.abs(z)), z)

    def derivative(self, runs: np.ndarray | int, z: np.ndarray) -> np.ndarray:
        return np.where(self.slope[runs] != 0, self.slope[runs] / z, 1.0)


def _tails(evaluate: Evaluate, position: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """p and |b|, with x counted from the position. `sides` points to the edges. p is 0 where no tail was found."""
    powers, sizes, runs = np.zeros_like(position), np.zeros_like(position), np.flatnonzero(sides.any(1))
    if len(runs):
        near, far = (evaluate(runs, position[runs] + depth * sides[runs])[1] for depth in (_DEPTH, _DEPTH + 1))
        measured = np.log(near / far)
        power = np.round(measured)
        sizes[runs] = np.abs(near) * np.exp(power * _DEPTH) / power
        fits = (np.abs(measured - power) < 0.2) & ((power == 1) | (power == 2)) & (sizes[runs] < _LARGEST_TAIL)
        powers[runs] = np.where(fits & (sides[runs] != 0), power, 0.0)
    return powers, sizes


def _reset(basis: np.ndarray, flags: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A basis in which the flagged elements have these standard errors, and are independent of the others."""
    if not flags.any():
        return basis
    result, kept = np.diag(np.where(flags, widths, 0.0)), np.ix_(~flags, ~flags)
    result[kept] = np.transpose(np.linalg.qr(basis[~flags].T, mode="r"))
    return result


def ascend_to_edges(
    evaluate: Evaluate,
    start: Points,
    basis: np.ndarray,
    logs: np.ndarray,
    most: int,
    tolerance: float,
    eps: float,
    stop: Stop | None = None,
) -> list[Ascent]:
    """As `bfgs.ascend`. All that goes in and comes out is in x."""
    first = ascend(evaluate, start, basis, logs, most, _NEARLY_AT_REST, eps, stop=stop)
    here = Points(*map(np.array, zip(*((x.positions[-1], x.values[-1], x.gradient) for x in first), strict=True)))
    basis, taken = np.array([run.basis for run in first]), np.array([len(run.values) - 1 for run in first])
    with np.errstate(all="ignore"):
        travel = here.position - start.position
        loose = logs & (np.abs(travel) > 1) & (np.linalg.norm(basis, axis=2) > _POORLY_DETERMINED)
        loose &= ~has_arrived(stop, np.arange(len(first)), *here[:2])[:, None]
        powers, sizes = _tails(evaluate, here.position, np.where(loose, np.sign(travel), 0.0))
        unfolded = powers > 0
        chart = _Chart(here.position, np.where(unfolded, -2 * np.sign(travel) / powers, 0.0))
        basis = np.array([_reset(*own) for own in zip(basis, unfolded, (2 * sizes) ** -0.5, strict=True)])

        def in_chart(runs: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = evaluate(runs, chart.position(runs, z))
            return values, gradients * chart.derivative(runs, z)

        def stop_in_chart(runs: np.ndarray, z: np.ndarray, values: np.ndarray) -> np.ndarray:
            return has_arrived(stop, runs, chart.position(runs, z), values)

        z = np.where(unfolded, 1.0, here.position)
        begin = Points(z, here.value, here.gradient * chart.derivative(np.arange(len(z)), z))
        ascents = ascend(in_chart, begin, basis, logs & ~unfolded, most, tolerance, eps, taken, stop and stop_in_chart)
        results = []
        for run, later in enumerate(ascents):
            positions = np.vstack([first[run].positions, chart.position(run, later.positions[1:])])
            values, stretch = np.append(first[run].values, later.values[1:]), chart.derivative(run, later.positions[-1])
            results.append(Ascent(positions, values, later.gradient / stretch, later.basis * stretch[:, None]))
    return results
