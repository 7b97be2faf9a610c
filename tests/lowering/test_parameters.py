import jax
import numpy as np

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.lowering.parameters import Parameters


@ssm.model
def signed_scale():
    scale = ssm.param("scale", dist.Normal(0, 1))
    level = ssm.param("level", dist.Normal(0, scale))
    ssm.observation(lambda: ssm.observe("y", dist.Normal(level, 1)))


def test_a_prior_with_invalid_arguments_has_no_density_on_either_scale(x64):
    parameters = Parameters(graph_of(signed_scale, {"y": ()}), {"level": np.array(0.5)})

    def one(lane):
        position, log_weight = parameters.draw_position(stream.at(lane))
        params, unconstrained = parameters.constrain(position)
        return params["scale"], log_weight, parameters.natural_log_prior(params), unconstrained

    stream = stream_of(0)
    scales, log_weights, natural, unconstrained = jax.jit(jax.vmap(one))(np.arange(16))
    assert 0 < np.sum(scales < 0) < 16
    np.testing.assert_array_equal(log_weights == -np.inf, scales < 0)
    np.testing.assert_allclose(natural, unconstrained)
