"""The log-likelihood near an estimate: its value, its curvature, and whether it still rises.

The curvature comes from differences of the exact gradient or of particle scores, or where no gradient is used from a
response surface. With a particle filter either is far less noisy than Louis's identity, which subtracts two large
numbers when the states hide most of the information.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import in_parallel
from ssmppl._src.core.runtime import host_generator, substream
from ssmppl._src.parameters.estimators.base import Optimisation, estimate
from ssmppl._src.parameters.estimators.curvature import (
    UNDETERMINED,
    Curvature,
    FiniteDifferences,
    Plateau,
    find_plateau,
)
from ssmppl._src.parameters.estimators.response import Response, fit_response
from ssmppl._src.plan.batches import evaluate_all
from ssmppl._src.plan.costs import filter_cost
from ssmppl._src.plan.scales import bounded, measured_widths
from ssmppl._src.plan.target import Target, evaluate
from ssmppl._src.states.filters.particle import ParticleFilter
from ssmppl._src.states.scores.backward import consistent_if_possible
from ssmppl._src.states.scores.base import Score
from ssmppl._src.states.scores.conditions import gradient_obstacle
from ssmppl._src.states.scores.kernel import Kernel

REPLICATES = 24
"""The runs of a random filter that are averaged for a log-likelihood that is reported."""
_ROUNDS = 6
_REPEATS = 8
_NEGLIGIBLE_STEP = 1e-4
"""In standard errors. So short a step towards the peak cannot raise the log-likelihood noticeably."""
_NEGLIGIBLE_GAIN = 0.05
"""With particles, a step that promises no more than this is not tried."""
_COMMON = 0
"""The child of the stream for evaluations with common random numbers."""


class LogLikelihoodEstimate(NamedTuple):
    """An estimate of a log-likelihood, or of a difference of two, with its Monte Carlo standard error."""

    value: float
    error: float


class FinishedRun(NamedTuple):
    start: np.ndarray
    optimisation: Optimisation
    at_end: LogLikelihoodEstimate


class LocalQuadratic(NamedTuple):
    covariance: np.ndarray
    """On the unconstrained scale, leaving out the directions that are flat or curve upwards."""
    undetermined: np.ndarray
    """Which elements those directions move."""
    ascent: np.ndarray
    """Newton's step."""
    widths: np.ndarray
    """A length for each element over which the log-likelihood changes by about 1, if it changes at all."""
    plateaus: dict[int, Plateau]
    """The plateau of each element along which the log-likelihood is nearly flat."""
    rounding: float = 0.0
    """The approximate rounding error of the log-likelihood."""
    gain: float = 0.0
    """The rise that the quadratic predicts for Newton's step."""
    noise: float | None = None
    """If this is a response surface, the standard deviation of the estimates that it was fitted to."""


def _affordable(target: Target) -> float:
    """How many runs of the filter cost about as much as compiling it does."""
    if not isinstance(target.filter, ParticleFilter):
        return 0.0
    cost = filter_cost(target.filter, target.graph, target.rows.number.size)
    return min(cost.compiling / cost.run(target.filter.particles), 1000.0)


def log_mean(estimates: np.ndarray) -> LogLikelihoodEstimate:
    """The log of the mean of unbiased estimates, from their logs."""
    value = float(logsumexp(estimates) - np.log(len(estimates)))
    sd = np.std(np.exp(estimates - value), ddof=1) if value > -np.inf and len(estimates) > 1 else np.inf
    return LogLikelihoodEstimate(value, float(sd / np.sqrt(len(estimates))))


