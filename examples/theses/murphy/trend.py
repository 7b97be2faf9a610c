"""What the experiments on the jumping trend share."""

import ssmppl as ssm
from ssmppl.models.jump_trend import jump_trend

TRUTH = {"level_decay": 0.3, "level_sd": 0.5, "level_jump_sd": 8.0, "level_rate": 0.001, "noise_sd": 1.0} | {
    "trend_decay": 0.2,
    "trend_sd": 0.1,
    "trend_jump_sd": 3.0,
    "trend_rate": 0.1,
}


def simulated(rows, seed=0):
    return ssm.simulate(jump_trend, rows, TRUTH, seed=seed)


def agree(report, first, second, quantities):
    """Two posteriors' means of each function of the draws are within one posterior sd."""
    for name, function in quantities.items():
        ours, other = function(first.draws), function(second.draws)
        report.near(f"particle Gibbs against reversible jump: {name}", ours.mean(), other.mean(), other.std())
