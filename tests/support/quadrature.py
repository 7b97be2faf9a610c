"""A two-parameter linear model whose posterior and evidence are known by quadrature."""

import functools

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from tests.support.models import autoregression

MODEL, FIXED = autoregression, {"sigma": 0.7}
DATA = {"y": np.array([np.nan, 1.1, 0.3, 1.9, 2.4, np.nan, 0.8, -0.6, -1.7, -0.4, -1.5, 0.2, 0.9, 1.4, np.nan])}


def log_likelihood(y, phi, sigma, tau):
    """The textbook scalar Kalman filter, for arrays of parameters."""
    mean, variance, total = 0.0, 1.0, 0.0
    for value in y:
        if not np.isnan(value):
            total = total + stats.norm.logpdf(value, mean, np.sqrt(variance + tau**2))
            gain = variance / (variance + tau**2)
            mean, variance = mean + gain * (value - mean), variance * (1 - gain)
        mean, variance = phi * mean, phi**2 * variance + sigma**2
    return total


@functools.cache
def grid():
    """The points (phi, tau) and the log of prior times likelihood times cell size."""
    phi, log_tau = np.meshgrid((np.arange(300) + 0.5) / 150 - 1, np.linspace(-4, 3, 281))
    log_mass = log_likelihood(DATA["y"], phi, FIXED["sigma"], np.exp(log_tau)) + stats.norm.logpdf(log_tau, 0, 0.5)
    return {"phi": phi, "tau": np.exp(log_tau)}, log_mass + np.log(0.025 / 300)


def log_evidence():
    return logsumexp(grid()[1])


def moments(name):
    """The posterior mean and sd."""
    weights, values = np.exp(grid()[1] - log_evidence()), grid()[0][name]
    mean = np.sum(weights * values)
    return mean, np.sqrt(np.sum(weights * (values - mean) ** 2))


def state_moments(ahead=0):
    """The posterior mean and variance of the state at every row, and at `ahead` rows more."""
    y = np.concatenate([DATA["y"], np.full(ahead, np.nan)])
    (phi, tau), weights = grid()[0].values(), np.exp(grid()[1] - log_evidence())
    mean, variance, steps = 0 * phi, 1 + 0 * phi, []
    for value in y:
        gain = 0.0 if np.isnan(value) else variance / (variance + tau**2)
        updated = mean + gain * np.nan_to_num(value - mean), variance * (1 - gain)
        mean, variance = phi * updated[0], phi**2 * updated[1] + FIXED["sigma"] ** 2
        steps.append((*updated, mean, variance))
    found = []
    for now, spread, predicted, predicted_spread in reversed(steps):
        gain = phi * spread / predicted_spread
        mean, variance = now + gain * (mean - predicted), spread + gain**2 * (variance - predicted_spread)
        first = np.sum(weights * mean)
        found.append((first, np.sum(weights * (variance + mean**2)) - first**2))
    return np.array(found[::-1]).T


@functools.cache
def filtered():
    """After each row: the log evidence, and by name the mean and variance with the parameters integrated out."""
    points, prior = grid()[0], stats.norm.logpdf(np.log(grid()[0]["tau"]), 0, 0.5) + np.log(0.025 / 300)
    (phi, tau), mean, variance, evidence, found = points.values(), 0.0, 1.0, [], {"x": [], "phi": [], "tau": []}
    for row, value in enumerate(DATA["y"]):
        gain = 0.0 if np.isnan(value) else variance / (variance + tau**2)
        mean, variance = mean + gain * np.nan_to_num(value - mean), variance * (1 - gain)
        log_mass = prior + log_likelihood(DATA["y"][: row + 1], phi, FIXED["sigma"], tau)
        evidence.append(logsumexp(log_mass))
        weights = np.exp(log_mass - evidence[-1])
        for name, (first, spread) in {"x": (mean, variance), "phi": (phi, 0), "tau": (tau, 0)}.items():
            centre = np.sum(weights * first)
            found[name].append((centre, np.sum(weights * (spread + (first - centre) ** 2))))
        mean, variance = phi * mean, phi**2 * variance + FIXED["sigma"] ** 2
    return np.array(evidence), {name: np.array(pairs).T for name, pairs in found.items()}
