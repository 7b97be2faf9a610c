"""`ssm.smooth` with the smoothers that run a particle filter once, and its refusals and warnings."""

import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, filters, samplers, smoothers
from tests.states.smoothers import cases
from tests.support import grid, linear, models
from tests.support.checks import assert_mean
from tests.support.models import built

slow = pytest.mark.slow


def assert_moments(case, method, seeds=24, **options):
    runs = [ssm.smooth(case.model, case.data, case.params, method, seed=seed, **options) for seed in range(seeds)]
    for name, mean in case.mean.items():
        defined, variance = ~np.isnan(mean), case.variance[name]
        assert_mean([((run.mean[name] - mean) / np.sqrt(variance))[defined] for run in runs], 0.0, 4.5, resolves=0.1)
        assert_mean([(run.variance[name] / variance)[defined] for run in runs], 1.0, 4.5, resolves=0.15)
    return runs[0]


@pytest.mark.parametrize(
    ("case", "method", "kind"),
    [
        (lambda: cases.pair("singular"), filters.Bootstrap(), smoothers.Ancestry),
        pytest.param(cases.volatility, None, smoothers.Backward, marks=slow),
        pytest.param(cases.switching, filters.RaoBlackwell(), smoothers.Backward, marks=slow),
        pytest.param(cases.switching, smoothers.Ancestry(filters.RaoBlackwell()), smoothers.Ancestry, marks=slow),
        pytest.param(cases.vector, smoothers.Backward(filters.Bootstrap(), steps=None), smoothers.Backward, marks=slow),
    ],
)
def test_moments_match_the_exact_ones(case, method, kind):
    assert isinstance(assert_moments(case(), method, seeds=48).method, kind)


@slow
@pytest.mark.parametrize("method", [filters.RaoBlackwell(), smoothers.ParticleGibbs(), filters.Bootstrap()])
def test_float32(method):
    assert assert_moments(cases.switching(), method, dtype="float32").mean["x"].dtype == np.float32


@pytest.mark.slow
def test_fixed_lag_conditions_on_that_many_later_rows():
    case = cases.vector()
    found = [linear.exact(case.params, case.data, upto=t + 2) for t in range(9)]
    mean = np.array([answer[1][t] for t, answer in enumerate(found)])
    variance = np.array([np.diag(answer[2]).reshape(-1, 2)[t] for t, answer in enumerate(found)])
    method = smoothers.FixedLag(filters.Bootstrap(4096), lag=2)
    assert assert_moments(case._replace(mean={"x": mean}, variance={"x": variance}), method).paths == {}


@pytest.mark.slow
def test_backward_sampling_stays_diverse_where_ancestry_collapses():
    params = {"mu": -0.3, "phi": 0.8, "sigma": 0.7}
    y = np.resize(cases.Y, 600)
    points, _, _, probabilities = grid.volatility(y, **params)
    result = ssm.smooth(models.volatility, {"y": y}, params, filters.Bootstrap(200), paths=7)
    errors = (result.mean["x"] - probabilities @ points) / np.sqrt(
        probabilities @ points**2 - (probabilities @ points) ** 2
    )
    assert np.sqrt(np.mean(errors**2)) < 1.5 / np.sqrt(np.median(result.diversity)) < 0.2
    assert result.paths["x"].shape == (7, 600) and len(result.index) == 600 and "7 paths" in repr(result)
    with pytest.warns(ssm.InferenceWarning, match="ancestry has collapsed"):
        ssm.smooth(models.volatility, {"y": y}, params, smoothers.Ancestry(filters.Bootstrap(200)))


@slow
def test_a_point_mass_is_not_weighed_against_a_density():
    """A state that does not move when the last one was negative can only have itself as a parent."""
    model = built(transition=lambda x: ssm.sample("x", dist.Normal(x, jnp.where(x < 0, 0.0, 1.0))))
    runs = [
        ssm.smooth(model, {"y": cases.Y}, {}, kind(filters.Bootstrap()), seed=seed).mean["x"]
        for seed in range(30)
        for kind in (smoothers.Backward, smoothers.Ancestry)
    ]
    assert_mean(np.array(runs[::2]) - runs[1::2], 0.0, resolves=0.04)


