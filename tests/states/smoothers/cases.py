"""Models with gaps and time-varying inputs, each with its exact smoothed moments."""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.stats import multivariate_normal

import ssmppl as ssm
from ssmppl import dist
from tests.support import grid, linear, models

ROWS = 7
U = np.array([0.3, -1.1, 0.8, 1.5, -0.4, 0.9, -0.7])
Y = np.array([np.nan, 0.9, -0.6, np.nan, 2.1, 1.2, np.nan])
DATA = {"y": Y, "u": U}


class Case(NamedTuple):
    model: Any
    data: dict
    params: dict
    log_likelihood: float
    mean: dict
    variance: dict


def dense(simulate, count, y, flat=()):
    """Condition `simulate(noises) -> (quantities, observations)`, which is affine in `count` standard normals.

    The noises in `flat` have a flat prior. The Lagrange system of the constrained least squares gives the moments.
    """
    (centre, level), seen = simulate(np.zeros(count)), ~np.isnan(y)
    runs = [simulate(unit) for unit in np.eye(count)]
    rows, residual = np.array([run[1] - level for run in runs]).T[seen], (y - level)[seen]
    precision = np.diag([float(i not in flat) for i in range(count)])
    inverse = np.linalg.inv(np.block([[precision, rows.T], [rows, np.zeros((len(rows),) * 2)]]))
    noises, covariance = inverse[:count, count:] @ residual, inverse[:count, :count]
    loadings = {name: np.stack([run[0][name] - centre[name] for run in runs], -1) for name in centre}
    return (
        np.nan if flat else multivariate_normal(cov=rows @ rows.T).logpdf(residual),
        {name: centre[name] + loadings[name] @ noises for name in centre},
        {name: np.sum(loadings[name] @ covariance * loadings[name], -1) for name in centre},
    )


@functools.cache
def vector():
    data = linear.data(9)
    total, mean, covariance = linear.exact(linear.PARAMS, data)
    return Case(linear.model, data, linear.PARAMS, total, {"x": mean}, {"x": np.diag(covariance).reshape(-1, 2)})


@ssm.model
def pair_model(spelling, hidden=False):
    """Position and velocity. `hidden` makes the observation nonlinear far from any state, so the position is drawn."""
    s = ssm.param("s", dist.LogNormal(-0.5, 0.5))

    @ssm.initial
    def initial():
        return {"p": ssm.sample("p", dist.Normal(0.5, 1)), "v": s * ssm.sample("v", dist.Normal(0, 1))}

    @ssm.transition
    def transition(x):
        u = ssm.covariate("u")
        p, v = 0.6 * x["p"] + u * x["v"], 0.7 * x["v"] - 0.2 * x["p"] + 0.3 * u
        if spelling == "centred":
            p, v = ssm.sample("p", dist.Normal(p, 0.5)), ssm.sample("v", dist.Normal(v, s))
        elif spelling == "loaded":
            p, v = jnp.array([p, v]) + jnp.array([[0.5, 0, 0.4], [-0.3, s, 0]]) @ ssm.sample(
                "e", dist.Normal(jnp.zeros(3), 1)
            )
        else:
            v = ssm.sample("v", dist.Normal(v, s))
        ssm.derived("change", p - x["p"])
        return {"p": p, "v": v}

    @ssm.observation
    def observation(x):
        ssm.derived("sum", x["p"] + 2 * x["v"])
        ssm.observe("y", dist.Normal(jnp.clip(x["p"], -1e3, 1e3) if hidden else x["p"], 0.7))


def pair_answer(spelling, s, y=Y):
    loading = {
        "centred": [[0.5, 0, 0], [0, s, 0]],
        "loaded": [[0.5, 0, 0.4], [-0.3, s, 0]],
        "singular": [[0, 0, 0], [0, s, 0]],
    }[spelling]

    def simulate(noises):
        e = noises.reshape(ROWS, 4)
        x = [np.array([0.5 + e[0, 0], s * e[0, 1]])]
        for t in range(1, ROWS):
            x.append(np.array([[0.6, U[t]], [-0.2, 0.7]]) @ x[-1] + [0, 0.3 * U[t]] + loading @ e[t, :3])
        p, v = np.array(x).T
        return {"p": p, "v": v, "sum": p + 2 * v, "change": np.diff(p, prepend=np.nan)}, p + 0.7 * e[:, 3]

    return dense(simulate, 4 * ROWS, y)


