"""What is measured, how answers are checked, and which ratios count."""

import math

import numpy as np

from benchmarks import cases, evidence
from benchmarks.cases import PARTICLES
from benchmarks.report import Entry, short, timed
from benchmarks.whole.tables import whole

LIBRARIES = ("particles", "pypomp", "smcx", "cuthbert")
PEERS = (*LIBRARIES, "statsmodels", "statsforecast", "dynamax", "numpyro", "blackjax", "textbook", "numpy", "floor")
_ERRORS = 5
"""Random answers agree if they are within this many standard errors."""


def _measured(results):
    return {name: result for name, result in results.items() if isinstance(result, dict)}


def _pooled_variance(results):
    """Of the log-likelihood, for filters that run the same algorithm."""
    runs = [np.array(result["values"]) for result in _measured(results).values()]
    return sum(np.sum((x - x.mean()) ** 2) for x in runs) / max(sum(len(x) - 1 for x in runs), 1)


def _estimates(results, scale, exact=None, variance=None):
    """Entries for particle filters. With no exact answer, the first contender's is the reference."""
    variance, entries, reference_error = _pooled_variance(results) if variance is None else variance, {}, 0.0
    for name, result in _measured(results).items():
        # The log of an unbiased estimate is too low by half its variance, if it is normal.
        count, level = len(result["values"]), np.mean(result["values"]) + variance / 2
        error = math.sqrt((variance + variance**2 / 2) / count)
        if exact is None:
            exact, reference_error = level, error
        agrees = abs(level - exact) <= _ERRORS * math.hypot(error, reference_error) + 1e-6
        entries[name] = timed(result, scale, f"{level:.2f} ± {error:.2f}", agrees)
    return entries


def sv(session, report):
    for case in (cases.volatility(), cases.counts()):
        model, exact = case["model"], cases.grid_log_likelihood(case)
        results = session.results("bootstrap", case, ("ours", *LIBRARIES, "textbook", "floor"))
        entries = _estimates(results, 1e9 / (PARTICLES * len(case["y"])), exact)
        report.show(f"Bootstrap filter: {model} (exactly {exact:.2f})", "ns a particle-step", results, entries)
        report.compare("Bootstrap", model, entries, LIBRARIES, 4, 4)
        report.compare("Bootstrap", model, entries, ["textbook"], 2, 2)
        report.compare("Bootstrap", model, entries, ["floor"], None, 1)


def variance(session, report):
    """The peers' figures are those of `sv`. They run one algorithm, so they share one estimate of its variance."""
    runs = 30 * session.options.runs
    for case in (cases.volatility(), cases.counts()):
        model, exact = case["model"], cases.grid_log_likelihood(case)
        ours = session.results("planned", case, ["ours"], runs=runs)
        others = session.results("bootstrap", case, (*LIBRARIES, "textbook"))
        pool = others | session.results("bootstrap", case, ["ours"], runs=runs)
        entries = {}
        for results, spread in ((ours, _pooled_variance(ours)), (others, _pooled_variance(pool))):
            for name, entry in _estimates(results, 1e3 * spread, exact, spread).items():
                entries[name] = entry._replace(note=f"variance {spread:.3g}; {entry.note or 'bootstrap'}")
        report.show(f"Default plan: {model} (exactly {exact:.2f})", "Variance × ms", ours | others, entries)
        report.compare("Variance × time", model, entries, LIBRARIES, 100, 300)


def sir(session, report):
    rivals = ("pypomp", "numpy", "textbook")
    for case in (cases.measles(), cases.seir()):
        results = session.results("epidemic", case, ("ours", *rivals))
        entries = _estimates(results, 1e9 / (PARTICLES * len(case["y"]) * case["substeps"]))
        report.show(f"Compartments: {case['model']}", "ns a particle-sub-step", results, entries)
        report.compare("Compartments", case["model"], entries, rivals, 1, 3)


def london(session, report):
    case = cases.london()
    results = session.results("london", case, ("ours", "pypomp"))
    entries = _estimates(results, 1e9 / (PARTICLES * len(case["y"]) * case["substeps"]))
    report.show("Compartments: measles in London", "ns a particle-sub-step", results, entries)
    report.compare("Compartments", "london", entries, ["pypomp"], 2, 3)


