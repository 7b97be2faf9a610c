import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import ssmppl as ssm
from ssmppl import dist, filters, samplers, smc
from ssmppl._src.core import checkpoint
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import precision
from ssmppl._src.lowering.system import System
from ssmppl._src.parameters.samplers import sequential
from tests.support import quadrature
from tests.support.checks import assert_mean, assert_unbiased
from tests.support.quadrature import DATA, FIXED, MODEL


def assert_matches_quadrature(posterior, resolves=0.1):
    assert_unbiased(posterior.evidence_by_chain, quadrature.log_evidence(), resolves=resolves)
    for name, draws in posterior.draws.items():
        mean, sd = quadrature.moments(name)
        assert_mean(draws.mean(1), mean, resolves=0.15 * sd)
        assert_mean(((draws - mean) ** 2).mean(1), sd**2, resolves=0.3 * sd**2)


@pytest.mark.parametrize(
    "method",
    [samplers.IBIS(), pytest.param(samplers.SMC2(filter=filters.Bootstrap(24)), marks=pytest.mark.slow)],
    ids=["IBIS", "SMC2"],
)
def test_row_by_row_samplers_match_quadrature_at_once_and_as_a_stream(method):
    assert_matches_quadrature(ssm.fit(MODEL, DATA, method, 20, 512, FIXED))
    first = ssm.fit(MODEL, {"y": DATA["y"][:8]}, method, 20, 512, FIXED)
    later = first.update({"y": DATA["y"][8:14]}).update({"y": DATA["y"][14:]})
    assert_matches_quadrature(later)
    assert later.tuning["stages"] == len(DATA["y"]) - 1 and first._state[0][0].level == 8


@pytest.mark.slow
def test_smc2_grows_its_filters_stays_exact_and_resumes(monkeypatch, tmp_path):
    monkeypatch.setattr(sequential, "_NOISIEST", 0.1)
    monkeypatch.setattr(sequential, "_FIRST_PARTICLES", 24)
    method = samplers.SMC2(filter=filters.Bootstrap())
    posterior = ssm.fit(MODEL, DATA, method, 20, 512, FIXED)
    assert posterior.filter.particles > 24
    assert_matches_quadrature(posterior, resolves=0.15)

    params = FIXED | {name: draws[3, 7] for name, draws in posterior.draws.items()}
    with precision("float64"):
        system = System.at(posterior.problem.graph, params)
        again = posterior.filter.log_likelihood(system, posterior.problem.rows, Stream(posterior._seeds[3, 7]))
    assert float(again) == pytest.approx(posterior.stats["data_log_likelihood"][3, 7])

    record = checkpoint.Checkpoint.record

    def stop_once_grown(self, phase, state):
        record(self, phase, state)
        if state[1].particles > 24:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "record", stop_once_grown)
        ssm.fit(MODEL, DATA, method, 20, 512, FIXED, checkpoint=tmp_path / "run")
    resumed = ssm.fit(MODEL, DATA, method, 20, 512, FIXED, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws["phi"], posterior.draws["phi"])


X = np.array([[1.0, 0.3], [0.4, -1.0], [-0.7, 2.0], [1.5, 0.7], [0.2, 1.1], [0.9, -0.4]])
LINE = {"x": X, "y": np.array([0.9, np.nan, 3.1, 0.2, 2.0, -0.6])}


@ssm.model
def line():
    slopes = ssm.param("slopes", dist.Normal(jnp.zeros(2), 2))
    ssm.observation(lambda: ssm.observe("y", dist.Normal(ssm.covariate("x") @ slopes, 0.7)))


def exact_line(x, offset=0.0):
    x, y = x[~np.isnan(LINE["y"])], LINE["y"][~np.isnan(LINE["y"])] - offset
    covariance = 4 * x @ x.T + 0.49 * np.eye(len(y))
    return stats.multivariate_normal.logpdf(y, cov=covariance), 4 * x.T @ np.linalg.solve(covariance, y)


