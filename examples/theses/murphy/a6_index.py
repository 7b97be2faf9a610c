"""Both forms of the jumping trend on the S&P 500, 2010 to 2013."""

import operator

import numpy as np

import ssmppl as ssm
from examples.jumps import index_points
from examples.theses.murphy import trend
from ssmppl import filters, samplers
from ssmppl.models.jump_trend import jump_trend

LANGEVIN = {"noise_sd": 7.1, "trend_decay": 0.73, "trend_sd": 8.4, "trend_jump_sd": 45, "trend_rate": 0.053}
FULL = {"noise_sd": 1.6, "level_decay": 0.034, "level_sd": 10, "level_jump_sd": 34, "level_rate": 0.073}
SETTINGS = {"filter": filters.RaoBlackwell(), "given_states": False, "steps": 8, "warmup": 120, "thin": 1}


def fitted(report, label, langevin, sampler, published):
    model = jump_trend(langevin=langevin, scale=10, capacity=8)
    posterior = ssm.fit(model, index_points(), sampler(**SETTINGS), chains=2, draws=200, progress=False)
    for name, value in published.items():
        draws = posterior.draws[name]
        report.note(f"{label}: {name}, mean (sd)", f"{draws.mean():.3g} ({draws.std():.2g})", value)
    return posterior


def langevin(report):
    particles = fitted(report, "Langevin, particle Gibbs", True, samplers.ParticleGibbs, LANGEVIN)
    births = fitted(report, "Langevin, reversible jump", True, samplers.BirthDeath, LANGEVIN)
    trend.agree(report, particles, births, {name: operator.itemgetter(name) for name in LANGEVIN})


def full(report):
    draws = fitted(report, "full, reversible jump", False, samplers.BirthDeath, FULL).draws
    level, slope = (draws[f"{n}_sd"] ** 2 + draws[f"{n}_rate"] * draws[f"{n}_jump_sd"] ** 2 for n in ("level", "trend"))
    decay, spread = draws["trend_decay"], np.var(np.diff(index_points()["y"]))
    own, carried = level + 2 * draws["noise_sd"] ** 2, slope * (decay + np.expm1(-decay)) / decay**3
    report.note("full: variance of a day's change, less the trend's", own.mean(), spread)
    report.near("full: with that of the stationary trend", np.median(own + carried), spread, 0.25 * spread)


def run(report):
    report.near("days", len(index_points()), 626, 0)
    langevin(report)
    full(report)
