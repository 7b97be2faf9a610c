"""The rows of the tables, and how their answers are checked."""

import functools
import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.environments import ROOT
from benchmarks.report import short, table
from benchmarks.whole import cases

TITLES = {
    "airline": "Airline model",
    "hamilton": "Hamilton's switching AR(4)",
    "cycle": "Trend and cycle",
    "var": "VAR(2) with gaps",
    "co2": "Weekly CO2, 53 states",
    "sales": "`examples/sales`",
    "fishery": "Fishery",
    "two_factor_volatility": "Two factors of volatility",
    "seir": "SEIR",
    "factors": "120 series, 3 factors",
    "regimes": "32 regimes",
}
_ALONE = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
"""Idle threads of these libraries spin, which would count as processor time."""


class Missing(Exception):
    """A contender gave no result. The message says why."""


def _measure(session, kind, case, contender, runs=0, seconds=0, cache="off"):
    """`first` is the time of a process's first call, and `times` those of the next `runs`."""
    settings = _ALONE | {"SSMPPL_CACHE": cache, "JAX_ENABLE_COMPILATION_CACHE": "true"}
    settings["JAX_ENABLE_X64"] = str(int(kind in ("likelihood", "gradient")))
    job = case | {"kind": kind, "contender": contender, "package": "whole"}
    result = session.run(job, {"clock": "cpu", "cores": 1, "runs": runs, "seconds": seconds}, settings)
    if isinstance(result, str):
        raise Missing(f"{contender} {result}")
    return result


def _peer(session, kind, case, contender, **named):
    return _measure(session, kind, case, contender, **named) if contender in session.options.peers else None


@functools.cache
def _published(session):
    return _measure(session, "published", {"model": "data"}, "statsmodels")["series"]


def _case(session, name):
    return {"model": name, "y": cases.passengers() if name == "airline" else _published(session)[name]}


def maximum(session, name):
    """Both must give the same likelihood at our estimate, and ours must be at least as high as statsmodels' own."""
    case, long = _case(session, name), name == "co2"
    ours = _measure(session, "maximum", case, "ours", runs=1 if long else 5)
    with tempfile.TemporaryDirectory() as folder:
        _, later = (_measure(session, "maximum", case, "ours", cache=folder) for _ in range(2))
    cells = [TITLES[name], *map(short, (ours["first"], np.median(ours["times"]), later["first"]))]
    agrees = np.ptp([ours["value"], later["value"], *ours["values"]]) < 1e-6
    peer = _peer(session, "maximum", case | {"params": ours["params"]}, "statsmodels", runs=0 if long else 3)
    if peer is None:
        return [*cells, "", f"{ours['value']:.3f}"], agrees
    agrees &= abs(peer["at_ours"] - ours["value"]) < 0.01 and ours["value"] > peer["value"] - 0.01
    seconds = np.median(peer["times"] or peer["first"])
    return [*cells, short(seconds), f"{ours['value']:.3f}, {peer['value']:.3f}"], agrees


def sample(session, name):
    ours = _measure(
        session, "sample", _case(session, name) if name in ("cycle", "hamilton") else {"model": name}, "ours"
    )
    cells = [TITLES[name], short(ours["first"]), short(ours["effective"]), f"{ours['r_hat']:.3f}"]
    return cells, ours["effective"] >= 400 and ours["r_hat"] < 1.02


def likelihood(session, name):
    """Our gradient is checked by a difference of statsmodels' likelihoods, which is how it finds its own."""
    case = cases.joint_regimes(_published(session)[name]) if name == "hamilton" else getattr(cases, name)()
    ours, gradient = (_measure(session, kind, case, "ours", 5, 1) for kind in ("likelihood", "gradient"))
    value, slope = np.median(ours["times"]), np.median(gradient["times"])
    cells = [TITLES[name], short(1e3 * value), short(1e3 * slope), f"{slope / value:.1f}"]
    if (peer := _peer(session, "likelihood", case, "statsmodels", runs=5, seconds=1)) is None:
        return [*cells, ""], np.isfinite([ours["value"], gradient["slope"]]).all()
    agrees = abs(ours["value"] - peer["value"]) < 1e-4 and np.isclose(gradient["slope"], peer["slope"], rtol=1e-4)
    return [*cells, short(1e3 * np.median(peer["times"]))], agrees


