import jax
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import filters, samplers
from tests.support.models import autoregression, volatility
from tests.support.quadrature import DATA, FIXED, MODEL

QUICK = samplers.PMMH(filters.Bootstrap(64), thin=4)


@pytest.mark.slow
def test_one_seed_gives_one_result_and_chains_differ():
    first, again, keyed, other = (
        ssm.fit(MODEL, DATA, QUICK, fixed=FIXED, seed=seed).draws["phi"] for seed in (1, 1, jax.random.key(1), 2)
    )
    np.testing.assert_array_equal(first, again)
    np.testing.assert_array_equal(first, keyed)
    assert not np.isin(other, first).any() and not np.isin(first[0], first[1]).any()


@pytest.mark.filterwarnings("ignore::ssmppl.InferenceWarning")
@pytest.mark.slow
def test_fifty_fits_on_new_data_compile_once_and_never_use_the_old_data():
    compiled = []

    def listen(event, seconds, **_):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    def mean_tau(case):
        y = np.random.default_rng(case).normal(size=15) * (0.1 if case % 2 else 5.0)
        y[case % 15] = np.nan
        method = samplers.PMMH(filters.Bootstrap(64), warmup=40, thin=1)
        return ssm.fit(autoregression, {"y": y}, method, 1, 20, {"sigma": 0.1 + case / 1000}).draws["tau"].mean()

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        mean_tau(0)
        assert compiled
        compiled.clear()
        means = np.array([mean_tau(case) for case in range(50)])
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled
    assert means[::2].min() > means[1::2].max()


def test_a_sticky_fit_warns_with_its_figures_and_a_remedy():
    data = ssm.simulate(autoregression, 100, {"phi": 0.5, "sigma": 2.0, "tau": 0.1})
    with pytest.warns(ssm.InferenceWarning, match=r"Acceptance.*log-likelihood sd.*R-hat.*particles from 4 to"):
        ssm.fit(
            autoregression, data, samplers.PMMH(filters.Bootstrap(4), warmup=100, thin=1), draws=200, fixed={"tau": 0.1}
        )


@pytest.mark.slow
def test_warm_up_finds_a_distant_narrow_posterior_and_a_particle_count():
    truth = {"phi": -0.6, "sigma": 0.5, "tau": 0.4}
    data = ssm.simulate(autoregression, 150, truth)
    posterior = ssm.fit(
        autoregression, data, samplers.PMMH(filters.Bootstrap()), chains=2, draws=600, fixed={"tau": 0.4}
    )
    exact = ssm.fit(autoregression, data, samplers.PMMH(), fixed={"tau": 0.4}).summary()
    table = posterior.summary()
    assert 0.3 < posterior.tuning["log_likelihood_sd"] < 1.7
    assert (np.abs(table["mean"] - exact["mean"]) < 4 * np.hypot(table["mcse_mean"], exact["mcse_mean"])).all()


def test_summary_arviz_and_progress(capsys):
    posterior = ssm.fit(MODEL, DATA, QUICK, fixed=FIXED, progress=True)
    assert "sampling" in capsys.readouterr().err
    table, tree = posterior.summary(), posterior.to_arviz()
    assert table.loc["phi", "mean"] == pytest.approx(posterior.draws["phi"].mean())
    assert (table["r_hat"] < 1.02).all() and (table["ess_bulk"] > 400).all()
    assert tree["posterior"]["tau"].dims == ("chain", "draw")
    np.testing.assert_array_equal(tree["observed_data"]["y"], DATA["y"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": samplers.NUTS()}, "exact gradient.*PMMH"),
        ({"method": "pmmh"}, "must be a sampler"),
        ({"chains": 0}, "chains"),
        ({"fixed": {"sigm": 1}}, "Did you mean 'sigma'"),
        ({"fixed": {"mu": 0, "phi": 0, "sigma": 1}}, "no free parameter"),
        ({"start": {"phi": 2.0}}, "support"),
        ({"seed": 1.5}, "seed"),
    ],
)
def test_bad_calls(options, message):
    with pytest.raises(ValueError, match=message):
        ssm.fit(volatility, {"y": [0.1, 0.2]}, **options)
