"""Panels in which every free parameter is per unit. Each series is a regression, whose answers are known exactly."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, estimators, filters, samplers
from ssmppl._src.api.calls import first_runs, maxima, schemes
from ssmppl._src.core.runtime import precision
from ssmppl._src.parameters.estimators import batch
from ssmppl._src.plan.problem import Problem

LENGTHS = dict(zip("abcdefg", (30, 12, 25, 30, 18, 9, 22), strict=True))
PHI = 0.6


@ssm.model
def model():
    phi = ssm.param("phi", dist.Uniform(-1, 1))
    effects = ssm.param("effects", dist.Normal(0, 3).expand([2]), per_unit=True)
    sd = ssm.param("sd", dist.HalfNormal(2), per_unit=True)
    ssm.derived("variance", sd**2)
    ssm.derived("persistence", phi**2)
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, sd)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(phi * x, sd)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(effects[0] + effects[1] * ssm.covariate("u") + x, sd)))


def frame():
    generator = np.random.default_rng(0)
    data = pd.DataFrame([(label, t) for label, n in LENGTHS.items() for t in range(n)], columns=["id", "t"])
    number = pd.factorize(data["id"])[0]
    data["u"] = generator.normal(size=len(data))
    data["y"] = number - 2 + data["u"] * (1 - number / 2) + (0.5 + number / 3) * generator.normal(size=len(data))
    data.loc[[3, 40], "y"] = np.nan
    return data


DATA, FIXED = frame(), {"phi": PHI}


def regression(rows, future=0):
    """The design, the observed values, and the covariance for an sd of 1. Future rows come last, and have u = 0."""
    steps = np.arange(len(rows) + future)
    lower = np.tril(PHI ** np.abs(np.subtract.outer(steps, steps)))
    kept = np.append(rows["y"].notna(), np.ones(future, bool))
    design = np.column_stack([steps * 0 + 1, np.append(rows["u"], np.zeros(future))])
    return design[kept], rows["y"].dropna().to_numpy(), (lower @ lower.T + np.eye(len(steps)))[np.ix_(kept, kept)]


def least_squares(rows):
    design, y, shape = regression(rows)
    inverse = np.linalg.inv(design.T @ np.linalg.solve(shape, design))
    effects = inverse @ design.T @ np.linalg.solve(shape, y)
    variance = (y - design @ effects) @ np.linalg.solve(shape, y - design @ effects) / len(y)
    height = stats.multivariate_normal(design @ effects, variance * shape).logpdf(y)
    return effects, np.sqrt(variance), variance * inverse, np.sqrt(variance / (2 * len(y))), height


EXACT = {label: least_squares(rows) for label, rows in DATA.groupby("id")}


def assert_exact(found, labels=tuple(LENGTHS)):
    for label in labels:
        (effects, sd, covariance, error, height), k = EXACT[label], list(LENGTHS).index(label)
        assert found.params["effects"][k] == pytest.approx(effects, abs=1e-5)
        assert found.params["sd"][k] == pytest.approx(sd, rel=1e-5)
        assert found.standard_errors["effects"][k] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)
        assert found.standard_errors["variance"][k] == pytest.approx(2 * sd * error, rel=1e-3)
        assert found.unit(label).converged and found.unit(label).log_likelihood == pytest.approx(height, abs=1e-8)


@pytest.fixture(scope="module")
def found():
    return ssm.maximize(model, DATA, fixed=FIXED, unit="id")


def test_each_series_has_its_own_least_squares_estimates_and_errors(found):
    assert_exact(found)
    assert found.converged and found.units["converged"].all() and list(found.units.index) == list(LENGTHS)
    assert found.log_likelihood == pytest.approx(sum(own[-1] for own in EXACT.values()))
    assert found.params["phi"] == PHI and found.summary().loc["persistence", "estimate"] == pytest.approx(PHI**2)
    block = found.covariance.loc[["effects[2, 0]", "effects[2, 1]"]]
    assert block[block.index].to_numpy() == pytest.approx(EXACT["c"][2], rel=1e-3)
    assert not block[["effects[1, 0]", "effects[3, 1]", "sd[0]"]].to_numpy().any()
    best = max(found.runs, key=lambda run: run.log_likelihood)
    assert best.trace["sd"][-1] == pytest.approx(found.params["sd"], rel=1e-3)
    assert "7 separate series, of which 7 converged" in repr(found)


def test_each_series_is_forecast_from_its_own_last_row(found):
    forecast = found.forecast(2, {"u": np.zeros(2)}, draws=50)
    for label, rows in DATA.groupby("id"):
        (design, y, shape), (effects, sd, *_) = regression(rows, 2), EXACT[label]
        gain = np.linalg.solve(shape[:-2, :-2], shape[:-2, -2:]).T
        assert forecast[label].mean["y"] == pytest.approx(effects[0] + gain @ (y - design[:-2] @ effects), abs=1e-4)
        variances = sd**2 * np.diag(shape[-2:, -2:] - gain @ shape[:-2, -2:])
        assert forecast[label].variance["y"] == pytest.approx(variances, rel=1e-4)
    alone = found.unit("b").forecast(2, {"u": np.zeros(2)}, draws=50)
    assert alone.mean["y"] == pytest.approx(forecast["b"].mean["y"])


def test_a_start_and_a_fixed_value_can_differ_between_series(found):
    again = ssm.maximize(model, DATA, start=found.params, fixed=FIXED, unit="id")
    assert_exact(again)
    assert len(again.runs) == 1 and again.runs[0].start["sd"] == pytest.approx(found.params["sd"])
    sds = np.linspace(0.5, 2, len(LENGTHS))
    held = ssm.maximize(model, DATA, fixed=FIXED | {"sd": sds}, unit="id")
    expected = [np.sqrt(own[2][1, 1]) * sd / own[1] for own, sd in zip(EXACT.values(), sds, strict=True)]
    assert held.standard_errors["effects"][:, 1] == pytest.approx(expected, rel=1e-3)


def test_two_runs_serve_each_of_very_many_series_and_the_second_stops_near_the_peak(found, monkeypatch):
    monkeypatch.setattr(first_runs, "_COSTLY", 0)
    many = ssm.maximize(model, DATA, fixed=FIXED, unit="id")
    assert_exact(many)
    for label in LENGTHS:
        first, second = many.unit(label).runs
        assert np.array_equal(second.params["effects"], first.params["effects"])
        assert 1e-6 < second.log_likelihoods[-1] - second.log_likelihoods[-2] < 2.5


def test_more_series_compile_nothing(found, monkeypatch):
    compiled = []
    monkeypatch.setattr(jax._src.compiler, "compile_or_get_cached", lambda *args, **_: compiled.append(args[1]))
    more = pd.concat([DATA, DATA.assign(id=DATA["id"] + "2", y=-DATA["y"])])
    doubled = ssm.maximize(model, more, fixed=FIXED, unit="id")
    assert not compiled and doubled.params["effects"][7:] == pytest.approx(-found.params["effects"], abs=1e-4)


def test_what_belongs_to_one_series_is_refused_for_all_and_the_reverse(found):
    with pytest.raises(ssm.MethodError, match=r"Use .unit\(label\).profile\('sd'\)"):
        found.profile("sd")
    with pytest.raises(ssm.DataError, match="no unit 'z'"):
        found.unit("z")
    with pytest.raises(ssm.DataError, match="These data are one series"):
        found.unit("a").unit("a")


def spoiled():
    """The first series is constant, one is empty, and the squares of one overflow."""
    data = DATA.copy()
    data.loc[data["id"] == "a", "y"] = 3.0
    data.loc[data["id"] == "c", "y"] = np.nan
    data.loc[data["id"] == "e", "y"] *= 1e200
    return data


def test_a_series_that_is_empty_or_only_fixes_its_diffuse_start_has_not_converged():
    @ssm.model
    def walk():
        sd = ssm.param("sd", dist.HalfNormal(1), per_unit=True)
        ssm.components.observing(ssm.components.Level(sd))(lambda level: ssm.observe("y", dist.Delta(level)))

    data = {"id": list("aaaabcc"), "y": [0.0, 3.0, 2.0, 4.0, 1.0, np.nan, np.nan]}
    with pytest.warns(ssm.InferenceWarning, match="empty or too few"):
        found = ssm.maximize(walk, data, unit="id")
    assert list(found.units["converged"]) == [True, False, False]
    assert found.params["sd"][0] == pytest.approx(np.sqrt(14 / 3))


@pytest.mark.slow
def test_bad_series_are_named_and_spoil_no_other():
    with pytest.warns(ssm.InferenceWarning, match="In unit '[ace]': "):
        found = ssm.maximize(model, spoiled(), fixed=FIXED, unit="id")
    assert_exact(found, "bdfg")
    assert not found.converged and list(found.units.query("warnings > 0").index) == ["a", "c", "e"]
    assert list(found.units.query("not converged").index) == ["a", "c", "e"]
    assert "unbounded" in found.unit("a").warnings[0] and "no standard error" in found.unit("c").warnings[0]
    assert np.isnan(found.params["sd"][4]) and np.isnan(found.summary().loc["sd[4]"]).all()
    assert np.isnan(found.runs[0].params["sd"][4]) and np.isfinite(found.covariance.loc["sd[1]", "sd[1]"])
    with pytest.raises(ssm.DataError, match="In unit 'e': There is no estimate"):
        found.unit("e")
    future = pd.DataFrame({"id": list("bde"), "u": 0.0})
    with pytest.warns(ssm.InferenceWarning, match="leaves out the series that could not be fitted: 'e'"):
        assert list(found.forecast(1, future, draws=10)) == ["b", "d"]
    with pytest.raises(ssm.DataError, match="No series could be fitted. In unit 'e'"):
        ssm.maximize(model, spoiled().query("id == 'e'"), fixed=FIXED, unit="id")


@pytest.mark.slow
def test_the_form_for_accelerators_gives_the_same_maxima_and_lowers_for_cuda(monkeypatch):
    for module in (batch, maxima):
        monkeypatch.setattr(module, "on_cpu", lambda: False)
    assert_exact(ssm.maximize(model, DATA, fixed=FIXED, unit="id"))
    with precision("float32"):
        members = Problem.of(model, DATA, None, "id").members.values()
        stacked = batch.Likelihoods([member.target({}, filters.Kalman()) for member in members], 7).stacked
        traced = batch.vectorised.trace(stacked, np.arange(7), np.zeros((7, 4), np.float32))
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_series_that_share_a_parameter_are_maximised_together_and_can_be_forecast():
    joint = ssm.maximize(model, DATA.query("id < 'c'"), unit="id")
    assert joint.converged and joint.log_likelihood > EXACT["a"][-1] + EXACT["b"][-1]
    assert list(joint.forecast(1, {"u": [0.0]}, draws=10)) == ["a", "b"]
    with pytest.raises(ssm.MethodError, match="share a free parameter"):
        joint.unit("a")


@pytest.mark.slow
def test_separate_series_with_particles():
    method = estimators.Newton(filters.Bootstrap(2000))
    found = ssm.maximize(model, DATA.query("id in ('a', 'd')"), method, fixed=FIXED, unit="id")
    for label in "ad":
        own, (effects, _, covariance, _, height) = found.unit(label), EXACT[label]
        assert (np.abs(own.params["effects"] - effects) < 0.8 * np.sqrt(np.diag(covariance))).all()
        assert abs(own.log_likelihood - height) < 0.3 + 4 * own.log_likelihood_error


def posterior_of(rows, sd):
    """The mean and variances of the effects given the sd, and the log evidence."""
    design, y, shape = regression(rows)
    total = sd**2 * shape + 9 * design @ design.T
    gain = 9 * np.linalg.solve(total, design).T
    return gain @ y, np.diag(9 * np.eye(2) - 9 * gain @ design), stats.multivariate_normal(cov=total).logpdf(y)


SDS = np.array([0.5, 0.8, 1.1, 1.4])
HELD = FIXED | {"sd": SDS}


def assert_posterior(posterior, data, labels):
    table = posterior.summary()
    for label in labels:
        mean, variance, _ = posterior_of(data.query("id == @label"), SDS["abcd".index(label)])
        own = table.loc[[f"effects[{label}, {k}]" for k in range(2)]]
        assert (np.abs(own["mean"] - mean) < 4 * own["mcse_mean"]).all() and (own["ess_tail"] > 400).all()
        assert (np.abs(own["sd"] / np.sqrt(variance) - 1) < 4 / np.sqrt(2 * own["ess_tail"])).all()


@pytest.mark.slow
def test_each_series_is_sampled_alone_and_can_be_saved_and_updated(tmp_path):
    data = DATA.query("id < 'e'").copy()
    data.loc[data["id"] == "c", "y"] *= 1e200
    with pytest.warns(ssm.InferenceWarning, match="In unit 'c': There are no draws"):
        posterior = ssm.fit(model, data.query("t < 10"), fixed=HELD, unit="id")
    assert_posterior(posterior, data.query("t < 10"), "abd")
    posterior.save(tmp_path / "fit.nc")
    loaded = ssm.load(tmp_path / "fit.nc", model)
    assert loaded.warnings == posterior.warnings and not loaded.unit("a").warnings
    assert loaded.unit("b").tuning["step"] == posterior.tuning["by_unit"][1]["step"]
    assert np.isnan(loaded.draws["effects"][:, :, 2]).all() and "no draws" in repr(loaded)
    with pytest.warns(ssm.InferenceWarning, match="could not be fitted: 'c'"):
        assert list(loaded.forecast(1, {"u": [0.0]}, draws=10)) == list("abd")
    with pytest.warns(ssm.InferenceWarning, match="In unit 'c': There are no draws"):
        assert_posterior(loaded.update(data.query("t >= 10")), data, "abd")


@pytest.mark.slow
def test_the_evidence_of_separate_series_is_the_product_of_theirs():
    data = DATA.query("id < 'e'")
    posterior = ssm.fit(model, data, samplers.SMC(), fixed=HELD, unit="id")
    exact = sum(posterior_of(rows, sd)[2] for (_, rows), sd in zip(data.groupby("id"), SDS, strict=True))
    assert abs(posterior.log_evidence - exact) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_a_checkpoint_resumes_also_if_its_run_sampled_the_series_together(tmp_path, monkeypatch, joint):
    def fit():
        return ssm.fit(model, DATA.query("id < 'e'"), draws=300, fixed=HELD, unit="id", checkpoint=tmp_path / "run")

    with monkeypatch.context() as patch:
        if joint:
            patch.setattr(schemes._Marginal, "separate", property(lambda _: False, lambda *_: None), raising=False)
        first = fit()
    monkeypatch.setattr("ssmppl._src.parameters.samplers.rounds.Chains._advance", None)
    assert ("by_unit" in first.tuning) != joint and np.array_equal(fit().draws["effects"], first.draws["effects"])