@slow
@pytest.mark.parametrize(
    "method",
    [
        filters.Bootstrap(),
        filters.RaoBlackwell(),
        smoothers.Ancestry(filters.RaoBlackwell()),
        smoothers.FixedLag(),
        smoothers.PIMH(filters.Bootstrap(64)),
        smoothers.ParticleGibbs(),
    ],
)
def test_one_row(method):
    result = ssm.smooth(built(), {"y": np.array([1.0])}, {}, method)
    assert result.mean["x"] == pytest.approx([0.5], abs=4 * np.sqrt(0.5 / 400))


@pytest.mark.slow
def test_impossible_data_give_a_warning_and_no_numbers():
    model = built(observation=lambda x: ssm.observe("y", dist.Uniform(x - 1, x + 1)))
    with pytest.warns(ssm.InferenceWarning) as caught:
        result = ssm.smooth(model, {"y": np.array([0.0, 50.0])}, {}, filters.Bootstrap())
    assert "likelihood is zero at row 1" in str(caught[0].message) and "No path" in str(caught[1].message)
    assert result.log_likelihood == -np.inf and np.isnan(result.mean["x"]).all() and np.isnan(result.paths["x"]).all()


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (smoothers.Backward(filters.Bootstrap()), r"no density: p is computed .* smoothers\.Ancestry\(\)"),
        (smoothers.PIMH(filters.Kalman()), "needs a particle filter"),
        (smoothers.Recursive(filters.Bootstrap()), "no backward recursion"),
        (smoothers.ParticleGibbs(filters.Twisted()), "conditional SMC runs"),
        (smoothers.Backward("bootstrap"), "Expected a filter"),
        (samplers.PMMH(), "must be a filter"),
    ],
)
def test_refusals(method, message):
    case = cases.pair("singular")
    with pytest.raises(ssm.MethodError, match=message):
        ssm.smooth(case.model, case.data, case.params, method)


@pytest.mark.parametrize(
    "make",
    [
        lambda: smoothers.FixedLag(lag=-1),
        lambda: smoothers.Backward(steps=0),
        lambda: smoothers.PIMH(iterations=0),
        lambda: smoothers.ParticleGibbs(particles=1),
        lambda: ssm.smooth(built(), {"y": cases.Y}, paths=1.5),
    ],
)
def test_settings_out_of_range(make):
    with pytest.raises(ssm.MethodError, match="whole number"):
        make()


@pytest.mark.slow
def test_a_panel_is_smoothed_one_series_at_a_time():
    data = {"y": np.array([3.0, 1.0, -2.0]), "who": np.array(["a", "b", "b"])}
    result = ssm.smooth(built(), data, unit="who", paths=0)
    np.testing.assert_allclose(result["a"].mean["x"], [1.5])
    np.testing.assert_allclose(result["b"].mean["x"], [0.0, -1.0], atol=1e-12)
    np.testing.assert_allclose(result.to_frame()["sd"] ** 2, [0.5, 0.4, 0.6])


@slow
def test_a_filter_with_its_own_backward_recursion():
    def regime(probabilities):
        return ssm.sample("x", dist.Categorical(probabilities))

    model = built(lambda: regime(jnp.array([0.4, 0.6])), lambda x: regime(jnp.asarray(cases.SWITCH)[x]))
    likelihoods = np.nan_to_num(np.exp(-0.5 * (cases.Y[:, None] - [0, 1]) ** 2), nan=1.0)
    exact = grid.forward_backward(np.array([0.4, 0.6]), cases.SWITCH, likelihoods)[2][:, 1]
    result = ssm.smooth(model, {"y": cases.Y}, paths=4000)
    np.testing.assert_allclose(result.mean["x"], exact)
    assert_mean(result.paths["x"], exact, resolves=0.04)


def test_a_request_too_large_for_memory_is_refused():
    with pytest.raises(ssm.MethodError, match="Lower paths"):
        ssm.smooth(built(), {"y": cases.Y}, paths=10**13)
