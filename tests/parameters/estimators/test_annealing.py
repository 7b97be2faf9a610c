import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import ssmppl as ssm
from ssmppl import dist, estimators, filters, smc
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.parameters.estimators.conditionals import Completed
from ssmppl._src.parameters.estimators.replicated import Renew, Replicated
from ssmppl._src.plan.problem import Problem
from ssmppl.models import multimodal
from tests.support.checks import assert_mean, assert_unbiased

slow = pytest.mark.slow
PEAKS = {"y": np.array([-20.0, 1, np.nan, 2, 3])}
PEAK = minimize_scalar(
    lambda at: -np.nansum(stats.t.logpdf(PEAKS["y"], 0.05, at)), bounds=(1.8, 2.2), options={"xatol": 1e-9}
).x
Y = np.array([1.3, np.nan, 2.9, 0.4, 2.2])


@ssm.model
def level():
    mean = ssm.param("mean", dist.Normal(-1, 1))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(mean, 0.7)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(mean + 0.5 * (x - mean), 0.7)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 0.8)))


def likelihood_of_level():
    """It is Gaussian in the mean: its centre, its precision and the log of its maximum."""
    loadings, seen = 0.7 * np.tril(0.5 ** np.subtract.outer(np.arange(5.0), np.arange(5.0))), ~np.isnan(Y)
    covariance = (loadings @ loadings.T + 0.64 * np.eye(5))[seen][:, seen]
    weights = np.linalg.solve(covariance, np.ones(4))
    centre = weights @ Y[seen] / weights.sum()
    return centre, weights.sum(), stats.multivariate_normal.logpdf(Y[seen] - centre, cov=covariance)


def target_of(model, data, method, penalised, fixed=None):
    problem = Problem.of(model, data, None)
    return dataclasses.replace(problem.target(problem.checked(fixed, "fixed", False), method), penalised=penalised)


@pytest.mark.parametrize("penalised", [True, pytest.param(False, marks=slow)])
@pytest.mark.slow
def test_noisy_replicates_give_the_exact_power_of_the_likelihood(x64, penalised):
    """With 6 particles the filter is so noisy that one estimate raised to the power would be far off."""
    (centre, precision, log_maximum), prior = likelihood_of_level(), 3 if penalised else 1
    sequence = Replicated(target_of(level, {"y": Y}, filters.Bootstrap(6), penalised), None, None, 3, stream_of(9))
    settings = smc.Settings(200, kernel=smc.Cycle([smc.Metropolis(smc.Gaussian(0.0, 1.0)), Renew()]), steps=2)
    runs = [smc.run(sequence, smc.Levels(np.arange(25) / 8), settings, seed=seed) for seed in range(30)]
    grid = np.linspace(-6, 6, 2001)
    density = np.exp(prior * stats.norm.logpdf(grid, -1) + 3 * (log_maximum - precision * (grid - centre) ** 2 / 2))
    moments = [run.mean(run.values["position"] ** np.array([1, 2])) for run in runs]
    assert_mean(moments, np.average([grid, grid**2], 1, density), resolves=0.1)
    assert_unbiased([run.log_evidence for run in runs], np.log(np.trapezoid(density, grid)), resolves=0.4)


@pytest.mark.parametrize("conditionals", [None, pytest.param(multimodal.student_t_conditionals, marks=slow)])
def test_the_highest_of_several_peaks_is_found_from_a_start_at_another(conditionals):
    method = estimators.Annealed(conditionals=conditionals)
    # The neighbouring peaks are nearly as high, which no standard error can say.
    with pytest.warns(ssm.InferenceWarning, match="'location' may mislead"):
        result = ssm.maximize(multimodal.student_t, PEAKS, method, start={"location": -20.0})
    assert result.converged and result.params["location"] == pytest.approx(PEAK, abs=1e-4)
    assert result.runs[0].trace["location"][-1] == pytest.approx(PEAK, abs=0.01), "before any polish"


@slow
@pytest.mark.parametrize("conditionals", [None, multimodal.student_t_conditionals])
def test_the_last_draw_of_one_chain_has_the_law_of_its_level(conditionals):
    grid = np.linspace(-50, 50, 200_001)
    log_density = 8 * np.nansum(stats.t.logpdf(np.array([1.9, 2.0, 2.3])[:, None], 0.05, grid), 0)
    method = estimators.SAME(power=8, iterations=400, conditionals=conditionals, polish=False)
    result = ssm.maximize(multimodal.student_t, {"y": [1.9, 2.0, 2.3]}, method, start=[{"location": 2.5}] * 200)
    draws = np.array([run.params["location"] for run in result.runs])
    exact = np.average([grid, (grid - 2) ** 2], 1, np.exp(log_density - log_density.max()))
    assert_mean(np.c_[draws, (draws - 2) ** 2], exact, resolves=0.03)


