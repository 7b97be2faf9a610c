import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import ssmppl as ssm
from examples.theses.peters import exact
from ssmppl import samplers, smc
from ssmppl.models.change_points import change_points, event_data, rate_at
from ssmppl.models.decays import decays
from ssmppl.models.kernel_regression import kernel_regression
from ssmppl.models.variable_selection import variable_selection
from tests.support.checks import assert_mean, assert_unbiased

RNG = np.random.default_rng(0)
DESIGN, Y = RNG.normal(size=(7, 5)), RNG.normal(size=7)
EVENTS = np.array([0.1, 0.4, 0.4, 0.9, 1.0, 1.6, 1.7, 3.5, 5.8])
CHANGING = {"first": 3.0, "changes": [[1.65, 0.5], [4.2, 1.5]]}


@pytest.mark.slow
def test_variable_selection_is_the_enumerated_posterior():
    flags, logs = exact.selections(DESIGN, Y)
    sequence = ssm.targets(variable_selection(DESIGN), {"y": Y[None]})
    found = smc.check(smc.NearOptimal(sequence.kernel), sequence, [{"included": row} for row in flags], 0.3, 1, turn=2)
    np.testing.assert_allclose(found.exact, np.exp(logs - logsumexp(logs)), rtol=1e-7)
    assert found.error < 1e-10


def test_the_event_density_and_its_draws():
    model, data = change_points(6, most_events=8), event_data(EVENTS, 6, 8)
    whole = 6 * np.log(3) + 2 * np.log(0.5) + np.log(1.5) - (3 * 1.65 + 0.5 * 2.55 + 1.5 * 1.8)
    assert ssm.filter(model, data, CHANGING).log_likelihood == pytest.approx(whole)
    data["events"][0, 1] = np.nan
    without = whole - (2 * np.log(3) + np.log(0.5) - 3 * 0.65 - 0.5 * 0.35)
    assert ssm.filter(model, data, CHANGING).log_likelihood == pytest.approx(without)
    drawn = ssm.simulate(change_points(6), 3000, CHANGING)["events"]
    assert_mean((drawn >= 0).sum(2), [3, 0.65 * 3 + 0.35 * 0.5, 0.5, 0.5, 0.1 + 1.2, 1.5], resolves=0.15)
    with pytest.raises(ssm.DataError, match="4 events, and there is room for 3"):
        event_data(EVENTS, 6, 3)


def test_the_decays_have_the_printed_density_with_its_corrections():
    pulses, ages = np.array([[1.4, 0.3], [4.0, 0.45]]), np.arange(1, 8)[:, None] - np.array([1.4, 4.0])
    design = np.where(ages >= 0, np.exp(-pulses[:, 1] * ages), 0)
    law = stats.multivariate_t(shape=np.eye(7) + 100 * design @ np.linalg.pinv(design), df=0.01)
    assert ssm.filter(decays(7), {"y": Y[None]}, {"pulses": pulses}).log_likelihood == pytest.approx(law.logpdf(Y))


@pytest.mark.slow
def test_change_points_match_the_grid_filter():
    log_evidence, _, smoothed = exact.rate_filter(EVENTS, 6, 0.5, (4.5, 1.5), 0.3, top=12, cells=600)
    model, method = change_points(6, 0.5, variance=0.3, most_events=8), samplers.TDSMC(particles=2000)
    posterior = ssm.fit(model, event_data(EVENTS, 6, 8), method, chains=16)
    assert_unbiased(posterior.evidence_by_chain, log_evidence, resolves=0.1)
    assert_mean(rate_at(posterior.draws, [0, 3, 6]).mean(1), smoothed[::3], resolves=0.1)


@pytest.mark.slow
def test_kernel_regression_matches_enumeration():
    features, fixed = np.column_stack([np.ones(7), DESIGN]), {"scale": 0.8, "noise": 0.6}
    probabilities, log_evidence = exact.kernel_counts(features, Y, 2.0, **fixed)
    posterior = ssm.fit(kernel_regression(features, 2.0, 5), {"y": Y[None]}, samplers.IBIS(), 16, fixed=fixed)
    assert_unbiased(posterior.evidence_by_chain, log_evidence)
    assert_mean(posterior.draws["centres.size"].mean(1), probabilities @ np.arange(6), resolves=0.1)
