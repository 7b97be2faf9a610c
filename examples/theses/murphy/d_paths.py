"""Samplers for the paths of a rope of three objects, whose links are known."""

import numpy as np
from arviz_stats.base import array_stats

import ssmppl as ssm
from examples.theses.murphy.systems import ROPE
from ssmppl import gibbs, samplers
from ssmppl.models.network import known_network, rough_path

PARTS, DRAWS = ["x", "v"], 300
BLOCKS = {
    "single site": (gibbs.SingleSite(PARTS, each=1, proposals=["walk", "predictive", "adapted"]), "0 to 0.12"),
    "bridges": (gibbs.Bridge(PARTS, length=25), "0.05 to 0.3"),
    "particles": (gibbs.ParticlePath(PARTS, each=1, particles=20, backward=False), "near 0"),
    "particles, backward": (gibbs.ParticlePath(PARTS, each=1, particles=20), ""),
}


def springs(distance):
    return ROPE.linked * (distance - 1)


def run(report):
    data, fixed = ROPE.simulate(200, 0.01), {"diffusion_variance": 0.5, "noise_variance": 0.01}
    model, start, renewed, errors = known_network(springs, data["y"][0]), rough_path(data["y"], data["time"]), {}, {}
    for name, (block, published) in BLOCKS.items():
        method = samplers.Gibbs(blocks=[block], store="x", warmup=50)
        fit = ssm.fit(model, data, method, 1, DRAWS, fixed, start=start, time="time")
        x = fit.draws["x"]
        renewed[name] = np.mean(np.diff(x[0, :, :10], axis=0) != 0, axis=(0, 2, 3))
        errors[name] = np.abs(fit.mean["x"] - data["x"]).mean()
        report.note(f"{name}: acceptance, or share of rows changed", fit.tuning["acceptance"][str(block)], published)
        report.note(f"{name}: mean absolute error", errors[name])
        effective = np.median([array_stats.ess(own) if np.ptp(own) else 1 for own in np.moveaxis(x[..., 1, 0], 2, 0)])
        report.note(f"{name}: median effective draws in {DRAWS}", effective)
    # The other two have only a few effective draws, as in the thesis, so their means are not yet the posterior's.
    report.near("error, backward and bridges", errors["particles, backward"], errors["bridges"], errors["bridges"] / 10)
    without, rates = renewed["particles"], renewed["particles, backward"]
    # The first row's particles come from a prior that is twenty times as wide as its posterior, and seldom fit.
    report.note("first row's rate of change, backward and not", rates[0], without[0])
    rate, without = rates[1:].mean(), without[1:].mean()
    report.check("the same for the next nine", rate, without, rate > 5 * max(without, 1 / DRAWS), "at least fivefold")
