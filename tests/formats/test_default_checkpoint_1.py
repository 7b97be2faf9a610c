"""Release 0.1.0 wrote this checkpoint of `fitted`, halfway through its draws. It is never made again."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist

PATH = Path(__file__).parent / "default_checkpoint_1.npz"
Y = np.array([0.3, -1.4, 2.2, 2.9, -1.1, 0.2, -2.5, 0.8, 3.1, -0.4])


@ssm.model
def spread():
    mu = ssm.param("mu", dist.Normal(0, 1))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(mu, 0.5)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(mu, 0.5)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(0, jnp.exp(x / 2))))


def fitted(checkpoint):
    return ssm.fit(spread, {"y": Y}, chains=1, draws=600, checkpoint=checkpoint)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The checkpoint .* comes from other library versions")
def test_it_goes_on(tmp_path):
    from tests.support.checks import assert_posterior

    draws = fitted(shutil.copy(PATH, tmp_path)).draws["mu"]
    with np.load(PATH) as archive:
        done, saved = int(archive["sampling.0"]), archive["sampling.8"][..., 0]
    assert 0 < done < 600
    np.testing.assert_array_equal(draws[:, :done], saved[:, :done])

    mu, (nodes, weights) = np.linspace(-4, 5, 400), np.polynomial.hermite_e.hermegauss(30)
    by_row = stats.norm.pdf(Y[:, None, None], 0, np.exp((mu[:, None] + 0.5 * nodes) / 2)) @ weights
    density = by_row.prod(0) * stats.norm.pdf(mu)
    mean = np.average(mu, weights=density)
    assert_posterior(draws, mean, np.average((mu - mean) ** 2, weights=density) ** 0.5)
