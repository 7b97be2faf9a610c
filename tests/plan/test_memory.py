import pytest

import ssmppl as ssm
from ssmppl import filters, samplers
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
