"""Exact answers in NumPy, by other routes than the package takes."""

from fractions import Fraction

import numpy as np
from scipy import linalg, stats


def _inverse(matrix):
    both = np.concatenate([matrix, np.eye(len(matrix), dtype=int).astype(object)], axis=1)
    for k in range(len(matrix)):
        both[k] = pivot = both[k] / both[k, k]
        both -= np.outer(both[:, k] * (np.arange(len(matrix)) != k), pivot)
    return both[:, len(matrix) :]


def hermite_solve(t, y, v, stiffness, weight, rational=False):
    """The spline by its definition: one linear system in the Hermite coefficients, if need be in exact arithmetic.

    `stiffness` is rows * penalty on each interval. Gives means and variances, shaped (row, 2).
    """
    number = Fraction if rational else float
    t, weight = [number(x) for x in t], number(weight)
    values = np.stack([y, v], 1).ravel()
    weights = np.array([number(1), weight] * len(t)) * ~np.isnan(values)
    precision = np.diag(weights)
    for i, own in enumerate(np.broadcast_to(stiffness, len(t) - 1)):
        h = t[i + 1] - t[i]
        block = [
            [12, 6 * h, -12, 6 * h],
            [6 * h, 4 * h * h, -6 * h, 2 * h * h],
            [-12, -6 * h, 12, -6 * h],
            [6 * h, 2 * h * h, -6 * h, 4 * h * h],
        ]
        precision[2 * i : 2 * i + 4, 2 * i : 2 * i + 4] += number(own) / h**3 * np.array(block)
    covariance = _inverse(precision) if rational else np.linalg.inv(precision)
    mean = covariance @ (weights * np.array([number(x) for x in np.nan_to_num(values)]))
    return mean.astype(float).reshape(-1, 2), np.diag(covariance).astype(float).reshape(-1, 2)


def integrated_step(gap, gamma, lambda2, xi2, **_):
    """The integrated Ornstein-Uhlenbeck step and its covariance. The thesis's own covariance is wrong."""
    once, twice = -np.expm1(-gamma * gap) / gamma, -np.expm1(-2 * gamma * gap) / (2 * gamma)
    position, cross = lambda2 / gamma**2 * (gap - 2 * once + twice) + xi2 * gap, lambda2 * once**2 / 2
    return np.array([[1, once], [0, np.exp(-gamma * gap)]]), np.array([[position, cross], [cross, lambda2 * twice]])


def joint_law(first, steps):
    """The covariance and the precision of all the states of a linear model, from its (matrix, covariance) steps."""
    size = len(first)
    links = np.eye(size * (len(steps) + 1))
    links[size:, :-size] -= linalg.block_diag(*(moves for moves, _ in steps))
    noises = [first, *(noise for _, noise in steps)]
    spread = linalg.solve_triangular(links, linalg.block_diag(*map(np.linalg.cholesky, noises)), lower=True)
    return spread @ spread.T, links.T @ linalg.block_diag(*map(np.linalg.inv, noises)) @ links


def dense_log_likelihood(covariance, values, noises):
    seen = ~np.isnan(values)
    lower = np.linalg.cholesky((covariance + np.diag(noises))[np.ix_(seen, seen)])
    return (
        stats.norm.logpdf(linalg.solve_triangular(lower, values[seen], lower=True)).sum() - np.log(np.diag(lower)).sum()
    )


def banded_log_likelihood(precision, values, noises, width):
    """The thesis's batch form: from the banded Cholesky factors of the prior and the posterior precision."""
    bands = np.array([np.pad(np.diag(precision, -k), (0, k)) for k in range(width + 1)])
    prior = linalg.cholesky_banded(bands, lower=True)
    bands[0] += 1 / noises
    posterior = linalg.cholesky_banded(bands, lower=True)
    explained = values / noises @ linalg.cho_solve_banded((posterior, True), values / noises)
    return stats.norm.logpdf(values, 0, noises**0.5).sum() + explained / 2 + np.log(prior[0] / posterior[0]).sum()


def integrated_terms(data, params):
    """The covariance and precision of the states, and their observations with the variances of these."""
    laws = joint_law(np.eye(2), [integrated_step(gap, **params) for gap in np.diff(data["t"])])
    return (
        *laws,
        np.stack([data["y"], data["v"]], 1).ravel(),
        np.tile([params["sigma2"], params["tau2"]], len(data["t"])),
    )


def integrated_log_likelihood(data, params):
    covariance, _, values, noises = integrated_terms(data, params)
    return dense_log_likelihood(covariance, values, noises)


def autoregression_rows(y, phi, tau2, sigma2):
    """The thesis's recursion in K, with K_1 corrected: the log-likelihood and the state's moments after each row."""
    forecast, k, total = 0.0, sigma2**2 / (sigma2 + tau2 + phi**2), 0.0
    for value in y:
        total = total - ((value - forecast) ** 2 * k / sigma2**2 + np.log(2 * np.pi * sigma2**2 / k)) / 2
        mean = value + k * (forecast - value) / sigma2
        yield total, mean, sigma2 - k
        forecast, k = phi * mean, sigma2**2 / (tau2 + sigma2 + phi**2 * (sigma2 - k))


def _mixed(weights, mean, variance=0.0):
    centre = weights @ mean
    return centre, weights @ (variance + (mean - centre) ** 2)


def autoregression_quadrature(y, first, points=36):
    """On a 3-D grid that is dense near the truth: the log evidence, and the moments after each row from `first` on."""
    axis = np.sinh(3 * np.linspace(-1, 1, points)) / np.sinh(3)
    axes = (1.4 + 4 * axis, -0.7 + 7 * axis, 7 * axis)
    u, log_tau2, log_sigma2 = (x.ravel() for x in np.meshgrid(*axes, indexing="ij"))
    params = {"phi": np.tanh(u), "tau2": np.exp(log_tau2), "sigma2": np.exp(log_sigma2)}
    prior = np.log(np.einsum("i,j,k->ijk", *map(np.gradient, axes)).ravel() / np.cosh(u) ** 2 / 2)
    prior += stats.norm.logpdf(log_tau2, 0, 2) + stats.norm.logpdf(log_sigma2, 0, 2)
    found = {name: [] for name in ("x", *params)}
    for row, (total, mean, variance) in enumerate(autoregression_rows(y, **params)):
        if row >= first:
            logs = prior + total
            weights = np.exp(np.maximum(logs - logs.max(), -100))  # subnormal numbers are slow
            evidence, weights = logs.max() + np.log(weights.sum()), weights / weights.sum()
            found["x"].append(_mixed(weights, mean, variance))
            for name, values in params.items():
                found[name].append(_mixed(weights, values))
    heavy = weights > 1e-8
    posterior = weights[heavy], {name: values[heavy] for name, values in params.items()}
    return evidence, {name: np.array(pairs).T for name, pairs in found.items()}, posterior


def autoregression_smoothed(y, weights, params):
    """The mean and variance of each state given all rows, over these weighted parameters."""
    phi, rows = params["phi"], list(autoregression_rows(y, **params))
    _, mean, variance = rows[-1]
    found = [_mixed(weights, mean, variance)]
    for _, now, spread in rows[-2::-1]:
        gain = phi * spread / (ahead := phi**2 * spread + params["tau2"])
        mean, variance = now + gain * (mean - phi * now), spread + gain**2 * (variance - ahead)
        found.append(_mixed(weights, mean, variance))
    return np.array(found[::-1]).T
