import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, samplers, smc
from tests.support.checks import assert_mean, assert_posterior, assert_unbiased

EFFECTS = np.random.default_rng(0).normal(size=(3, 6))
DATA = {"x": EFFECTS, "y": np.array([0.8, -1.1, 0.4])}


@ssm.model
def chosen(capacity=5):
    items = ssm.collection("items", dist.Subset(dist.Binomial(5, 0.4), 6, capacity))
    ssm.observation(lambda: ssm.observe("y", dist.Normal(ssm.covariate("x")[items.values] @ items.present, 1.0)))


SUBSETS = [subset for size in range(6) for subset in itertools.combinations(range(6), size)]
VALUES = [{"items": np.array([*subset, *[np.nan] * (5 - len(subset))], float)} for subset in SUBSETS]
LOG_MASS = np.array(
    [
        np.log(stats.binom.pmf(len(s), 5, 0.4) / sum(len(t) == len(s) for t in SUBSETS))
        + stats.norm.logpdf(DATA["y"], EFFECTS[:, list(s)].sum(1)).sum()
        for s in SUBSETS
    ]
)
POSTERIOR = np.exp(LOG_MASS) / np.exp(LOG_MASS).sum()


def skewed(value):
    return dist.Categorical(logits=jnp.arange(6) * jnp.sum(~jnp.isnan(value["items"])) / 5)


PROPOSALS = {
    "birth and death": smc.BirthDeath("items"),
    "own births": smc.BirthDeath("items", skewed),
    "replace": smc.Replace("items", skewed),
    "shift": smc.Shift("items"),
    "split and merge": smc.SplitMerge("items"),
}
MOVES = {f"{make.__name__} {name}": make(p) for name, p in PROPOSALS.items() for make in (smc.Weighted, smc.Metropolis)}
MOVES |= {"balanced": smc.Weighted(smc.OneOf([smc.BirthDeath("items"), smc.SplitMerge("items")]), 0.3)}
MOVES |= {"adjust": smc.Adjust("items", reach=2), "weighted adjust": smc.NearOptimal(smc.Adjust("items", reach=2))}


SLOW = ("balanced", "own births", "Metropolis replace", "Metropolis shift", "Metropolis split and merge")


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * n.endswith(SLOW)) for n in MOVES])
def test_a_jump_carries_the_posterior_of_two_rows_onto_that_of_three(name):
    found = smc.check(MOVES[name], ssm.targets(chosen, DATA, "rows"), VALUES, 2, 3)
    np.testing.assert_allclose(found.exact, POSTERIOR, rtol=1e-10)
    assert found.error < 1e-10 and found.moved > 0.02, found


@pytest.mark.slow
def test_a_merge_that_does_not_undo_the_split_is_never_taken():
    wrong = smc.SplitMerge("items", lambda c, u: (c - u, c + u), lambda a, b: (a, b - a))
    found = smc.check(smc.Weighted(wrong), ssm.targets(chosen, DATA, "rows"), VALUES, 2, 3)
    assert found.error < 1e-10 and found.moved == 0


@pytest.mark.parametrize(
    "method", [None, samplers.ReversibleJump(thin=10), samplers.TDSMC(jump=0.3)], ids=lambda m: type(m).__name__
)
@pytest.mark.slow
def test_samplers_match_the_enumerated_posterior(method, tmp_path):
    posterior, sizes = ssm.fit(chosen, DATA, method, chains=8), np.array([len(subset) for subset in SUBSETS])
    mean = POSTERIOR @ sizes
    assert_posterior(posterior.draws["items.size"], mean, np.sqrt(POSTERIOR @ (sizes - mean) ** 2))
    included = (posterior.draws["items"][..., None] == np.arange(6)).any(2).mean(1)
    assert_mean(included, [POSTERIOR @ [i in subset for subset in SUBSETS] for i in range(6)], errors=5, resolves=0.08)
    assert list(posterior.summary().index) == ["items.size"]
    if posterior.log_evidence is not None:
        assert_unbiased(posterior.evidence_by_chain, np.log(np.exp(LOG_MASS).sum()), resolves=0.2)
    posterior.save(tmp_path / "fit.nc")
    loaded = ssm.load(tmp_path / "fit.nc", chosen)
    np.testing.assert_array_equal(loaded.draws["items"], posterior.draws["items"])
    assert loaded.method == posterior.method


@pytest.mark.slow
def test_annealing_finds_the_best_subset_and_its_params_can_be_passed_on():
    mode = ssm.anneal(chosen, DATA, 64)
    np.testing.assert_array_equal(mode.params["items"], VALUES[LOG_MASS.argmax()]["items"])
    assert mode.log_posterior == pytest.approx(LOG_MASS.max())
    exact = stats.norm.logpdf(DATA["y"], EFFECTS[:, [1, 4]].sum(1)).sum()
    assert ssm.filter(chosen, DATA, {"items": [4, 1]}).log_likelihood == pytest.approx(exact)


@pytest.mark.slow
def test_a_full_collection_is_reported():
    with pytest.warns(ssm.InferenceWarning, match="'items' is full in .* capacity of 1"):
        ssm.fit(chosen(1), DATA, samplers.SMC(steps=5, kernel=MOVES["Metropolis birth and death"]))


def nonlinear_split(item, noise):
    return item * jnp.exp(-noise), item * jnp.exp(2 * noise)


def nonlinear_merge(first, second):
    return (first**2 * second) ** (1 / 3), jnp.log(second / first) / 3


