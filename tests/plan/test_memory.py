import jax
import pytest

import ssmppl as ssm
from ssmppl import dist, filters, samplers
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.plan.memory import available, row_size
from tests.support.models import built
from tests.support.quadrature import DATA, MODEL

HUGE = 10**13


@pytest.mark.parametrize(
    ("call", "setting"),
    [
        (lambda: ssm.filter(built(), DATA, method=filters.Bootstrap(HUGE)), "the filter's particles"),
        (lambda: ssm.fit(MODEL, DATA, samplers.PMMH(filters.Bootstrap(HUGE))), "the filter's particles"),
        (lambda: ssm.fit(MODEL, DATA, samplers.SMC(particles=HUGE)), "the sampler's particles"),
        (lambda: ssm.fit(MODEL, DATA, draws=HUGE), "draws or chains"),
        (lambda: ssm.simulate(MODEL, HUGE), "steps"),
        (lambda: ssm.prior_predictive(MODEL, DATA, HUGE), "draws"),
        (lambda: ssm.filter(built(), DATA).forecast(HUGE), "draws or steps"),
    ],
)
def test_a_request_that_cannot_fit_is_refused_with_the_estimate(call, setting):
    with pytest.raises(ssm.MethodError, match=rf"at least [\d,.]+ GB of memory.*Lower {setting},"):
        call()


@pytest.mark.parametrize("setting", ["lots", "nan", "0", "-4"])
def test_a_limit_that_is_not_a_positive_number_is_named(setting, monkeypatch):
    monkeypatch.setenv("SSMPPL_MEMORY_GB", setting)
    with pytest.raises(ssm.MethodError, match="SSMPPL_MEMORY_GB must be a positive number"):
        available()


def test_a_quantity_derived_in_a_loop_counts_at_every_turn():
    @ssm.model
    def looped():
        ssm.initial(lambda: 1.0)
        ssm.transition(lambda x: jax.lax.scan(lambda x, _: (ssm.derived("d", x / 2), None), x, length=50)[0])
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    assert row_size(graph_of(looped, {"y": ()})) == 52
