import numpy as np
import pytest
from scipy import signal

from ssmppl._src.api.results.diagnostics import Summariser, printable

CHAINS = signal.lfilter([1.0], [1.0, -0.9], np.random.default_rng(0).normal(size=(4, 500)))


@pytest.mark.parametrize(("unit", "origin"), [(1e-24, 0.0), (1e12, 0.0), (1.0, 1e10), (1e-12, 1e-3)])
def test_a_summary_is_the_same_in_any_units_and_prints_the_digits_that_differ(unit, origin):
    table = Summariser().table({"plain": CHAINS, "other": origin + unit * CHAINS}, 0.9, {})
    plain, other = table.loc["plain"], table.loc["other"]
    for column, scale in {"sd": unit, "mcse_mean": unit, "ess_bulk": 1, "ess_tail": 1, "r_hat": 1}.items():
        assert other[column] / scale == pytest.approx(plain[column], rel=1e-3)
    shown = printable(table, 4).loc["other", ["mean", "5%", "95%"]].astype(float)
    np.testing.assert_allclose((shown - origin) / unit, plain[["mean", "5%", "95%"]], atol=0.05 * plain["sd"])
