import pytest

import ssmppl as ssm
from ssmppl import filters, samplers, smoothers
from tests.states.smoothers import cases
from tests.support.checks import assert_mean

ITERATIONS = 20_000
slow = pytest.mark.slow


def gibbs(kind):
    return smoothers.ParticleGibbs(kind(5))


@pytest.mark.parametrize(
    ("case", "method"),
    [
        (cases.vector, samplers.ParticleGibbs(particles=5)),
        (lambda: cases.pair("singular"), gibbs(filters.Bootstrap)),
        (cases.volatility, smoothers.PIMH(filters.Bootstrap(5))),
        pytest.param(cases.switching, gibbs(filters.RaoBlackwell), marks=slow),
        pytest.param(cases.switching, gibbs(filters.Bootstrap), marks=slow),
        pytest.param(lambda: cases.switching(True), gibbs(filters.RaoBlackwell), marks=slow),
        pytest.param(lambda: cases.pair("loaded"), gibbs(filters.Bootstrap), marks=slow),
        pytest.param(lambda: cases.pair("centred", True), gibbs(filters.RaoBlackwell), marks=slow),
        pytest.param(lambda: cases.pair("singular", True), gibbs(filters.RaoBlackwell), marks=slow),
        pytest.param(cases.switching, smoothers.PIMH(filters.RaoBlackwell(5)), marks=slow),
    ],
)
@pytest.mark.slow_but("method1")
def test_five_particles_give_the_exact_moments(case, method):
    case = case()
    result = ssm.smooth(case.model, case.data, case.params, method, paths=ITERATIONS)
    assert result.method.filter.particles == 5
    batches = cases.moment_errors(case, result.paths).reshape(100, ITERATIONS // 100, -1).mean(1)
    assert_mean(batches, 0.0, resolves=0.1)