@pytest.mark.parametrize(
    "method",
    [
        samplers.SMC(temperatures=40, steps=3),
        samplers.AIS(),
        samplers.PMC(),
        samplers.PMC(particles=512, marginal=True),
        samplers.WasteFree(),
        samplers.ResampleMove(),
    ],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.slow
def test_presets_match_a_conjugate_regression(method):
    posterior, (log_evidence, mean) = ssm.fit(line, LINE, method, chains=20), exact_line(X)
    assert_unbiased(posterior.evidence_by_chain, log_evidence)
    assert_mean(posterior.draws["slopes"].mean(1), mean, resolves=0.05)
    if getattr(method, "temperatures", None):
        assert posterior.tuning["log_path_evidence"] == pytest.approx(log_evidence, abs=0.1)


@ssm.model
def mixed():
    slopes = ssm.param("slopes", dist.Normal(jnp.zeros(2), 2))
    used, offset = ssm.param("used", dist.Bernoulli(jnp.array([0.3, 0.6]))), ssm.param("offset", dist.Poisson(2.0))
    ssm.observation(lambda: ssm.observe("y", dist.Normal(ssm.covariate("x") @ (used * slopes) + offset, 0.7)))


@pytest.mark.slow
def test_discrete_and_continuous_parameters_together():
    cases = np.array([(a, b, offset) for a in (0, 1) for b in (0, 1) for offset in range(20)])
    logs = np.array([exact_line(X * case[:2], case[2])[0] for case in cases])
    logs += stats.bernoulli.logpmf(cases[:, :2], [0.3, 0.6]).sum(1) + stats.poisson.logpmf(cases[:, 2], 2)
    posterior = ssm.fit(mixed, LINE, chains=16)
    assert isinstance(posterior.method, samplers.SMC) and posterior.draws["offset"].dtype.kind == "i"
    assert_unbiased(posterior.evidence_by_chain, logsumexp(logs))
    found = np.column_stack([posterior.draws["used"].mean(1), posterior.draws["offset"].mean(1)])
    assert_mean(found, np.exp(logs - logsumexp(logs)) @ cases, resolves=0.08)


def test_the_default_discrete_kernels_pass_the_exact_check():
    sequence = ssm.targets(mixed, LINE, fixed={"slopes": [-1.0, 1.5]})
    values = [{"used": np.array([a, b]), "offset": np.array(k)} for a in (0, 1) for b in (0, 1) for k in range(30)]
    found = smc.check(sequence.kernel, sequence, values, 0.1, 0.4)
    assert found.error < 1e-10 and found.moved > 0.1


@pytest.mark.slow
def test_annealing_finds_the_mode_on_the_natural_scale_and_the_evidence_is_given_what_is_fixed():
    @ssm.model
    def counts():
        rate = ssm.param("rate", dist.Gamma(3.0, 1.0))
        ssm.param("seen", dist.Exponential(rate))
        ssm.observation(lambda: ssm.observe("y", dist.Poisson(rate)))

    data, fixed = {"y": [2.0]}, {"seen": 1.5}
    assert ssm.anneal(counts, data, fixed=fixed).params["rate"] == pytest.approx(5 / 3.5, abs=2e-3)
    assert ssm.fit(counts, data, samplers.SMC(), fixed=fixed).log_evidence == pytest.approx(
        stats.nbinom.logpmf(2, 4, 2.5 / 3.5), abs=0.05
    )


@pytest.mark.slow
def test_a_file_keeps_our_moves_and_says_what_it_could_not_keep(tmp_path):
    own = smc.Metropolis(smc.Redraw("slopes", lambda value: dist.Normal(value["slopes"], 0.5)))
    posterior = ssm.fit(line, LINE, samplers.SMC(kernel=own, steps=10))
    posterior.save(tmp_path / "own.nc")
    with pytest.raises(ssm.MethodError, match="Metropolis was not saved"):
        ssm.load(tmp_path / "own.nc", line).update(LINE)
    method = samplers.SMC(kernel=smc.Cycle([smc.Metropolis(smc.SplitMerge("a", window=2.0))]), temperatures=[0.5, 1])
    dataclasses.replace(posterior, method=method).save(tmp_path / "ours.nc")
    assert ssm.load(tmp_path / "ours.nc").method == method


def test_what_does_not_fit_is_refused():
    noisy = filters.Bootstrap(8)
    for call, message in [
        (lambda: ssm.fit(MODEL, DATA, samplers.IBIS(filter=noisy)), "SMC2"),
        (lambda: ssm.anneal(MODEL, DATA, filter=noisy), "needs an exact likelihood"),
        (lambda: ssm.fit(line, LINE, samplers.TDSMC()), "needs a free ssm.collection"),
        (lambda: ssm.fit(mixed, LINE, samplers.PMC()), "every part of a particle"),
        (lambda: ssm.fit(mixed, LINE, samplers.PMMH()), "'used'.* is discrete"),
        (lambda: ssm.targets(line, LINE, "row"), "Did you mean 'rows'"),
        (lambda: smc.run(ssm.targets(line, LINE), smc.Adaptive(), smc.Settings(), dtype="float32"), "made in float64"),
        (lambda: samplers.SMC(temperatures=[0.1, 0.5]), "exactly 1"),
        (lambda: samplers.AIS(keep=0.9), "needs temperatures=None"),
        (lambda: samplers.PMC(marginal=True, move=smc.Stay()), "marginal is for the default move"),
        (lambda: samplers.TDSMC(jump=0.5, move=smc.Stay()), "jump is for the default move"),
        (lambda: ssm.fit(MODEL, DATA, samplers.SMC(), start={"phi": 0.5}), "starts from the prior"),
        (lambda: samplers.PMMH(warmup=0, independent=0.5), "set up in warm-up"),
        (lambda: samplers.PMC(steps=3), "has none unless kernel="),
        (lambda: samplers.WasteFree(particles=100), "multiple of"),
    ]:
        with pytest.raises(ssm.MethodError, match=message):
            call()


def test_a_row_that_leaves_one_particle_is_reported():
    with pytest.warns(ssm.InferenceWarning, match="only 1.0 particles were effective"):
        ssm.fit(MODEL, {"y": np.append(DATA["y"][:-1], 90.0)}, samplers.IBIS(), 1, 512, FIXED)
