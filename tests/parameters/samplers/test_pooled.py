"""The default sampler for an estimated likelihood, on posteriors that a single Gaussian proposal would miss."""

import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters, samplers
from ssmppl._src.core.numerics import mixing
from ssmppl._src.parameters.samplers import pooled
from ssmppl._src.parameters.samplers.importance import Evaluated, Pool
from ssmppl._src.parameters.samplers.independence import BatchedKernel
from ssmppl._src.parameters.samplers.proposal import ProposalMixture
from tests.support.checks import assert_mean

pytestmark = pytest.mark.filterwarnings("error::ssmppl.InferenceWarning")
NOISY = filters.Bootstrap(6)
# For each row: the coefficients of a, a^2 and b, and the observation.
CASES = {
    "a curved ridge": [[0, -4, 4, 0.5], [1, 0, 0, 0.3], [0, 0, 0, 1.0]],
    "two modes": [[0, 2, 0, 6.0], [0.5, 0, 0, 0.8], [0, 0, 2, -1.0]],
    "a heavy tail": [[3, 0, 0, 1.0], [0, 0, 0, -1.5], [0, 0, 0, 0.7]],
}


@ssm.model
def shapes():
    a, b = ssm.param("a", dist.Normal(0, 1.5)), ssm.param("b", dist.StudentT(3))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(0, 1)))

    @ssm.observation
    def observation(x):
        c = ssm.covariate("c")
        ssm.observe("y", dist.Normal(x + c[0] * a + c[1] * a**2 + c[2] * b, 0.7))


def fitted(case, method=NOISY, **options):
    rows = np.array(CASES[case], float)
    return ssm.fit(shapes, {"c": rows[:, :3], "y": rows[:, 3]}, method, **options)


def assert_frequency(events, exact):
    error = np.sqrt(exact * (1 - exact) / mixing.effective_size(mixing.halves(events)))
    assert abs(events.mean() - exact) < 4 * error, f"{events.mean()} against {exact}, error {error}"


def assert_exact(posterior, case):
    """By quadrature on the priors' quantiles. Given the parameters, a row is Gaussian with variance 1.49."""
    a, b = np.linspace(-6, 6, 1201)[:, None], stats.t(3).ppf((np.arange(4000) + 0.5) / 4000)
    mass = np.exp(-(a**2) / 4.5 - sum((y - c * a - d * a**2 - e * b) ** 2 for c, d, e, y in CASES[case]) / 2.98)
    for name, grid, margin in (("a", a[:, 0], mass.sum(1)), ("b", b, mass.sum(0))):
        below = np.cumsum(margin) / margin.sum()
        for index in np.searchsorted(below, [0.02, 0.2, 0.5, 0.8, 0.98]):
            assert_frequency(posterior.draws[name] < grid[index : index + 2].mean(), below[index])


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_exact(case):
    posterior = fitted(case, draws=4000)
    assert posterior.tuning["log_likelihood_sd"] > 0.4 and posterior.summary()["ess_bulk"].min() > 1000
    assert_exact(posterior, case)


@pytest.mark.parametrize("independent", [0.1, 1.0])
def test_explicit_settings_are_kept(independent):
    posterior = fitted("a curved ridge", samplers.PMMH(NOISY, warmup=400, thin=7, independent=independent))
    assert [posterior.tuning[key] for key in ("warmup", "thin", "independent")] == [400, 7, independent]
    assert (posterior.stats["n_steps"] == 7).all()
    assert_exact(posterior, "a curved ridge")


def test_each_draw_keeps_the_seed_of_its_estimate(x64):
    posterior = fitted("two modes", draws=200)
    target, positions = posterior.problem.target({}, NOISY), np.stack([posterior.draws[n].ravel() for n in "ab"], 1)
    again = pooled.evaluate_all(target, positions, posterior._seeds.ravel())[1]
    np.testing.assert_allclose(again, posterior.stats["data_log_likelihood"].ravel(), rtol=1e-12)


def test_no_draw_depends_on_the_batch(monkeypatch):
    alone = fitted("two modes", draws=200)
    monkeypatch.setattr(pooled, "lanes", lambda target: 50)
    np.testing.assert_allclose(fitted("two modes", draws=200).draws["a"], alone.draws["a"], rtol=1e-9)


