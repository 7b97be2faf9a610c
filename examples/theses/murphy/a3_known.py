"""With known parameters: the likelihood given the true jumps, and three samplers of the jumps."""

import time

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm

import ssmppl as ssm
from examples.theses.murphy.trend import TRUTH, simulated
from ssmppl import smoothers
from ssmppl.filters import RaoBlackwell
from ssmppl.models.jump_trend import jump_trend

MATRIX = np.array([[-TRUTH["level_decay"], 1], [0, -TRUTH["trend_decay"]]])


def log_likelihood(data, kinds):
    """A plain Kalman filter that is told when these parts jumped."""
    block = expm(np.block([[MATRIX, np.diag([TRUTH["level_sd"], TRUTH["trend_sd"]]) ** 2], [0 * MATRIX, -MATRIX.T]]))
    moves, mean, covariance, total = block[:2, :2], np.zeros(2), np.eye(2), 0.0
    for row, y in enumerate(data["y"]):
        if row:
            mean, covariance = moves @ mean, moves @ covariance @ moves.T + block[:2, 2:] @ moves.T
            for column, kind in enumerate(kinds):
                for when in data[f"{kind}_jumps.times"][row, : int(data[f"{kind}_jumps.count"][row])]:
                    effect = TRUTH[f"{kind}_jump_sd"] * expm(MATRIX * (row - when))[:, column]
                    covariance += np.outer(effect, effect)
        variance, error = covariance[0, 0] + TRUTH["noise_sd"] ** 2, y - mean[0]
        total -= (np.log(2 * np.pi * variance) + error**2 / variance) / 2
        gain = covariance[0] / variance
        mean, covariance = mean + gain * error, covariance - variance * np.outer(gain, gain)
    return total


def run(report):
    sets = [simulated(600, seed) for seed in range(20)]
    report.note("log-likelihood with no jumps, mean of 20", np.mean([log_likelihood(d, ()) for d in sets]), -2271.8)
    told = np.mean([log_likelihood(d, ("level", "trend")) for d in sets])
    report.check("log-likelihood given the jumps, mean of 20", told, -1055.5, -1065 < told < -1015, "-1065 to -1015")

    data, probabilities = simulated(300), {}
    methods = {
        "PIMH": smoothers.PIMH(RaoBlackwell(100), iterations=200, warmup=20),
        "particle Gibbs": smoothers.ParticleGibbs(particles=100, iterations=400, warmup=20),
        "reversible jump": smoothers.BirthDeath(iterations=1000),
    }
    figure, axis = plt.subplots(figsize=(8, 2.5), layout="constrained")
    for name, method in methods.items():
        began = time.process_time()
        result = ssm.smooth(jump_trend, data, TRUTH, method, paths=0)
        report.note(f"{name}: processor seconds, with compiling", time.process_time() - began)
        probabilities[name] = result.mean["trend_jumps.any"][1:]
        axis.plot(result.index[1:], probabilities[name], ".", label=name)
        if name == "PIMH":
            report.note("PIMH: share accepted", (result.diversity[0] - 1) / method.iterations, "0.025 at most")
    gap = np.mean(np.abs(probabilities["particle Gibbs"] - probabilities["reversible jump"]))
    report.near("particle Gibbs against reversible jump: mean gap in probability", gap, 0, 0.02)
    axis.legend(fontsize="small")
    report.plot("a3_known", figure)
