"""Three linked objects, against Gaussian solves whose forces and Jacobians are written out by hand."""

import itertools

import jax
import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal

import ssmppl as ssm
from ssmppl import dist, gibbs, gp, samplers
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.parameters.gibbs.starts import first_current
from ssmppl.models.network import (
    KNOWN_PATH,
    Links,
    _regression,
    forces,
    known_network,
    network,
    pairs,
    ranges,
    rough_path,
)
from tests.support.checks import assert_posterior

slow = pytest.mark.slow
H, START, FIXED = (
    0.2,
    np.array([[-1.0, 0.0], [0.0, 0.4], [1.2, 0.0]]),
    {"diffusion_variance": 0.3, "noise_variance": 0.01},
)
NOISE = FIXED["diffusion_variance"] * np.kron([[H**3 / 3, H**2 / 2], [H**2 / 2, H]], np.eye(6))
EDGES = np.linspace(0, 1, 11)


def simulated(pull, rows):
    return ssm.simulate(known_network(pull, START), rows, FIXED, time=H * np.arange(rows), seed=1)


@pytest.fixture(scope="module")
def links():
    """The data, and the map from the pulls at the edges to what the forces add to each step."""
    data = simulated(lambda distance: np.array([1.0, 0.0, 0.4]) * (distance - 1), 12)
    spans, design = ranges(data["x"]), np.zeros((11, 2, 3, 2, 3, len(EDGES)))
    for t, (k, (i, j)) in itertools.product(range(11), enumerate(pairs(3))):
        gap, closing = (data[name][t, j] - data[name][t, i] for name in ("x", "v"))
        distance, width = np.linalg.norm(gap), spans[1, k] - spans[0, k]
        unit, place = gap / distance, (distance - spans[0, k]) / width
        value, further = (np.array([np.interp(u, EDGES, own) for own in np.eye(11)]) for u in (place, place + 1e-7))
        along, slope = unit * (unit @ closing), (further - value) / (1e-7 * width)
        force, change = np.outer(unit, value), np.outer((closing - along) / distance, value) + np.outer(along, slope)
        design[t, :, i, :, k] = H**2 / 2 * force, H * force + H**2 / 2 * change
        design[t, :, j, :, k] = -design[t, :, i, :, k]
    pushes = np.stack([np.diff(data["x"], axis=0) - H * data["v"][:-1], np.diff(data["v"], axis=0)], 1)
    return data, network(START, spans, gp.Bins(EDGES)), design.reshape(132, 33), pushes.ravel()


def given_links(links, present):
    """log p(path), and the mean and variance of the pulls at the edges."""
    design, pushes = links[2] * np.repeat(present, 11), links[3]
    prior = np.kron(np.eye(3), np.exp(-(((EDGES[:, None] - EDGES) / 0.2) ** 2) / 2))
    covariance = design @ prior @ design.T + np.kron(np.eye(11), NOISE)
    gain = np.linalg.solve(covariance, design @ prior).T
    return multivariate_normal.logpdf(pushes, cov=covariance), gain @ pushes, np.diag(prior - gain @ design @ prior)


def sampled(links, blocks, draws, **fixed):
    data, method = links[0], samplers.Gibbs(blocks=[KNOWN_PATH, *blocks], warmup=100)
    fit = ssm.fit(links[1], data, method, 1, draws, FIXED | fixed, start={"x": data["x"], "v": data["v"]})
    return fit, fit.function("pull").at(EDGES).draws.swapaxes(1, 2).reshape(1, draws, 33)


@slow
@pytest.mark.parametrize(
    ("block", "draws"),
    [(Links("pull"), 1500), (gibbs.Gaussian("pull", each=1), 3000), (gibbs.Gaussian("pull", each=2), 5000)],
    ids=str,
)
def test_the_pulls_match_the_joint_solve(links, block, draws):
    pulls = sampled(links, [block], draws, link=np.ones(3))[1]
    for k, (mean, variance) in enumerate(zip(*given_links(links, np.ones(3))[1:], strict=True)):
        assert_posterior(pulls[..., k], mean, np.sqrt(variance))


@slow
@pytest.mark.parametrize("blocks", [[], [Links()]], ids=["planned", "own"])
def test_the_links_match_enumeration(links, blocks):
    fit, pulls = sampled(links, blocks, 6000)
    assert blocks or "SpikeSlab(['link', 'pull'])" in fit.tuning["acceptance"]
    options = np.array(list(itertools.product([0, 1], repeat=3)))
    logs, means, variances = map(np.array, zip(*(given_links(links, own) for own in options), strict=True))
    probabilities, mean = softmax(logs) @ options, softmax(logs) @ means
    assert np.sum((probabilities > 0.05) & (probabilities < 0.95)) >= 1
    for k in np.flatnonzero((probabilities > 0.01) & (probabilities < 0.99)):
        assert_posterior(
            fit.draws["link"][..., k] * 1.0, probabilities[k], np.sqrt(probabilities[k] * (1 - probabilities[k]))
        )
    np.testing.assert_allclose(fit.mean["link"], probabilities, atol=0.03)
    for k, variance in enumerate(softmax(logs) @ (variances + (means - mean) ** 2)):
        assert_posterior(pulls[..., k], mean[k], np.sqrt(variance))