@slow
def test_mixture_conditionals_keep_a_fractional_target(x64):
    """Their moments must be those that Metropolis steps find from the target's density alone."""
    data, conditionals = {"y": [0.3, 0.5, np.nan, 1.4, 1.7, 1.6]}, multimodal.gaussian_mixture_conditionals
    sequence = Completed(
        target_of(multimodal.gaussian_mixture(2), data, filters.Static(), True), None, None, 3, conditionals
    )

    def moments(kernel, steps, seed):
        run = smc.run(
            sequence,
            smc.Levels(np.linspace(0, 1, 25) ** 2 * 2.5),
            smc.Settings(500, kernel=kernel, steps=steps),
            seed=seed,
        )
        position = run.values["position"]
        return run.mean(
            np.c_[abs(position[:, 0]), position[:, 1:3].sum(1), position[:, 3:].sum(1), (position[:, 3:] ** 2).sum(1)]
        )

    gibbs, metropolis = (
        [moments(*own, seed) for seed in range(12)] for own in ((conditionals, 1), (smc.Metropolis(smc.Gaussian()), 12))
    )
    assert_mean(np.subtract(gibbs, metropolis), 0.0, resolves=0.15)


@slow
@pytest.mark.parametrize("prior", [False, True])
@pytest.mark.parametrize("kind", [estimators.Annealed, estimators.SAME])
def test_with_a_particle_filter_the_estimate_is_the_kalman_filters(kind, prior):
    centre, precision, _ = likelihood_of_level()
    exact = (centre * precision - prior) / (precision + prior)
    result = ssm.maximize(level, {"y": Y}, kind(filters.Bootstrap(64), power=20), prior=prior, starts=8)
    # For the likelihood alone, the prior keeps the weight of one replicate.
    limit = exact if prior else (20 * centre * precision - 1) / (20 * precision + 1)
    assert_mean([run.params["mean"] for run in result.runs], limit, resolves=0.3)
    assert abs(result.params["mean"] - exact) < 0.25 and result.converged


def test_the_mode_of_the_posterior_is_on_the_natural_scale():
    @ssm.model
    def counts():
        rate = ssm.param("rate", dist.Gamma(3, 2))
        ssm.observation(lambda: ssm.observe("y", dist.Poisson(rate)))

    result = ssm.maximize(counts, {"y": [4, 1, 2]}, prior=True, start={"rate": 1.0})
    assert result.params["rate"] == pytest.approx(9 / 5, rel=1e-6)
    assert result.standard_errors["rate"] == pytest.approx(3 / 5, rel=1e-4)
    assert result.log_likelihood == pytest.approx(stats.poisson.logpmf([4, 1, 2], 1.8).sum(), abs=1e-5)
    assert result.log_posterior - result.log_likelihood == pytest.approx(
        stats.gamma.logpdf(1.8, 3, scale=0.5), abs=1e-5
    )
    assert result.runs[0].log_posterior == pytest.approx(result.log_posterior) and "mode of the posterior" in repr(
        result
    )


def test_what_does_not_fit_is_refused():
    for settings in (
        {"power": 0},
        {"levels": [0.2, 0.5]},
        {"levels": [2, 1]},
        {"estimate": "median"},
        {"conditionals": 1},
    ):
        with pytest.raises(ssm.MethodError):
            estimators.Annealed(**settings)
    with pytest.raises(ssm.MethodError, match="Leave out iterations"):
        estimators.SAME(levels=[1, 2], iterations=50)
    for method in (estimators.IF2(), estimators.EM()):
        with pytest.raises(ssm.MethodError, match="takes no prior"):
            ssm.maximize(level, {"y": Y}, method, prior=True)
    with pytest.raises(ssm.MethodError, match="exact likelihood"):
        ssm.maximize(
            level, {"y": Y}, estimators.SAME(filters.Bootstrap(), conditionals=multimodal.student_t_conditionals)
        )


@slow
@pytest.mark.parametrize(
    ("drawn", "message"), [({"place": 0.0}, "dict of the free parameters"), ({"location": jnp.nan}, "NaN")]
)
def test_faulty_conditionals_are_named(drawn, message):
    method = estimators.Annealed(conditionals=estimators.Conditionals(lambda *_: 0.0, lambda *_: drawn))
    with pytest.raises(ssm.MethodError, match=message):
        ssm.maximize(multimodal.student_t, PEAKS, method, start={"location": 0.0})
