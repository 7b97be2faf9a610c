"""Nine parameters and the jumps together, on 600 rows."""

import operator
import time

import ssmppl as ssm
from examples.theses.murphy import trend
from ssmppl import filters, samplers
from ssmppl.models.jump_trend import jump_trend

# Two chains make 900 sweeps in all, where the thesis's particle Gibbs makes 800.
SAMPLERS = {
    "particle Gibbs": samplers.ParticleGibbs(filters.RaoBlackwell(), given_states=False, steps=24, warmup=150, thin=1),
    "reversible jump": samplers.BirthDeath(given_states=False, steps=24, warmup=150, thin=1),
}
# The two decays nearly swap, and a jump of the level is too rare for its size to be learned.
QUANTITIES = {name: operator.itemgetter(name) for name in ("noise_sd", "level_sd", "trend_jump_sd", "trend_rate")}
QUANTITIES["sum of the decays"] = lambda draws: draws["level_decay"] + draws["trend_decay"]


def run(report):
    data, posteriors = {"y": trend.simulated(600)["y"]}, []
    for label, sampler in SAMPLERS.items():
        wall, processor = time.perf_counter(), time.process_time()
        posteriors.append(ssm.fit(jump_trend, data, sampler, chains=2, draws=300, progress=False))
        wall, processor = (time.perf_counter() - wall) / 60, (time.process_time() - processor) / 60
        report.note(f"{label}: minutes by the clock", wall, "about 360")
        report.check(f"{label}: processor minutes", processor, "", processor < 10, "below 10")
        effective = posteriors[-1].summary()["ess_bulk"]
        report.note(f"{label}: effective draws", f"{effective.min():.0f} to {effective.max():.0f}")
        for name, function in QUANTITIES.items():
            draws = function(posteriors[-1].draws)
            report.near(f"{label}: {name}", draws.mean(), function(trend.TRUTH), 3 * draws.std())
    trend.agree(report, *posteriors, QUANTITIES)
    report.plot("a5_joint", posteriors[1].plot())