class Surface:
    """The log-likelihood as a function of the position. Every evaluation takes fresh random numbers."""

    def __init__(self, target: Target, stream: Stream, score: Score | None = None) -> None:
        self.target, self.stream, self.calls, self.random = target, stream, itertools.count(), target.filter.random
        self.score = score or consistent_if_possible(target.graph, target.filter, Kernel())

    def gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""
        value, score, _ = estimate(
            self.target, position, self.stream, next(self.calls), self.score if self.random else Kernel()
        )
        return value, score if value > -np.inf else score * np.nan

    def _estimates(self, target: Target, positions: np.ndarray, numbers: list[int]) -> np.ndarray:
        if target.probe is None:
            return evaluate_all(target, positions, [substream(self.stream, number).seed for number in numbers])[1]
        pairs = zip(positions, numbers, strict=True)
        return np.array(in_parallel(lambda pair: evaluate(target, pair[0], self.stream, pair[1])[1], pairs))

    def estimates(self, positions: np.ndarray) -> np.ndarray:
        """One run of a random filter at each position."""
        return self._estimates(self.target, positions, [next(self.calls) for _ in positions])

    def log_likelihood(self, position: np.ndarray, repeats: int = REPLICATES) -> LogLikelihoodEstimate:
        if not self.random:
            return LogLikelihoodEstimate(self.gradient(position)[0], 0.0)
        return log_mean(self.estimates(np.tile(position, (repeats, 1))))

    def repeatable(self, target: Target, position: np.ndarray) -> float:
        """The log-likelihood of a target like this one, always from the same random numbers."""
        if self.random:
            return float(self._estimates(target, position[None], [_COMMON])[0])
        return estimate(target, position, self.stream, _COMMON, Kernel())[0]

    def _information(self, position: np.ndarray, basis: np.ndarray, repeats: int) -> np.ndarray:
        """By differences of scores, in the coordinates of `basis`, whose columns are the steps taken."""
        steps = [self._score(position - step, repeats) - self._score(position + step, repeats) for step in basis.T]
        matrix = np.array(steps) @ basis / 2
        return (matrix + matrix.T) / 2

    def _score(self, position: np.ndarray, repeats: int) -> np.ndarray:
        return np.mean([self.gradient(position)[1] for _ in range(repeats)], 0)

    def _basis(self, position: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Steps of one standard error along the axes of the contours. Shorter ones would be lost in the noise."""
        basis, capped = np.diag(widths), bounded(self.target.parameters)
        for _ in range(_ROUNDS):
            if not np.isfinite(matrix := self._information(position, basis, 1)).all():
                basis = basis / 3
                continue
            values, vectors = np.linalg.eigh(matrix)
            scaling = np.clip(1 / np.sqrt(np.abs(values) + 1e-300), 1 / 8, 3)
            scaling = np.minimum(scaling, 1 / np.max(np.abs(basis @ vectors)[capped], axis=0, initial=1e-300))
            basis = basis @ vectors * scaling
            if (np.abs(np.log(scaling)) < 0.6).all():
                break
        return basis

    def _by_scores(self, position: np.ndarray, widths: np.ndarray) -> Response:
        basis, flat = self._basis(position, widths), 1e-3
        if not np.isfinite(matrix := self._information(position, basis, _REPEATS)).all():
            return Response(position, basis, np.zeros(len(basis), bool), position * np.nan, None)
        values, vectors = np.linalg.eigh(matrix)
        axes = basis @ vectors / np.sqrt(np.maximum(np.abs(values), flat))
        return Response(position, axes, values > flat, self._score(position, _REPEATS) @ axes, None)

    def _plateaus(self, position: np.ndarray, loose: np.ndarray) -> dict[int, Plateau]:
        if not loose.any():
            return {}
        here = self.log_likelihood(position, _REPEATS)

        def gain_at(point: np.ndarray) -> float:
            return self.log_likelihood(point, 2).value - here.value

        tolerance = 1 + 6 * here.error
        return {i: find_plateau(gain_at, position, i, 2.0, True, tolerance) for i in map(int, np.flatnonzero(loose))}

    def _noisy_shape(self, start: np.ndarray, climbs: bool) -> tuple[np.ndarray, LocalQuadratic]:
        target, logs = self.target, bounded(self.target.parameters)
        widths = measured_widths(target, start, substream(self.stream, next(self.calls)))
        if climbs or gradient_obstacle(target.graph, target.parameters.free, target.filter):
            generator = host_generator(substream(self.stream, next(self.calls)))
            position, axes, good, slopes, noise = fit_response(
                self.estimates, start, widths, logs, generator, climbs, _affordable(target)
            )
        else:
            position, axes, good, slopes, noise = self._by_scores(start, widths)
        if not np.isfinite(slopes).all():
            known = Curvature(widths, logs | True, axes[:, :0], logs[:0], position * np.nan, {}, 0.0)
        else:
            gradient = np.linalg.lstsq((axes / widths[:, None]).T, slopes, rcond=None)[0] / widths
            plateaus = self._plateaus(position, logs & (widths >= 1))
            known = Curvature(widths, logs & False, axes, good, gradient, plateaus, 0.0)
        return position, self.shape(position, known)._replace(noise=noise)

    def refined(self, start: np.ndarray) -> tuple[np.ndarray, LocalQuadratic]:
        """The peak of a response surface that is fitted around the start, and the shape there."""
        return self._noisy_shape(start, True)

    def shape(self, position: np.ndarray, known: Curvature | None = None) -> LocalQuadratic:
        if self.random and known is None:
            return self._noisy_shape(position, False)[1]
        widths, flat, axes, good, gradient, plateaus, rounding = (
            known or FiniteDifferences(self.gradient, self.target.parameters, position).curvature()
        )
        covariance = axes[:, good] @ axes[:, good].T
        undetermined = flat | (np.sum(axes[:, ~good] ** 2, 1) > np.diag(covariance))
        undetermined |= bounded(self.target.parameters) & (np.diag(covariance) > UNDETERMINED**2)
        for name, where in () if self.random else self.target.parameters.slices.items():
            # The curvature between two jumps gives no standard error.
            undetermined[where] |= gradient_obstacle(self.target.graph, (name,), self.target.filter) is not None
        ascent = axes @ (gradient @ axes) + flat * widths * np.clip(gradient * widths, -1, 1)
        return LocalQuadratic(
            covariance, undetermined, ascent, widths, plateaus, rounding, float(gradient @ ascent) / 2
        )

    def improvement(
        self, position: np.ndarray, shape: LocalQuadratic, here: LogLikelihoodEstimate
    ) -> LogLikelihoodEstimate:
        """How much higher the log-likelihood is found to be along Newton's step, or at the best point of a plateau."""
        ascent = shape.ascent / np.max(np.abs(shape.ascent[bounded(self.target.parameters)]), initial=1.0)
        if self.random:
            count = 0 if shape.gain < _NEGLIGIBLE_GAIN else 4
        else:
            count = 0 if (np.abs(ascent) < _NEGLIGIBLE_STEP * shape.widths).all() else 12
        trials = [position + ascent * 0.4**k for k in range(count)]
        trials += [plateau.best for plateau in shape.plateaus.values() if plateau.gain > 0]
        if not trials:
            return LogLikelihoodEstimate(0.0, 0.0)
        # The best trial is measured again, since selecting the highest estimate biases it upwards.
        there = self.log_likelihood(max(trials, key=lambda trial: self.log_likelihood(trial, _REPEATS).value))
        return LogLikelihoodEstimate(there.value - here.value, float(np.hypot(there.error, here.error)))
