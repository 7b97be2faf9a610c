"""What the peers' models share, for NumPy or `jax.numpy` as `xp`."""

import math

import numpy as np


def rows(job):
    """Each observation beside the part of its log density that no particle changes."""
    y, size = np.asarray(job["y"], float), job.get("size")
    if job["model"] == "volatility":
        constants = np.full(len(y), -math.log(2 * math.pi) / 2)
    elif job["model"] == "counts":
        constants = [-math.lgamma(k + 1) for k in y]
    else:
        constants = [math.lgamma(k + size) - math.lgamma(size) - math.lgamma(k + 1) for k in y]
    return np.column_stack([y, constants])


def stationary_sd(job):
    return job["sigma"] / math.sqrt(1 - job["phi"] ** 2)


def next_level(job, x, noise):
    return job["mu"] + job["phi"] * (x - job["mu"]) + job["sigma"] * noise


def level_log_density(job, xp, row, x):
    if job["model"] == "volatility":
        return row[1] - (x + row[0] ** 2 * xp.exp(-x)) / 2
    return row[1] + row[0] * x - xp.exp(x)


def epidemic_step(job, xp, stages, binomial):
    """One sub-step down a chain of stages, of which the last is infectious. Gives the stages and the recoveries.

    `binomial(index, trials, probability)` draws those who leave stage `index`.
    """
    rates = [job["beta"] * stages[-1] / job["population"], *job["rates"]]
    left = [binomial(i, stages[i], 1 - xp.exp(-rate / job["substeps"])) for i, rate in enumerate(rates)]
    return [stage + came - went for stage, came, went in zip(stages, [0, *left[:-1]], left, strict=True)], left[-1]


def london_rates(job, xp, time, dt, infectious):
    """The rate of entry to school, and the force of infection before its noise (He, Ionides and King, 2010)."""
    days, terms = time % 1 * 365.25, np.array([[7, 100], [115, 199], [252, 300], [308, 356]])
    season = 1 + job["amplitude"] * xp.where(xp.any((terms[:, 0] <= days) & (days <= terms[:, 1])), 0.2411 / 0.7589, -1)
    beta = job["R0"] * season * -xp.expm1(-(job["gamma"] + job["mu"]) * dt) / dt
    people, births = (xp.interp(time, np.array(job["years"]), np.array(job[name])) for name in ("people", "births"))
    entry = xp.abs(time % 1 - 251 / 365) < dt / 2
    force = beta * (infectious + job["iota"]) ** job["alpha"] / people
    return births * (1 - job["cohort"] + entry * job["cohort"] / dt), force


def london_reports(job, xp, recovered):
    """The mean and sd of the normal that is rounded to give the reported cases."""
    mean = job["rho"] * recovered
    return mean, xp.sqrt(mean * (1 - job["rho"] + job["psi"] ** 2 * mean)) + 1e-18


def cases_log_density(job, xp, row, recovered):
    """Negative binomial, where a mean of 0 is legal."""
    odds = job["rho"] * recovered / job["size"]
    return row[1] + row[0] * xp.log(xp.where(row[0] == 0, 1.0, odds)) - (row[0] + job["size"]) * xp.log1p(odds)
