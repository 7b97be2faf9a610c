import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, estimators, filters

SLOW = pytest.mark.slow
GENERATOR = np.random.default_rng(0)
Y = np.where(GENERATOR.uniform(size=200) < 0.3, -2.0, 3.0) + GENERATOR.normal(size=200)


def warnings_of(*arguments, **options):
    with pytest.warns(ssm.InferenceWarning):
        found = ssm.maximize(*arguments, **options)
    return " ".join(found.warnings)


def test_a_swap_of_labels_is_named():
    @ssm.model
    def mixture():
        fraction, means = ssm.param("share", dist.Beta(2, 2)), ssm.param("means", dist.Normal(0, 3).expand([2]))
        weights = dist.Categorical(jnp.stack([fraction, 1 - fraction]))
        ssm.observation(lambda: ssm.observe("y", dist.MixtureSameFamily(weights, dist.Normal(means, 1.0))))

    text = warnings_of(mixture, {"y": Y}, start=[{"share": 0.5, "means": means} for means in ([-1, 1], [1, -1])])
    assert "the labels of 'share' and 'means' swapped" in text and "too small" not in text


@ssm.model
def parabola():
    root, tilt = ssm.param("root", dist.Normal(0, 2)), ssm.param("tilt", dist.Normal(0, 1))
    center = ssm.param("center", dist.Normal(0, 1))
    ssm.observation(lambda: ssm.observe("y", dist.Normal(jnp.stack([(root - center) ** 2, tilt * root]), 0.1)))


@pytest.mark.parametrize(
    ("tilt", "center", "words"),
    [(0.0, 0.0, "the signs of 'root' swapped"), (0.0, 0.7, "exactly the same"), (0.04, 0.0, "a separate peak")],
)
def test_two_peaks_are_told_apart_by_their_cause(tilt, center, words):
    starts = [{"root": 3.0}, {"root": -3.0}]
    text = warnings_of(parabola, {"y": [[4.0, 0.08]]}, start=starts, fixed={"tilt": tilt, "center": center})
    assert words in text and "too small" not in text


@ssm.model
def product():
    first, second = ssm.param("first", dist.LogNormal(0, 1)), ssm.param("second", dist.Normal(1, 1))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(0.5 * x, 1)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(first * second + x, 2)))


@SLOW
@pytest.mark.parametrize("method", [None, estimators.Newton(filters.Bootstrap(256))], ids=["exact", "particles"])
def test_a_curved_ridge_is_reported(method):
    starts = [{"first": 0.4, "second": 4.0}, {"first": 4.0, "second": 0.4}]
    text = warnings_of(product, {"y": Y[:50]}, method, starts)
    assert "ridge" in text and "swapped" not in text
