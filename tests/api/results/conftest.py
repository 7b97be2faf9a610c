import matplotlib
import pytest

import ssmppl as ssm
from ssmppl import filters, samplers
from tests.support.quadrature import DATA, FIXED, MODEL

matplotlib.use("Agg")


@pytest.fixture(scope="module", params=[filters.Kalman(), filters.Bootstrap(12)], ids=["exact", "twelve particles"])
def posterior(request):
    """With so few particles, only the filter run that the sampler accepted gives the right states."""
    return ssm.fit(MODEL, DATA, samplers.PMMH(request.param, thin=25), fixed=FIXED)
