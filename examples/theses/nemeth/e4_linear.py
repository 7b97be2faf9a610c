"""Particle MALA and PMMH on a linear Gaussian model, beside a sampler with the exact likelihood."""

import numpy as np
from arviz_stats.base import array_stats

import ssmppl as ssm
from examples.theses.nemeth import chains
from ssmppl import filters, samplers
from ssmppl.models.autoregression import loaded_autoregression

TRUTH = {"alpha": 0.2, "beta": 1.0, "tau2": 1.0, "mu": 0.1, "phi": 0.9, "sigma2": 0.15**2}
THIN = 20
PUBLISHED = {"PMMH": ("0.13", "52.3 to 116.8"), "pMALA": ("0.24", "29.7 to 58.9")}


def run(report):
    data, names = ssm.simulate(loaded_autoregression, 500, TRUTH, seed=0), list(TRUTH)
    # NUTS diverges on these ridges. A long random walk does not, and costs little with the Kalman filter.
    walk = samplers.PMMH(filters.Kalman(), warmup=10_000, thin=THIN, independent=0.0, screen=None)
    exact = ssm.fit(loaded_autoregression, data, walk, chains=2, draws=4000, start=TRUTH, progress=False)
    # The state's noise is small beside the observation's, so adapting the filter would gain almost nothing.
    fits = chains.both(loaded_autoregression, data, filters.Bootstrap(200), 20_000, 2000, TRUTH)
    mixing = chains.efficiency(report, fits, names, PUBLISHED)
    for label, (posterior, _) in fits.items():
        chains.agree(report, f"{label} against Kalman", posterior, exact, names)
    ratio = mixing["PMMH"].mean() / mixing["pMALA"].mean()
    # Rare trips along the ridge decide the inefficiency, so a run of this length cannot rank two samplers by it.
    report.note("mean inefficiency, PMMH over pMALA", ratio, "about 1.9")
    report.note(
        "exact walk, inefficiency of mu: whole run",
        THIN * exact.draws["mu"].size / exact.summary().loc["mu", "ess_bulk"],
        "52.5 to 78.3",
    )
    stretches = np.split(exact.draws["mu"], 8, axis=1)
    apparent = [THIN * stretch.size / float(array_stats.ess(stretch, method="bulk")) for stretch in stretches]
    report.note("exact walk, the same in stretches of 20,000", f"{min(apparent):.0f} to {max(apparent):.0f}")
    moves = {
        label: np.mean([np.mean(np.diff(fit[0].draws[n]) ** 2) / exact.draws[n].var() for n in names])
        for label, fit in fits.items()
    }
    report.note("mean squared jump, pMALA over PMMH", moves["pMALA"] / moves["PMMH"])
    report.plot("e4_linear", chains.densities({"Kalman": exact} | {k: fit[0] for k, fit in fits.items()}, names))
