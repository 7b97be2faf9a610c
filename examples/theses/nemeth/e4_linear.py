"""Particle MALA and PMMH on a linear Gaussian model, beside a sampler with the exact likelihood."""

import ssmppl as ssm
from examples.theses.nemeth import chains
from ssmppl import filters, samplers
from ssmppl.models.autoregression import centred_autoregression, loaded_autoregression

TRUTH = {"alpha": 0.2, "beta": 1.0, "tau2": 1.0, "mu": 0.1, "phi": 0.9, "sigma2": 0.15**2}
START = {name: TRUTH[name] for name in ("beta", "tau2", "phi", "sigma2")} | {"x_mean": 1.0, "y_mean": 1.2}
IDENTIFIED = ["tau2", "phi", "y_mean", "signal_sd"]
PUBLISHED = {"PMMH": ("0.13", "52.3 to 116.8"), "pMALA": ("0.24", "29.7 to 58.9")}


def run(report):
    data, names = {"y": ssm.simulate(loaded_autoregression, 500, TRUTH, seed=0)["y"]}, list(TRUTH)
    forms = ((centred_autoregression, START), (loaded_autoregression, TRUTH))
    report.near("the two forms' log-likelihoods", *(ssm.filter(m, data, p).log_likelihood for m, p in forms), 1e-8)
    # In the thesis's own terms, chains of this length leave 4 to 30 effective draws of mu, too few to compare.
    walk = samplers.PMMH(filters.Kalman(), warmup=5000, thin=20)
    exact = ssm.fit(centred_autoregression, data, walk, chains=2, draws=4000, start=START, progress=False)
    # The state's noise is small beside the observation's, so adapting the filter would gain almost nothing.
    fits = chains.both(centred_autoregression, data, filters.Bootstrap(200), 20_000, 2000, START)
    mixing = chains.efficiency(report, fits, names, PUBLISHED)
    # The likelihood does not see the sign of beta, so about 1% of the posterior lies beyond a neck at beta = 0. Local
    # steps cross it too seldom for a chain of this length to know its own error in the other parameters' sd.
    for label, (posterior, _) in fits.items():
        chains.agree(report, f"{label} against Kalman", posterior, exact, names, IDENTIFIED)
    leaping = samplers.PMALA(filters.Bootstrap(200), warmup=2000, thin=1, independent=0.5)
    posterior = chains.timed_fit(centred_autoregression, data, leaping, 20_000, START)[0]
    chains.agree(report, "pMALA with leaps against Kalman", posterior, exact, names)
    report.note(
        "pMALA with leaps: share with beta < 0", *((fit.draws["beta"] < 0).mean() for fit in (posterior, exact))
    )
    report.note("mean inefficiency, PMMH over pMALA", mixing["PMMH"].mean() / mixing["pMALA"].mean(), "about 1.9")
    report.plot("e4_linear", chains.densities({"Kalman": exact} | {k: fit[0] for k, fit in fits.items()}, names))
