import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, rare
from ssmppl.models.extremes import gambler, gaussian_walk

CRUDE, OFFSET = rare.Crude(2000), [0.0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"score": "y"}, "score asks for 'y'"),
        ({"score": 3.0}, "must be a name or a function"),
        ({"score": lambda x: x + 1}, "takes one dict"),
        ({"score": lambda values: max(values["x"], 0)}, "runs on JAX values"),
        ({"score": lambda values: jnp.ones(2)}, r"one number, not shape \(2,\)"),
        ({"threshold": np.nan}, "one finite number"),
        ({"steps": None}, "steps="),
        ({"runs": 1}, "runs must be"),
        ({"when": "always"}, "when must be"),
        ({"until": lambda values: values["x"]}, "True or False"),
        ({"method": rare.AdaptiveSplitting()}, 'when="ever".*These do: rare.Sampler'),
        ({"method": rare.Splitting(levels=[1, 9]), "when": "ever"}, "above the threshold"),
        ({"method": rare.Sampler(), "steps": None, "until": lambda values: values["x"] < 0}, "fixed length"),
        ({"method": "splitting"}, "method must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ssm.MethodError, match=message):
        ssm.rare_event(gaussian_walk, **{"score": "x", "threshold": 5, "steps": 3, "method": CRUDE} | changes)


def test_bad_settings_are_refused():
    for kind, settings in [
        (rare.Splitting, {"levels": [2, 1]}),
        (rare.Splitting, {"levels": 5}),
        (rare.Sampler, {"stages": 5}),
        (rare.Sampler, {"kernel": rare.Refresh()}),
        (rare.AdaptiveSplitting, {"keep": 1}),
        (rare.Interacting, {"tilt": -1}),
    ]:
        with pytest.raises(ssm.MethodError):
            kind(**settings)


def test_seeds_repeat_and_an_event_that_is_never_reached_is_reported():
    first, again, other = (ssm.rare_event(gaussian_walk, "x", 1, 3, method=CRUDE, seed=seed) for seed in (0, 0, 1))
    assert first.probability == again.probability != other.probability and "±" in repr(first)
    assert first.standard_error == pytest.approx(np.std(np.exp(first.log_estimates), ddof=1) / np.sqrt(10))
    with pytest.warns(ssm.InferenceWarning, match="No path reached"):
        result = ssm.rare_event(gaussian_walk, "x", 50, 3, method=CRUDE)
    assert result.probability == 0 and result.interval() == (0, 1) and "warning" in repr(result)


def test_a_score_follows_the_outside_values_that_it_uses():
    def score(values):
        return values["x"] + OFFSET[0]

    assert ssm.rare_event(gaussian_walk, score, 0, 1, method=CRUDE).probability == pytest.approx(0.5, abs=0.02)
    OFFSET[0] = 20.0
    assert ssm.rare_event(gaussian_walk, score, 0, 1, method=CRUDE).probability == pytest.approx(1)


def test_paths_that_go_wrong_are_reported():
    @ssm.model
    def shaky():
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
        ssm.transition(lambda x: ssm.sample("next", dist.Normal(0, x)))

    with pytest.warns(ssm.InferenceWarning, match="arguments of 'next'"):
        assert ssm.rare_event(shaky, "x", 0, 2, method=CRUDE).probability == pytest.approx(0.25, abs=0.02)


def test_a_model_that_observes_nothing_can_be_simulated_but_not_filtered():
    assert ssm.simulate(gaussian_walk, 4)["x"].shape == (4,)
    with pytest.raises(ssm.ModelError, match="no observation block"):
        ssm.filter(gaussian_walk, {"y": np.zeros(4)})


@pytest.mark.slow
def test_a_path_that_never_ends_is_reported():
    with pytest.warns(ssm.InferenceWarning) as caught:
        ssm.rare_event(
            gambler, lambda v: -v["x"], 5, params={"up": 1.0}, until=lambda v: v["x"] < 0, method=rare.Crude(2)
        )
    assert "neither stopped nor reached" in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rare.Sampler(100), rare.CrossEntropy(100), rare.AdaptiveSplitting(100)], ids=str)
def test_an_impossible_event_ends_with_a_warning(method):
    with pytest.warns(ssm.InferenceWarning) as caught:
        result = ssm.rare_event(gambler, "x", 9, 5, {"up": 0.5}, method, when="ever", runs=2)
    assert result.probability == 0 and "No path reached" in str(caught[-1].message)
