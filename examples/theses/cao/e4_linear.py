"""Two linear models: their likelihoods, delayed acceptance, and states with the parameters integrated out."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import ssmppl as ssm
from examples.theses.cao import exact
from ssmppl import online, samplers
from ssmppl.models.autoregression import vague_autoregression
from ssmppl.models.trajectories import integrated_ornstein_uhlenbeck

ROWS, FIRST = 500, 20
AR = {"phi": 0.9, "tau2": 0.5, "sigma2": 1.0}
OU = {"gamma": 0.5, "lambda2": 1.0, "xi2": 0.04, "sigma2": 0.25, "tau2": 0.09}


def likelihoods(report, label, ours, covariance, precision, values, noises, width):
    report.near(
        f"{label}: log-likelihood, against the dense",
        ours,
        exact.dense_log_likelihood(covariance, values, noises),
        1e-8,
    )
    report.near(
        f"{label}: against the banded", ours, exact.banded_log_likelihood(precision, values, noises, width), 1e-8
    )


def close(report, what, found, mean, variance, limit=0.2):
    miss = np.max(np.abs(np.asarray(found) - mean) / np.sqrt(variance))
    report.check(f"{what}, in posterior sd", miss, 0, miss <= limit, f"at most {limit}")


def walks(report, label, model, data, start, draws):
    """The plain random walk and the same with delayed acceptance."""
    fits, rates = [], []
    for screen in (None, "gaussian"):
        walk = samplers.PMMH(independent=0, screen=screen, warmup=draws // 4, thin=1)
        fits.append(ssm.fit(model, data, walk, 2, draws, start=start, progress=False))
        rates.append(fits[-1].summary()["ess_bulk"].mean() / fits[-1].stats["n_steps"].sum())
    report.note(f"{label}: effective draws a likelihood, plain and delayed", f"{rates[0]:.3f}, {rates[1]:.3f}")
    report.check(f"{label}: their ratio", rates[1] / rates[0], "none", rates[1] >= 1.5 * rates[0], "at least 1.5")
    return fits


def autoregression(report):
    model = vague_autoregression
    data = {"y": (y := ssm.simulate(model, ROWS, AR, seed=0)["y"])}
    ours = ssm.filter(model, data, AR).log_likelihood
    report.near(
        "AR: log-likelihood, against the recursion in K", ours, list(exact.autoregression_rows(y, **AR))[-1][0], 1e-8
    )
    laws = exact.joint_law([[0.9**2 + 0.5]], [([[0.9]], [[0.5]])] * (ROWS - 1))
    likelihoods(report, "AR", ours, *laws, y, np.ones(ROWS), 1)

    evidence, moments, posterior = exact.autoregression_quadrature(y, FIRST)
    last = np.array([moments[name][:, -1] for name in AR]).T
    delayed = walks(report, "AR", model, data, AR, 10_000)[1]
    close(report, "AR: delayed acceptance from quadrature", [delayed.draws[name].mean() for name in AR], *last)
    close(
        report,
        "AR: batch states, worst row",
        delayed.states(2000).mean["x"],
        *exact.autoregression_smoothed(y, *posterior),
    )

    methods = {
        "M1": samplers.ResampleMove(256, steps=1),
        "M2": samplers.IBIS(),
        "lag 2": online.PracticalFilter(lag=2),
        "lag 15": online.PracticalFilter(),
    }
    figure, axes = plt.subplots(4, 1, figsize=(9, 9), sharex=True, layout="constrained")
    for label, method in methods.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The practical filter is approximate")  # its error is reported below
            result = ssm.learn(model, data, method)
        misses = {n: (result.mean[n][FIRST:] - mean) / variance**0.5 for n, (mean, variance) in moments.items()}
        if label.startswith("M"):
            close(report, f"AR: {label} from quadrature", [result.params[name] for name in AR], *last)
            close(report, f"AR: {label} filtered states, worst row", result.mean["x"][FIRST:], *moments["x"])
            report.near(f"AR: {label} log evidence", result.log_likelihood, evidence, 0.5)
        else:
            state, parameter = np.abs(misses["x"]).max(), max(abs(misses[name][-1]) for name in AR)
            ratios = [(result.variance[name][-1] / moments[name][1, -1]) ** 0.5 for name in AR]
            report.note(f"AR: practical filter, {label}: worst state, in sd", state)
            report.note(f"AR: practical filter, {label}: worst last parameter, in sd", parameter)
            report.note(
                f"AR: practical filter, {label}: their sd over the exact", f"{min(ratios):.2f} to {max(ratios):.2f}"
            )
            report.note(f"AR: practical filter, {label}: log evidence", result.log_likelihood, evidence)
        for axis, (name, miss) in zip(axes, misses.items(), strict=True):
            axis.plot(np.arange(FIRST, ROWS), miss, linewidth=0.8, label=label)
            axis.set_ylabel(f"{name}: error in posterior sd")
    axes[0].legend(frameon=False, ncols=4)
    report.plot("e4_linear", figure)


def ornstein_uhlenbeck(report):
    model, times = integrated_ornstein_uhlenbeck, np.cumsum(np.random.default_rng(0).uniform(0.2, 2, ROWS))
    data = ssm.simulate(model, ROWS, OU, seed=0, time=times)
    terms = exact.integrated_terms(data | {"t": times}, OU)
    likelihoods(report, "OU", ssm.filter(model, data, OU).log_likelihood, *terms, 3)
    (moves, once), twice = exact.integrated_step(0.7, **OU), exact.integrated_step(1.4, **OU)[1]
    report.near(
        "OU: two steps against one of twice the length", np.abs(moves @ once @ moves.T + once - twice).max(), 0, 1e-12
    )

    plain, delayed = walks(report, "OU", model, data, OU, 10_000)
    reference = np.array([(plain.draws[name].mean(), plain.draws[name].var()) for name in OU]).T
    close(report, "OU: delayed acceptance from the plain walk", [delayed.draws[name].mean() for name in OU], *reference)
    learned = ssm.learn(model, data, samplers.IBIS(256))
    close(report, "OU: M2 from the plain walk", [learned.params[name] for name in OU], *reference)


def run(report):
    autoregression(report)
    ornstein_uhlenbeck(report)
