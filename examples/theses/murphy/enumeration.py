"""Small jump diffusions, and their posteriors by enumerating the jumps."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.linalg import expm, solve_continuous_lyapunov

import ssmppl as ssm
from ssmppl import dist

WALK_DATA = {"t": np.arange(1.0, 7), "y": np.array([0.1, -0.3, 3.2, 3, 2.7, -1])}
WALK_PARAMS = {"rate": 0.2, "jump_sd": 3.0}


@ssm.model
def walk(capacity=6):
    rate, jump_sd = ssm.param("rate", dist.Gamma(4, 20)), ssm.param("jump_sd", dist.LogNormal(1, 0.4))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)), at=0)
    jumps = ssm.Jumps("jumps", dist.Normal(0, jump_sd), rate=rate, capacity=capacity)
    ssm.transition(lambda x: ssm.sde("x", x, None, 0.5, jumps=jumps))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 0.5)))


COUNTS = np.array(list(itertools.product(range(6), repeat=6)))


def walk_given_counts(jump_sd=3.0, rows=6):
    """For every count of jumps in each gap: the first rows' log density, and the states' means and variances."""
    reached = 1 + np.cumsum(0.25 + jump_sd**2 * COUNTS, axis=1)
    states = np.minimum(reached[:, :, None], reached[:, None, :])
    return _conditioned(states[:, :rows, :rows], states[:, :rows], reached, WALK_DATA["y"][:rows], 0.25)


def _conditioned(signal, cross, prior_variance, y, noise):
    covariance = signal + noise * np.eye(len(y))
    precision = np.linalg.inv(covariance)
    log_density = -0.5 * (precision @ y @ y + np.linalg.slogdet(2 * np.pi * covariance)[1])
    gain = precision @ cross
    return log_density, y @ gain, prior_variance - np.sum(gain * cross, axis=1)


def mixture(log_weights, counts, means, variances):
    """The log-likelihood, the probability of a jump in each gap, and the states' means and variances."""
    weights = np.exp(log_weights) / np.exp(log_weights).sum()
    mean = weights @ means
    return np.log(np.exp(log_weights).sum()), weights @ (counts > 0), mean, weights @ (variances + (means - mean) ** 2)


def walk_exact(rows=6):
    log_density, *moments = walk_given_counts(rows=rows)
    return mixture(log_density + stats.poisson.logpmf(COUNTS, 0.2).sum(1), COUNTS, *moments)


def walk_posterior():
    """The posterior mean and sd of each parameter, by quadrature."""
    rates, sds = np.linspace(0.005, 1.2, 80), np.exp(np.linspace(-1, 3, 25))
    prior = np.exp(np.log(rates)[:, None] * COUNTS.sum(1) - 6 * rates[:, None]) / factorials(COUNTS)
    density = prior @ np.exp([walk_given_counts(sd)[0] for sd in sds]).T
    density *= np.outer(stats.gamma.pdf(rates, 4, scale=1 / 20), stats.norm.pdf(np.log(sds), 1, 0.4))
    found = {}
    for name, grid, weights in (("rate", rates, density.sum(1)), ("jump_sd", sds, density.sum(0))):
        mean = np.average(grid, weights=weights)
        found[name] = mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5
    return found


def factorials(counts):
    return np.prod(np.array([1, 1, 2, 6, 24, 120])[counts], axis=1)


MATRIX, SCALES = np.array([[-0.6, 1.0], [0.0, -1.1]]), np.array([0.2, 0.3])
TREND_DATA = {"t": np.array([0.8, 2.3, 3.3]), "y": np.array([0.2, 1.5, 1.7])}
WAIT, AGE = (2.5, 0.6), 1.5


@ssm.model
def trend(renewal):
    """Only the slope jumps, so the time of a jump within its gap matters."""

    @ssm.initial(at=0)
    def initial():
        return {"x": ssm.sample("x", dist.Normal(jnp.zeros(2), 0.3))} | ({"age": AGE} if renewal else {})

    def size(state):
        return {"x": jnp.array([0.0, ssm.sample("size", dist.Normal(0, 3))])}

    arrivals = {"wait": dist.Gamma(*WAIT), "age": "age"} if renewal else {"rate": 0.15}
    jumps = ssm.Jumps("jumps", size, **arrivals, capacity=6)
    ssm.transition(lambda s: ssm.sde("x", s, lambda s: {"x": MATRIX @ s["x"]}, {"x": SCALES}, jumps=jumps))
    ssm.observation(lambda s: ssm.observe("y", dist.Normal(s["x"][0], 0.2)))


def trend_exact(renewal, nodes=7, most=5):
    """By Gauss-Legendre quadrature over the ordered times of up to `most` jumps."""
    times, edges = TREND_DATA["t"], np.append(0, TREND_DATA["t"])
    stationary = solve_continuous_lyapunov(MATRIX, -np.diag(SCALES**2))
    start = np.array([expm(MATRIX * t)[0] for t in times])
    calm = np.array([[(expm(MATRIX * abs(s - t)) @ stationary)[0, 0] for s in times] for t in times])
    calm += start @ (0.09 * np.eye(2) - stationary) @ start.T
    points, weights = np.polynomial.legendre.leggauss(nodes)
    wait, found = stats.gamma(WAIT[0], scale=1 / WAIT[1]), []
    for counts in (c for c in itertools.product(range(most + 1), repeat=3) if sum(c) <= most):
        index = np.array(list(itertools.product(range(nodes), repeat=sum(counts))), int)
        when, volume, gaps = np.zeros(index.shape), np.ones(len(index)), np.repeat(range(3), counts)
        for k, gap in enumerate(gaps):
            low = when[:, k - 1] if k and gaps[k - 1] == gap else edges[gap]
            when[:, k] = low + (edges[gap + 1] - low) * (points[index[:, k]] + 1) / 2
            volume *= (edges[gap + 1] - low) * weights[index[:, k]] / 2
        since = np.maximum(times - when[..., None], 0)
        effect = 3 * (np.exp(-0.6 * since) - np.exp(-1.1 * since)) / 0.5
        signal = calm + np.einsum("nki,nkj->nij", effect, effect)
        log_density, *moments = _conditioned(signal, signal, np.einsum("nii->ni", signal), TREND_DATA["y"], 0.04)
        prior = sum(counts) * np.log(0.15) - 0.15 * times[-1]
        if renewal:
            waits = np.diff(when, prepend=-AGE, append=times[-1])
            prior = wait.logpdf(waits[:, :-1]).sum(1) + wait.logsf(waits[:, -1]) - wait.logsf(AGE)
        found.append((log_density + prior + np.log(volume), np.tile(counts, (len(index), 1)), *moments))
    return mixture(*map(np.concatenate, zip(*found, strict=True)))