def kalman(session, report):
    for case in (cases.local_level(), cases.noisy_autoregression(), cases.structural(), cases.dense()):
        results, entries = session.results("kalman", case, ("ours", "statsmodels", "dynamax")), {}
        answers = {name: result["values"][0] for name, result in _measured(results).items()}
        for name, answer in answers.items():
            agrees = math.isclose(answer, answers.get("statsmodels", next(iter(answers.values()))), rel_tol=1e-7)
            entries[name] = timed(results[name], 1e6 / len(case["y"]), f"{answer:.5f}", agrees)
        report.show(f"Kalman filter: {case['model']}", "µs a step", results, entries)
        report.compare(
            "Kalman", case["model"], entries, ["statsmodels"], *((3, 10) if len(case["moves"]) == 1 else (1, 2))
        )


def posterior(session, report):
    for case in (cases.volatility(), cases.counts()):
        results, entries = session.results("posterior", case, ("ours", "numpyro"), cores=1), {}
        summaries = {name: result["parameters"] for name, result in _measured(results).items()}
        for name, own in summaries.items():
            seconds, least = results[name]["first"], min(part["effective"] for part in own.values())
            agrees = all(
                abs(own[k]["mean"] - other[k]["mean"]) <= _ERRORS * math.hypot(own[k]["error"], other[k]["error"])
                for other in summaries.values()
                for k in own
            )
            answer = ", ".join(f"{k} {part['mean']:.4g}" for k, part in own.items())
            note = f"{least:.0f} effective draws in {seconds:.1f} s"
            entries[name] = Entry(
                least / seconds, "one run", "included", results[name]["megabytes"], answer, agrees, note
            )
        report.show(f"Posterior on one core: {case['model']}", "Least effective draws a second", results, entries)
        must, aim = (5, 15) if case["model"] == "volatility" else (2, 10)
        report.compare("Posterior", case["model"], entries, ["numpyro"], must, aim, higher=True)


def pmala(session, report):
    for case in (cases.volatility(), cases.counts()):
        results = {name: session.results("step", case, ["ours"], sampler=name)["ours"] for name in ("PMMH", "PMALA")}
        entries = _estimates(results, 1e3, cases.grid_log_likelihood(case))
        report.show(f"One step with 4 parameters and {PARTICLES} particles: {case['model']}", "ms", results, entries)
        if len(entries) == 2:
            cost = entries["PMALA"].figure / entries["PMMH"].figure
            verdict = "aim" if cost <= 1.5 else "must" if cost <= 2.5 else "**missed**"
            verdict = verdict if all(entry.agrees for entry in entries.values()) else "**invalid**"
            report.ratios.append(
                ["Cost of a pMALA step", case["model"], "PMMH", short(cost), "≤ 2.5", "≤ 1.5", verdict]
            )


def _evidence(session, report, kind, title, case, rival, must, aim):
    # A few runs tell their variance too badly for the check of agreement, so the quicker side makes more.
    results = session.results(kind, case, ["ours"], runs=max(session.options.runs, 20))
    results |= session.results(kind, case, [rival])
    entries = _estimates(results, 1e3, case["exact"])
    for name, entry in entries.items():
        entries[name] = entry._replace(note=f"sd {np.std(results[name]['values'], ddof=1):.2f}")
    report.show(f"{title}: {case['model']} (exactly {case['exact']:.2f})", "ms a run", results, entries)
    report.compare(title, case["model"], entries, [rival], must, aim)


def tempering(session, report):
    for case in (evidence.regression(), evidence.logistic()):
        _evidence(session, report, "tempering", "Tempered SMC", case, "blackjax", 1, 2)


def smc2(session, report):
    _evidence(session, report, "smc2", "SMC²", evidence.autoregression(), "particles", 10, 20)


WORKLOADS = {
    workload.__name__: workload
    for workload in (sv, variance, sir, london, kalman, posterior, pmala, tempering, smc2, whole)
}