def test_a_run_with_too_few_effective_draws_goes_on(monkeypatch):
    monkeypatch.setattr(pooled.Pooled, "_planned_thinning", lambda self: 1)
    monkeypatch.setattr(pooled, "_ATTEMPTS", 1)
    posterior = fitted("a curved ridge", filters.Bootstrap(1))
    assert posterior.draws["a"].shape == (4, 1000) and posterior.tuning["thin"] > 1
    assert posterior.stats["n_steps"].mean() == pytest.approx(posterior.tuning["thin"], abs=0.01)
    assert_exact(posterior, "a curved ridge")


def test_a_poor_proposal_is_fitted_again(monkeypatch):
    def spoiled(self, attempt):
        warm_up(self, attempt)
        if attempt == 0:
            narrow = ProposalMixture.of(np.ones(1), np.zeros((1, 2)), 0.02 * np.eye(2)[None])
            self.state = self.state._replace(pool=self.state.pool._replace(mixture=narrow))

    warm_up = pooled.Pooled._warm_up
    monkeypatch.setattr(pooled.Pooled, "_warm_up", spoiled)
    posterior = fitted("a curved ridge")
    assert "refitted its proposals, and began again" in str(posterior)
    assert_exact(posterior, "a curved ridge")


@pytest.mark.slow
def test_a_random_walk_takes_over_where_no_mixture_serves(monkeypatch, tmp_path):
    monkeypatch.setattr(Pool, "located", False)
    posterior = fitted("a heavy tail", checkpoint=tmp_path / "run")
    assert "turned to a random walk" in str(posterior)
    assert_exact(posterior, "a heavy tail")
    again = fitted("a heavy tail", checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(again.draws["b"], posterior.draws["b"])


@pytest.mark.parametrize("independent", [0.0, 0.7])
def test_the_kernel_keeps_a_posterior_that_its_mixture_fits_badly(independent):
    """Each of many chains starts in equilibrium: at a standard normal, with a size-biased log-normal error."""
    generator, chains = np.random.default_rng(0), 20_000
    factors = np.array([[[0.5, 0], [0.4, 0.3]], [[2.0, 0], [-1, 1]]])
    mixture = ProposalMixture.of(np.array([0.7, 0.3]), np.array([[1.0, 0.5], [-1, 0]]), factors).defended()

    def evaluate(positions, errors):
        return Evaluated(positions, errors, -np.sum(positions**2, axis=1) / 2, errors)

    kernel = BatchedKernel(mixture, independent, evaluate, lambda count, own: own.normal(size=count), 1)
    state = evaluate(generator.normal(size=(chains, 2)), generator.normal(1, size=chains))
    last = kernel.run(state, 0, 12, generator)[0].points.take(-1)
    assert np.mean(last.position != state.position) > 0.5
    x, y = last.position.T
    assert_mean(np.column_stack([x, y, x * x, y * y, x * y, last.seed]), [0, 0, 1, 1, 0, 1], resolves=0.05)


@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_importance_sampling_learns_a_thin_gaussian_in_any_units(unit):
    generator, size = np.random.default_rng(0), 6
    units = unit ** np.linspace(-1, 1, size)
    factor = np.linalg.qr(generator.normal(size=(size, size)))[0] * np.geomspace(1, 0.03, size)

    def evaluate(positions, generator):
        white = np.linalg.solve(factor, (positions / units - 5).T)
        return Evaluated(positions, white[0], -np.sum(white**2, axis=0) / 2, generator.normal(0, 0.7, len(positions)))

    starts = ProposalMixture.of(np.ones(1), (5 + factor[:, :1].T) * units, np.diag(0.05 * units)[None])
    pool = Pool.empty(starts)
    while not pool.settled and pool.total < 3000:
        pool = pool.after_round(96, starts, evaluate, generator)
    proposal = pool.mixture.defended()
    fresh = proposal.draw(5000, generator)
    weights = np.exp(evaluate(fresh, generator).log_prior - proposal.log_density(fresh))
    assert pool.settled and weights.mean() ** 2 / np.mean(weights**2) > 0.5
    assert_mean(weights / (2 * np.pi) ** (size / 2) / abs(np.linalg.det(factor)) / units.prod(), 1.0, resolves=0.1)