@pytest.mark.parametrize("mutual", [True, pytest.param(False, marks=slow)])
@pytest.mark.slow
def test_the_regression_of_the_links_is_that_of_the_integrator(x64, mutual):
    rng, gaps = np.random.default_rng(0), np.array([0.0, 0.2, 0.5])
    path = {"x": START + 0.2 * rng.normal(size=(3, 3, 2)), "v": rng.normal(size=(3, 3, 2))}
    graph = graph_of(network(START, ranges(path["x"], mutual), mutual=mutual), {"y": (3, 2)})
    reads = {key: gaps if key == "dt" else np.cumsum(gaps) for key in graph.reads}
    rows = Row(np.arange(3), reads, {"y": path["x"]}, {"y": np.ones((3, 3, 2), bool)})
    pulls = rng.normal(size=(4, *graph.params["pull"].shape))

    @jax.jit
    def both(rows, pulls, stream):
        given = FIXED | path | {"link": np.ones(pulls.shape[1], int), "pull": pulls[0]}
        current = first_current(graph, rows, given, stream)
        return _regression(current), jax.vmap(lambda pull: current.replace({"pull": pull}).log_density())(pulls)

    (linear, precision), log_densities = jax.device_get(both(rows, pulls, stream_of(0)))
    quadratic = [linear @ w - w @ precision @ w / 2 - w @ w / 2 for w in pulls.reshape(4, -1)]
    np.testing.assert_allclose(np.diff(quadratic), np.diff(log_densities), rtol=1e-8)


@pytest.mark.parametrize("spans", [[0.5, 2.0], np.ones((2, 3)), [[0, 0, 0], [1, 1, np.nan]]])
def test_spans_must_give_each_link_a_range(spans):
    with pytest.raises(ssm.ModelError, match=r"spans must have shape \(2, 3\)"):
        gibbs.plan(network(START, spans), {"y": np.zeros((2, 3, 2))})


STIFFNESS = np.array([1.0, 0.0, 2.0])


def springs(distance):
    return STIFFNESS * distance


@ssm.model
def linear_springs(diffusion):
    pull = np.kron([[-1, 1, 0], [1, -3, 2], [0, 2, -2]], np.eye(2))
    diagonal_block = np.eye(6) + H**2 / 2 * pull
    moves = np.block([[diagonal_block, H * np.eye(6)], [H * pull, diagonal_block]])
    ssm.initial(lambda: ssm.sample("x", dist.Normal(np.r_[START.ravel(), np.zeros(6)], 1)))
    ssm.transition(
        lambda x: ssm.sample("x", dist.MultivariateNormal(moves @ x, NOISE * diffusion / FIXED["diffusion_variance"]))
    )
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x[:6].reshape(3, 2), 0.1)))


@slow
@pytest.mark.parametrize(
    ("block", "draws", "diffusion"),
    [
        (gibbs.Bridge(["x", "v"], length=8), 1500, 0.3),
        (gibbs.Bridge(["x", "v"], each=1, length=8), 1500, 0.3),
        # On so smooth a path these two leave too few effective draws for a check to see a fault.
        (gibbs.SingleSite(["x", "v"], each=1, proposals=["walk", "predictive", "adapted"], steps=5), 2500, 20.0),
        (gibbs.ParticlePath(["x", "v"], each=1, particles=30), 3000, 20.0),
    ],
    ids=str,
)
def test_paths_match_the_kalman_smoother(block, draws, diffusion):
    """Springs of no length make the model linear, though the compiler cannot tell."""
    data = simulated(springs, 30)
    data["y"][[4, 17], 1] = np.nan
    exact, start = ssm.smooth(linear_springs(diffusion), {"y": data["y"]}, paths=0), rough_path(data["y"], data["time"])
    method = samplers.Gibbs(blocks=[block], store=["x", "v"], warmup=200)
    fit = ssm.fit(
        known_network(springs, START), data, method, 1, draws, FIXED | {"diffusion_variance": diffusion}, start=start
    )
    found = np.concatenate([fit.draws[name].reshape(1, draws, 30, 6) for name in ("x", "v")], -1)
    # Particles from so wide an initial law seldom renew the first row. tests/parameters/gibbs/test_paths.py checks
    # that row.
    first = 2 if isinstance(block, gibbs.ParticlePath) else 0
    for index in itertools.product([first, 4, 13, 29], [0, 3, 4, 7, 8, 11]):
        assert_posterior(found[(..., *index)], exact.mean["x"][index], np.sqrt(exact.variance["x"][index]))


def test_a_link_that_is_not_mutual_pulls_on_its_first_object():
    assert pairs(3, mutual=False).tolist() == [[0, 1], [0, 2], [1, 0], [1, 2], [2, 0], [2, 1]]
    one_way, both = (
        jax.jit(lambda x, m=mutual: forces(lambda d: d * (np.arange(len(d)) == 1), x, m))(START)
        for mutual in (False, True)
    )
    np.testing.assert_allclose(one_way, [[2.2, 0], [0, 0], [0, 0]], atol=1e-6)
    np.testing.assert_allclose(both, [[2.2, 0], [0, 0], [-2.2, 0]], atol=1e-6)
