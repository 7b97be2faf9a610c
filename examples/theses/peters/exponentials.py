"""An unknown number of decaying exponentials in noise."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import ssmppl as ssm
from ssmppl import smc
from ssmppl.models.decays import decays, signal

TIMES = np.arange(1, 101)
# The thesis's third simulation.
AMPLITUDES, ONSETS, RATES = np.array(
    [[-5.8930, -6.9228, 9.7091], [45.6468, 76.2097, 89.1299], [0.4215, 0.2529, 0.3217]]
)
WINDOW = 30.0

_signals = jax.jit(jax.vmap(signal, (0, None)))


def run(report):
    ages, rng, found = TIMES[:, None] - ONSETS, np.random.default_rng(0), []
    truth = np.where(ages >= 0, np.exp(-RATES * np.maximum(ages, 0)), 0) @ AMPLITUDES
    moves = [
        smc.BirthDeath("pulses", window=WINDOW),
        smc.BirthDeath("pulses", window=3.0),
        smc.Shift("pulses", window=WINDOW),
    ]
    settings = smc.Settings(500, kernel=smc.Metropolis(smc.OneOf(moves)), steps=4)
    for seed in range(5):
        y = truth + rng.normal(size=len(TIMES))
        sequence = ssm.targets(decays(len(TIMES), capacity=12), {"y": y[None]}, "rows")
        result = smc.run(sequence, sequence.schedule, settings, seed=seed)
        params = sequence.params(result.values)
        with jax.enable_x64(True):
            mean = result.mean(_signals(params["pulses"], y))
        probabilities = np.bincount(params["pulses.size"], result.weights, 13)
        near = result.mean((np.abs(params["pulses"][:, :, :1] - ONSETS) <= 1.5).any(1))
        found.append([np.sqrt(np.mean((mean - truth) ** 2)), probabilities.argmax(), near.min(), probabilities[-1]])
    errors, counts, near, full = np.transpose(found)
    report.check("500 particles, 5 noise draws: RMSE", errors.mean(), 0.257, errors.mean() <= 0.4, "at most 0.4")
    report.check("most likely number, mean", counts.mean(), 3.6, np.isin(counts, (3, 4)).all(), "3 or 4 each time")
    report.check(
        "least probability of an onset within 1.5 of a true one", near.min(), "", near.min() > 0.5, "above 0.5"
    )
    report.near("probability that the collection is full", full.max(), 0, 0.005)
    figure, axes = plt.subplots(figsize=(8, 3.5))
    axes.plot(TIMES, y, "k.", label="data")
    axes.plot(TIMES, truth, "--", label="truth")
    axes.plot(TIMES, mean, label="model average")
    axes.legend()
    report.plot("exponentials", figure)
