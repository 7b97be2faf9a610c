"""Arguments and values at the edges of their ranges."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.language.families.positive import Gamma
from ssmppl._src.language.graph.cache import graph_of
from ssmppl.families import describe
from tests.support.models import built


def test_a_gamma_density_has_a_finite_gradient_at_zero():
    slopes = jax.jit(jax.grad(lambda *args: Gamma().log_density(args[:2], args[2]), (0, 1, 2)))(1.0, 2.0, 0.0)
    assert np.isfinite(slopes).all()


def test_infinite_arguments_are_not_valid():
    family, args = describe(dist.MultivariateStudentT(np.inf, jnp.zeros(2), jnp.eye(2)))
    assert not family.valid(args)
    with pytest.raises(ValueError, match="finite"):
        dist.Arrivals(1.0, np.inf, 4)


def test_numpy_integers_are_whole_numbers():
    assert dist.Diffuse(np.int64(2)).shape() == (2,) and dist.Diffuse().shape() == ()
    assert ssm.Jumps("j", dist.Normal(0, 1), rate=1.0, capacity=np.int64(3)).capacity == 3
    assert graph_of(built(substeps=np.int64(2)), {"y": ()}).substeps == 2
