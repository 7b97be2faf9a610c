import jax.numpy as jnp
import pytest
from jax import lax

import ssmppl as ssm
from ssmppl import dist
from ssmppl.analyses.gradients import gradient_obstacle
from ssmppl.graph.cache import graph_of


@pytest.mark.parametrize(
    ("function", "jumps"),
    [(jnp.argsort, True), (lambda x: lax.top_k(x, 1)[1], True), (jnp.sort, False)],
)
def test_a_rank_that_moves_with_a_parameter_is_an_obstacle_to_the_score(function, jumps):
    @ssm.model
    def model():
        shift = ssm.param("shift", dist.Normal(jnp.zeros(2), 1))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(jnp.zeros(2), 1)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, 1)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(function(x + shift)[0], 1)))

    assert ("jumps at a point" in str(gradient_obstacle(graph_of(model, {"y": ()}), ("shift",)))) == jumps