def separate(session, count):
    """Each of our likelihoods must be exact, and as high as StatsForecast's, which often stops short of the maximum."""
    case = cases.airlines(int(count))
    ours, peer = _measure(session, "separate", case, "ours"), _peer(session, "separate", case, "statsforecast")
    cells = [f"{int(count):,}", short(ours["first"]), short(ours["megabytes"])]
    exact = [cases.airline_likelihood(y, *params) for y, params in zip(case["y"], ours["params"], strict=True)]
    agrees = np.allclose(ours["each"], exact, rtol=0, atol=1e-4)
    if peer is None:
        return [*cells, "", "", ""], agrees
    cells += [short(peer["first"]), short(peer["megabytes"]), f"{peer['first'] / ours['first']:.1f}"]
    return cells, agrees and np.subtract(ours["each"], peer["each"]).min() > -0.05


def imports(session, _):
    """The least of three runs each, taken in turns."""
    pin = "hasattr(os, 'sched_setaffinity') and os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])"

    def seconds(statement):
        program = f"import os, time; {pin}; {statement}; print(time.process_time())"
        return float(subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, env=os.environ | _ALONE))

    statements = ("import jax, numpyro", "import ssmppl", "from ssmppl import maximize")
    base, ours, called = np.min([list(map(seconds, statements)) for _ in range(3)], 0)
    return [short(base), short(ours), f"{ours / base:.2f}", short(called)], None


TABLES = [
    (
        "`maximize`, seconds",
        ["Model", "First call", "Second call", "Second process", "statsmodels", "Log-likelihoods", "Agrees"],
        maximum,
        {name: name for name in ("airline", "hamilton", "cycle", "var", "co2")},
    ),
    (
        "Default `fit`",
        ["Model", "Seconds", "Least effective draws", "Largest R-hat", "Converged"],
        sample,
        {f"fit-{name}": name for name in ("cycle", "hamilton", "sales", "fishery", "two_factor_volatility", "seir")},
    ),
    (
        "One log-likelihood through `ssm.compile`, milliseconds",
        ["Model", "Likelihood", "Gradient", "Gradient in likelihoods", "statsmodels' likelihood", "Agrees"],
        likelihood,
        {f"likelihood-{name}": name for name in ("factors", "regimes", "hamilton")},
    ),
    (
        "`maximize` of separate airline series",
        ["Series", "Seconds", "Peak MB", "StatsForecast: seconds", "Peak MB", "Times faster", "Agrees"],
        separate,
        {f"series-{count}": count for count in ("100", "1000")},
    ),
    (
        "Imports, seconds",
        ["`import jax, numpyro`", "`import ssmppl`", "Ratio", "With all that `maximize` imports"],
        imports,
        {"import": None},
    ),
]
ROWS = [row for *_, rows in TABLES for row in rows]


def whole(session, report):
    """Each row is printed as soon as it is measured."""
    for title, header, measure, arguments in TABLES:
        if chosen := [row for row in arguments if row in session.options.rows]:
            print(f"\n### Processor time on one core: {title}\n\n{table(header, [])}")
        for row in chosen:
            try:
                cells, sound = measure(session, arguments[row])
                cells += [] if sound is None else ["yes" if sound else "**NO**"]
            except Missing as reason:
                cells = [row, *[""] * (len(header) - 2), str(reason).replace("|", "/")]
                sound = " skipped: " in str(reason)
            report.sound &= sound is None or bool(sound)
            print("| " + " | ".join(cells) + " |", flush=True)