@pytest.mark.slow
def test_a_nonlinear_split_leaves_the_prior_as_it_is():
    """Only a split changes the size, so a wrong Jacobian would shift its law."""

    @ssm.model
    def model():
        items = ssm.collection(
            "items", dist.Collection(dist.DiscreteUniform(1, 5), dist.Gamma(jnp.array([3.0, 8.0]), 2.0), 5)
        )
        ssm.derived("total", items.present @ items.values[:, 0])
        ssm.observation(lambda: ssm.observe("y", dist.Normal(0, 1)))

    split = smc.SplitMerge("items", nonlinear_split, nonlinear_merge, dist.Normal(jnp.array([0.2, 0.0]), 0.2))
    method = samplers.ReversibleJump(kernel=smc.Metropolis(smc.OneOf([split, smc.Shift("items")])), thin=40)
    draws = ssm.fit(model, {"y": [0.0]}, method, draws=2000).draws
    assert_posterior(draws["items.size"], 3.0, 2**0.5)
    assert_posterior(draws["total"], 4.5, np.sqrt(3 * 0.75 + 2 * 1.5**2))


@ssm.model
def shots():
    """A Poisson process of unknown rate, whose marks are a random walk. Each row sees the count so far, in noise."""
    rate = ssm.param("rate", dist.Gamma(4.0, 4.0))
    prior = dist.Arrivals(rate, 3.0, 24, lambda previous, sd: dist.Normal(previous, sd), first=1.0, arguments=(rate,))
    items = ssm.collection("shots", prior)
    ssm.derived("last", jnp.append(1.0, items.values[:, 1])[items.size])
    ssm.observation(
        lambda: ssm.observe("y", dist.Normal(jnp.sum(items.present & (items.values[:, 0] <= ssm.time())), 0.7))
    )


def exact_shots(times, y):
    """The evidence after each row, and the posterior means of the size and of (last mark - 1)^2."""
    rates, counts = np.linspace(0.005, 6, 600), np.arange(25)
    mass, totals = np.outer(stats.gamma.pdf(rates, 4, scale=0.25) * (rates[1] - rates[0]), counts == 0), []
    for gap, value in zip(np.diff([0, *times]), y, strict=True):
        steps = stats.poisson.pmf(counts - counts[:, None], gap * rates[:, None, None])
        mass = np.einsum("ri,rij->rj", mass, steps) * stats.norm.pdf(value, counts, 0.7)
        totals.append(mass.sum())
    return np.log(totals), mass.sum(0) @ counts / totals[-1], rates**2 @ mass @ counts / totals[-1]


@pytest.mark.slow
def test_arrivals_unfold_with_the_rows_under_weighted_and_windowed_moves():
    data = {"t": np.array([0.4, 1.9, 3.0]), "y": np.array([1.2, 1.8, 4.5])}
    sequence = ssm.targets(shots, data, "rows", time="t")
    recent = smc.OneOf([smc.BirthDeath("shots", window=1.3), smc.SplitMerge("shots", window=1.3)])
    move = smc.Mixture([smc.Weighted(recent), smc.NearOptimal(smc.Adjust("shots", 0.3, 1, window=1.3))], [1, 6])
    settings = smc.Settings(1000, move, sequence.kernel, steps=3)
    runs = [smc.run(sequence, sequence.schedule, settings, seed=seed) for seed in range(24)]
    totals, size, mean_square = exact_shots(data["t"], data["y"])
    assert_unbiased([run.history.log_evidence[1:] for run in runs], totals, resolves=0.15)
    found = [
        run.mean(jax.tree.map(np.asarray, [(p := sequence.params(run.values))["shots.size"], (p["last"] - 1) ** 2]))
        for run in runs
    ]
    assert_mean(found, [size, mean_square], resolves=np.array([0.12, 1.2]))


def test_mistakes_with_collections_are_named():
    def declaring(make):
        @ssm.model
        def model():
            make()
            ssm.observation(lambda: ssm.observe("y", dist.Normal(0, 1)))

        return model

    def hidden():
        sd = ssm.param("sd", dist.HalfNormal(1))
        ssm.collection("a", dist.Arrivals(1.0, 2.0, 5, lambda previous: dist.Normal(previous, sd), first=0.0))

    subset = dist.Subset(dist.Poisson(1.0), 4)
    for make, message in [
        (lambda: ssm.param("a", subset), "ssm.collection takes"),
        (lambda: ssm.collection("a", dist.Normal(0, 1)), "ssm.collection takes"),
        (lambda: ssm.collection("a", dist.Collection(dist.Poisson(1.0), dist.Poisson(1.0), 3)), "dist.Subset"),
        (lambda: ssm.collection("a", dist.Subset(dist.Normal(0, 1), 3)), "one whole number"),
        (lambda: jax.vmap(lambda _: ssm.collection("a", subset))(jnp.ones(2)), "inside lax.scan or vmap"),
        (hidden, "Pass that in arguments"),
    ]:
        with pytest.raises(ssm.ModelError, match=message):
            ssm.simulate(declaring(make), 1)
    for items, message in [([1, 1], "distinct whole"), (np.arange(6), "capacity of 5"), ([[1, 2]], "has shape")]:
        with pytest.raises(ssm.DataError, match=message):
            ssm.filter(chosen, DATA, {"items": items})
    with pytest.raises(ssm.MethodError, match="is a collection.*ReversibleJump"):
        ssm.fit(chosen, DATA, samplers.NUTS())
    with pytest.raises(ssm.MethodError, match="not dist.Arrivals"):
        ssm.fit(chosen, DATA, samplers.SMC(kernel=smc.Metropolis(smc.Shift("items", window=1.0))))
