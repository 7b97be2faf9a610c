"""A linear model whose matrices are all data, and its solution under a start of enormous variance, to 900 digits."""

import decimal
import math
from typing import NamedTuple

import numpy as np

import ssmppl as ssm
from ssmppl import dist

_exact = np.vectorize(decimal.Decimal, otypes=[object])
_ENORMOUS = 200
"""The start's variance is 10 to this power."""


@ssm.model
def general(size):
    ssm.initial(lambda: ssm.sample("x", dist.Diffuse(size)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(ssm.covariate("moves") @ x, ssm.covariate("noise"))))

    @ssm.observation
    def observation(x):
        ssm.observe("y", dist.Normal(ssm.derived("signal", ssm.covariate("reads") @ x), ssm.covariate("error")))


def in_units(data, state, series):
    """The data of `general` when each element of the state and of y is multiplied by these."""
    return {
        "moves": data["moves"] * (state[:, None] / state),
        "noise": data["noise"] * np.abs(state),
        "reads": data["reads"] * (series[:, None] / state),
        "error": data["error"] * np.abs(series),
        "y": data["y"] * series,
    }


class Solution(NamedTuple):
    """Pairs of a mean and a variance by row, in the data's own units. What is undetermined has infinite variance."""

    log_likelihood: float
    predicted: tuple
    filtered: tuple
    smoothed: tuple
    signal: tuple


def _moments(laws):
    mean = np.array([mean for mean, _ in laws], float)
    variance = np.array([np.diag(covariance) for _, covariance in laws], float)
    return mean, np.where(variance > 10.0 ** (_ENORMOUS / 2), np.inf, np.abs(variance))


def solved(data, state=1.0):
    """The covariance filter and the smoother of de Jong (1989). The start has equal variances in the units `state`."""
    with decimal.localcontext(prec=900):
        moves, noise, reads, error = (_exact(data[name]) for name in ("moves", "noise", "reads", "error"))
        size, enormous = noise.shape[1], decimal.Decimal(10) ** _ENORMOUS
        mean, covariance = _exact(np.zeros(size)), np.diag(enormous / _exact(state * np.ones(size)) ** 2)
        total, predicted, filtered, steps = 0.0, [], [], []
        for t, values in enumerate(data["y"]):
            if t:
                mean, covariance = moves[t] @ mean, moves[t] @ covariance @ moves[t].T + np.diag(noise[t] ** 2)
            predicted.append((reads[t] @ mean, reads[t] @ covariance @ reads[t].T + np.diag(error[t] ** 2)))
            steps.append([])
            for i in np.flatnonzero(~np.isnan(values)):
                row, along = reads[t, i], covariance @ reads[t, i]
                variance, miss = row @ along + error[t, i] ** 2, decimal.Decimal(values[i]) - row @ mean
                flat = variance > 10 ** (_ENORMOUS // 2)
                total -= math.log(variance / enormous if flat else 2 * math.pi * float(variance)) / 2
                total -= float(miss * miss / variance) / 2
                gain = along / variance
                mean, covariance = mean + gain * miss, covariance - np.outer(gain, along)
                steps[-1].append((row, gain, variance, miss))
            filtered.append((mean, covariance))

        slope, curvature, smoothed = 0 * mean, 0 * covariance, []
        for t, (mean, covariance) in reversed(list(enumerate(filtered))):
            smoothed.insert(0, (mean + covariance @ slope, covariance - covariance @ curvature @ covariance))
            for row, gain, variance, miss in reversed(steps[t]):
                slope, pull = slope + row * (miss / variance - gain @ slope), curvature @ gain
                both = np.outer(row, pull)
                curvature = curvature - both - both.T + np.outer(row, row) * (1 / variance + gain @ pull)
            slope, curvature = moves[t].T @ slope, moves[t].T @ curvature @ moves[t]
        signal = [
            (row @ mean, row @ covariance @ row.T) for row, (mean, covariance) in zip(reads, smoothed, strict=True)
        ]
        return Solution(total, *map(_moments, (predicted, filtered, smoothed, signal)))