@functools.cache
def pair(spelling, hidden=False):
    return Case(pair_model(spelling, hidden), DATA, {"s": 0.6}, *pair_answer(spelling, 0.6))


SWITCH = np.array([[0.8, 0.2], [0.35, 0.65]])
SLOPE, SCALE, SHIFT = np.array([0.9, -0.4]), np.array([0.5, 1.6]), np.array([0.0, 0.8])


@ssm.model
def switching_model(diffuse=False):
    s = ssm.param("s", dist.LogNormal(-0.5, 0.5))

    @ssm.initial
    def initial():
        start = dist.Diffuse() if diffuse else dist.Normal(0, 1)
        return {"k": ssm.sample("k", dist.Categorical(jnp.array([0.4, 0.6]))), "x": ssm.sample("x", start)}

    @ssm.transition
    def transition(state):
        k = ssm.sample("k", dist.Categorical(jnp.asarray(SWITCH)[state["k"]]))
        mean = jnp.asarray(SLOPE)[k] * state["x"] + 0.5 * ssm.covariate("u")
        return {"k": k, "x": mean + s * jnp.asarray(SCALE)[k] * ssm.sample("e", dist.Normal(0, 1))}

    @ssm.observation
    def observation(state):
        ssm.observe("y", dist.Normal(state["x"] + jnp.asarray(SHIFT)[state["k"]], 0.6))


def switching_answer(s, diffuse=False):
    """A sum over every sequence of regimes. A diffuse start is a variance too large to affect the moments."""
    regimes, seen = np.array(list(itertools.product((0, 1), repeat=ROWS))), ~np.isnan(Y)
    mean, factor = np.zeros(regimes.shape), np.zeros((*regimes.shape, ROWS))
    factor[:, 0, 0] = 1e4 if diffuse else 1.0
    for t in range(1, ROWS):
        mean[:, t] = SLOPE[regimes[:, t]] * mean[:, t - 1] + 0.5 * U[t]
        factor[:, t] = SLOPE[regimes[:, t], None] * factor[:, t - 1]
        factor[:, t, t] = s * SCALE[regimes[:, t]]
    covariance = factor @ factor.swapaxes(1, 2)
    block, residual = covariance[:, seen][:, :, seen] + 0.36 * np.eye(seen.sum()), (Y - mean - SHIFT[regimes])[:, seen]
    gain, solved = np.linalg.solve(block, covariance[:, seen]), np.linalg.solve(block, residual[..., None])[..., 0]
    weights = np.array([0.4, 0.6])[regimes[:, 0]] * SWITCH[regimes[:, :-1], regimes[:, 1:]].prod(1)
    weights = weights * np.exp(-0.5 * np.sum(residual * solved, 1)) / np.sqrt(np.linalg.det(2 * np.pi * block))
    means = mean + np.einsum("hot,ho->ht", gain, residual)
    variances = np.diagonal(covariance, 0, 1, 2) - np.sum(gain * covariance[:, seen], 1)
    probabilities = weights / weights.sum()
    k, x = probabilities @ regimes, probabilities @ means
    total = np.log(weights.sum()) + (0.5 * np.log(2e8 * np.pi) if diffuse else 0.0)
    return total, {"k": k, "x": x}, {"k": k * (1 - k), "x": probabilities @ (variances + means**2) - x**2}


@functools.cache
def switching(diffuse=False):
    return Case(switching_model(diffuse), DATA, {"s": 0.6}, *switching_answer(0.6, diffuse))


@functools.cache
def volatility():
    params = {"mu": -0.3, "phi": 0.8, "sigma": 0.7}
    points, total, _, probabilities = grid.volatility(Y, **params)
    mean = probabilities @ points
    return Case(models.volatility, {"y": Y}, params, total, {"x": mean}, {"x": probabilities @ points**2 - mean**2})


def moment_errors(case, paths):
    """For each path, values whose means are 0 if the paths have the right means and variances, in units of the sd."""
    columns = []
    for name, mean in case.mean.items():
        defined = ~np.isnan(mean)
        white = (np.asarray(paths[name], float)[:, defined] - mean[defined]) / np.sqrt(case.variance[name][defined])
        columns += [white, (white**2 - 1) / 2]
    return np.concatenate(columns, axis=1)
