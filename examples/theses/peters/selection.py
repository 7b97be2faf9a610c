"""Variable selection for a sinc curve: SMC against annealed importance sampling and parallel annealing."""

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import ssmppl as ssm
from examples.theses.peters import exact
from ssmppl import smc
from ssmppl.models.variable_selection import variable_selection

X = np.linspace(-10, 10, 50)
Y = np.sinc(X / np.pi) + np.random.default_rng(0).normal(0, 0.1, 50)
GIBBS = smc.Gibbs("included")


def bases(count):
    return np.exp(-((X[:, None] - np.linspace(-10, 10, count)) ** 2) / (2 * 1.6**2))


class FromUniform(smc.Sequence):
    """The thesis's targets: powers of the whole posterior, which start at fair coin flips."""

    posterior: smc.Sequence

    def initial(self, level, stream):
        return {"included": (stream.uniform((50,)) < 0.5).astype(int)}, 50 * jnp.log(2.0)

    def remember(self, level, value, stream):
        return self.posterior.log_density(1.0, self.posterior.particle(1.0, value, stream))

    def log_density(self, level, particle):
        return level * particle.memo


def ladder(steps, linear, join, top):
    """Linear up to `join` over the first steps, and then logarithmic up to `top`. The thesis leaves the join open."""
    ratio = np.arange(steps + 1) / linear
    return smc.Levels(
        np.where(ratio <= 1, join * ratio, join + (top - join) * np.log(np.maximum(ratio, 1)) / np.log(ratio[-1]))
    )


def highest(sequence, population):
    return population.particles.memo.max()


def small(report):
    model, data = variable_selection(bases(12)), {"y": Y[None]}
    flags, logs = exact.selections(bases(12), Y)
    sequence, inclusion = ssm.targets(model, data), np.exp(logs - logsumexp(logs)) @ flags
    for name, settings in {
        "reversal": smc.Settings(1000, kernel=GIBBS),
        "near-optimal": smc.Settings(1000, smc.NearOptimal(GIBBS)),
    }.items():
        runs = [smc.run(sequence, smc.Levels(np.linspace(0, 1, 121) ** 2), settings, seed=seed) for seed in range(20)]
        miss = np.abs(np.mean([run.mean(run.values["included"]) for run in runs], axis=0) - inclusion).max()
        report.near(f"12 bases, {name}: largest error of an inclusion probability", miss, 0, 0.02)
        report.near(f"12 bases, {name}: log evidence", np.mean([r.log_evidence for r in runs]), logsumexp(logs), 0.1)
    mode = ssm.anneal(model, data, 200, 10)
    found = (mode.params["included"] == flags[logs.argmax()]).all()
    report.check("12 bases: log posterior that annealing finds", mode.log_posterior, logs.max(), found, "the true mode")


def run(report):
    small(report)
    sequence, particles = FromUniform(ssm.targets(variable_selection(bases(50)), {"y": Y[None]})), 200

    def runs(schedule, **settings):
        return [
            smc.run(sequence, schedule, smc.Settings(particles, **settings), highest, seed=seed) for seed in range(10)
        ]

    # This join gives both pieces the same slope.
    to_one = ladder(250, 50, 1 / (1 + np.log(5)), 1)
    sampled, weighted = runs(to_one, kernel=GIBBS), runs(to_one, kernel=GIBBS, resample_below=0.0)
    shares = [np.mean([1 / np.sum(run.weights**2) for run in own]) / particles for own in (sampled, weighted)]
    report.note("50 bases, 250 steps: final effective share, SMC", shares[0], 0.821)
    report.check("final effective share, AIS", shares[1], 0.0035, shares[1] < 0.05, "below 0.05")
    report.note("resamplings, SMC", np.mean([run.history.resampled.sum() for run in sampled]), 7.86)
    levels = [np.mean([run.population.particles.memo.mean() for run in own]) for own in (sampled, weighted)]
    report.note("mean log posterior of the particles, SMC less AIS", levels[0] - levels[1], 9.70)

    # The linear piece ends at the posterior. With a much steeper start, resampling does harm.
    to_ten = ladder(250, 83, 1, 10)
    rivals = runs(to_ten, move=smc.NearOptimal(GIBBS)), runs(to_ten, kernel=GIBBS, resample_below=0.0)
    best = [[run.history.observed.max() for run in own] for own in rivals]
    lead, error = np.subtract(*np.mean(best, axis=1)), np.sqrt(np.var(best, axis=1, ddof=1).sum() / 10)
    rule = f"above -2 standard errors, {-2 * error:.2f}"
    report.check("best log posterior, SMC less parallel annealing", lead, 0.16, lead > -2 * error, rule)
