"""What the public calls show, and the timings of their results."""

import inspect
import itertools
import pickle
import re

import numpy as np
import pytest

import ssmppl as ssm
from ssmppl._src.core import progress
from ssmppl.models.autoregression import noisy_autoregression as MODEL

PARAMS = {"phi": 0.8, "sigma2": 0.25, "tau2": 1.0}
FIXED = {"sigma2": 0.25, "tau2": 1.0}
DATA = {"y": np.random.default_rng(0).normal(size=30).cumsum() / 2}
PANEL = {"y": DATA["y"], "site": np.repeat(["a", "b"], 15)}
FEW = ssm.filters.Bootstrap(300)
pytestmark = pytest.mark.filterwarnings("ignore::ssmppl.InferenceWarning")


def posterior(**options):
    return ssm.fit(MODEL, DATA, ssm.samplers.PMMH(ssm.filters.Kalman()), 1, 50, FIXED, **options)


CALLS = {
    "fit": (posterior, r"PMMH with Kalman\(\)"),
    "filter": (lambda **o: ssm.filter(MODEL, DATA, PARAMS, FEW, **o), r"filtering, Bootstrap\(particles=300\)"),
    "filter panel": (lambda **o: ssm.filter(MODEL, PANEL, PARAMS, unit="site", **o), "series 0%, filtering, Kalman"),
    "smooth": (lambda **o: ssm.smooth(MODEL, DATA, PARAMS, **o), r"smoothing, \w+ with Kalman"),
    "explain": (lambda **o: ssm.explain(MODEL, DATA, PARAMS, **o), "planning"),
    "learn": (lambda **o: ssm.learn(MODEL, DATA, start={"phi": 0.5}, fixed=FIXED, **o), "learning, RecursiveML"),
    "maximize": (lambda **o: ssm.maximize(MODEL, DATA, fixed=FIXED, **o), "QuasiNewton with Kalman"),
    "profile": (lambda **o: ssm.maximize(MODEL, DATA, fixed=FIXED).profile("phi", **o), "profile, QuasiNewton"),
    "states": (lambda **o: posterior().states(30, **o), "drawing 0%, Kalman"),
    "update": (lambda **o: posterior().update({"y": [0.3]}, **o), "PMMH with Kalman"),
    "forecast": (lambda **o: ssm.filter(MODEL, DATA, PARAMS).forecast(2, **o), "drawing 0%"),
}


@pytest.mark.slow_but("^(fit|filter panel|explain|maximize|states)$")
@pytest.mark.parametrize("case", CALLS)
def test_a_call_shows_its_phase_and_method_and_its_result_has_the_timings(case, capsys):
    (call, shown), name = CALLS[case], case.split()[0]
    result = call(progress=True)
    *lines, last = capsys.readouterr().err.splitlines()
    assert all(line.startswith(f"{name} [") for line in lines) and re.search(shown, "\n".join(lines))
    assert last == f"{name} took {result.timings}" and min(result.timings.values()) > 0


def test_the_clock_changes_nothing_but_the_display_and_the_timings(monkeypatch, capsys):
    quiet = posterior(progress=False)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "clock", itertools.count(0.0, 100.0).__next__)
    shown = posterior(progress=True)
    np.testing.assert_array_equal(shown.draws["phi"], quiet.draws["phi"])
    assert repr(shown) == repr(quiet) and shown.timings["sampling"] >= 100


@pytest.mark.parametrize("case", ["fit", "filter"])
def test_timings_survive_saving(case, tmp_path):
    result = CALLS[case][0]()
    result.save(tmp_path / "result.nc")
    for copy in (ssm.load(tmp_path / "result.nc").timings, pickle.loads(pickle.dumps(result.timings))):
        assert copy == result.timings != {} and str(copy) == str(result.timings)


def test_an_update_has_its_own_timings():
    first = ssm.filter(MODEL, DATA, PARAMS)
    before = dict(first.timings)
    assert first.update({"y": [0.3]}).timings != before and first.timings == before


def test_every_call_with_a_progress_argument_reads_it():
    owners = [ssm, ssm.smc, *(getattr(ssm.results, name) for name in ssm.results.__all__)]
    functions = {f for owner in owners for name in dir(owner) if inspect.isfunction(f := getattr(owner, name, None))}
    taking = {f: found for f in functions if "progress" in (found := inspect.signature(f).parameters)}
    assert len(taking) > 25
    for function, parameters in taking.items():
        assert parameters["progress"].kind is inspect.Parameter.KEYWORD_ONLY
        needed = {name: None for name, own in parameters.items() if own.default is own.empty}
        with pytest.raises(ssm.MethodError, match="progress must be"):
            function(**needed, progress="yes")
