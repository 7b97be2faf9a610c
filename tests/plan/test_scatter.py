import numpy as np

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.plan.scatter import scattered


def test_points_find_each_priors_scale_even_with_no_moments(x64):
    priors = [dist.Normal(1000, 5), dist.Gamma(400, 1e-4), dist.HalfCauchy(1e5), dist.InverseGamma(1.0, 1.0)]

    @ssm.model
    def model():
        total = sum(ssm.param(f"p{i}", prior) for i, prior in enumerate(priors))
        ssm.observation(lambda: ssm.observe("y", dist.Normal(total, 1)))

    points = np.asarray(scattered(Parameters(graph_of(model, {"y": ()}), {}), stream_of(0), 128))
    assert np.isfinite(points).all() and (points.std(0) > 0).all()
    np.testing.assert_allclose(np.median(points, 0), [1000, np.log(4e6), np.log(1e5), 0], atol=2)


def test_points_on_a_simplex_are_spread_about_as_a_concentrated_prior_is(x64):
    @ssm.model
    def model():
        shares = ssm.param("shares", dist.Dirichlet(np.full(7, 10.0)).expand([2]))
        ssm.observation(lambda: ssm.observe("y", dist.Normal(shares[0, 0], 1)))

    points = scattered(Parameters(graph_of(model, {"y": ()}), {}), stream_of(0), 128)
    # The logits of the broken stick have standard deviations from 0.35 to 0.46.
    assert (np.abs(points.mean(0)) < 0.2).all() and (np.abs(np.log(points.std(0) / 0.4)) < 0.4).all()
