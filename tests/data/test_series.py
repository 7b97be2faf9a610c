import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import stats

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.data.clock import read_clock
from ssmppl._src.data.future import continued
from ssmppl._src.data.table import Table
from tests.support.models import built

WALK = built()
COUNTS = built(lambda: 3.0, lambda x: x, lambda x: ssm.observe("y", dist.Poisson(x)))
DRIVEN = built(transition=lambda x: x + ssm.covariate("u"))
PAIR = built(observation=lambda x: ssm.observe("y", dist.Normal(x, 1).expand([2])))


@pytest.mark.parametrize(
    "data",
    [
        {"y": [1, np.nan, 4]},
        {"y": [1, None, 4]},
        {"y": np.ma.array([1, 99, 4], mask=[0, 1, 0])},
        {"y": jnp.array([[1], [np.nan], [4]])},
        pd.DataFrame({"y": pd.array([1, pd.NA, 4], "Int64"), "note": ["a", "b", "c"]}),
        pd.Series([1, np.nan, 4], name="y"),
        pl.DataFrame({"y": [1, None, 4]}),
        xr.Dataset({"y": ("time", [1, np.nan, 4])}),
    ],
)
def test_every_container_and_spelling_of_missing_gives_one_answer(data):
    assert ssm.filter(COUNTS, data).log_likelihood == pytest.approx(stats.poisson.logpmf([1, 4], 3).sum())


def test_dates_are_kept_and_count_in_days():
    dates = pd.to_datetime(["2024-02-27", "2024-02-28", "2024-03-01"])
    model = built(lambda: 0.0, lambda x: x + ssm.dt(), at="2024-02-20")
    frames = pd.DataFrame({"y": [7, 8, 10], "day": dates}), pl.DataFrame({"y": [7, 8, 10], "day": list(dates.date)})
    for data in (*frames, frames[0].set_index("day"), frames[0].set_index("day").to_xarray()):
        result = ssm.filter(model, data, time="day")
        assert result.mean["x"].tolist() == [7, 8, 10] and list(result.index) == list(dates)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (COUNTS, {"y": [1, 2.5]}, r"'y' holds 2.5 at row 1"),
        (COUNTS, {"y": [1, 2, -1]}, r"'y' holds -1.0 at row 2"),
        (WALK, {"y": [np.inf, 1]}, r"'y' holds inf at row 0"),
        (built(observation=lambda x: ssm.observe("y", dist.LogNormal(x, 1))), {"y": [1, 0]}, "row 1.*support"),
        (WALK, {"y": [1.0, "n/a"]}, r"'y' holds 'n/a' at row 1"),
        (WALK, {"y": []}, "no rows"),
        (WALK, {"y": 1.0}, "single value"),
        (WALK, np.zeros(3), "dict of arrays"),
        (WALK, {"y": np.zeros((3, 3))}, r"shape \(3, 3\).*'y' \(Normal"),
        (PAIR, {"y": np.zeros(2)}, r"shape \(2,\).*needs \(2,\) at each row"),
        (PAIR, {"y": np.zeros((2, 5))}, "Time must come first"),
        (DRIVEN, {"y": [1, 2, 3], "u": [1, 2]}, "'u' has 2 rows, but 'y' has 3"),
        (DRIVEN, {"y": [1, 2, 3], "u": [1, np.nan, 2]}, "'u' is missing at row 1"),
        (DRIVEN, {"y": pd.Series([1, 2]), "u": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
        (WALK, {"y": [1, 2, 3], "t": [1, 3, 2]}, "'t' is not sorted.*row 2"),
        (WALK, {"y": [1, 2], "t": np.array([0, 10**9], "timedelta64[ns]")}, "'t' holds durations"),
        (WALK, {"y": [1, 2, 3], "t": [1, 3, 3]}, "'t' repeats at row 2"),
        (WALK, {"y": [1, 2, 3], "t": [1, np.nan, 3]}, "'t' has no value at row 1"),
        (WALK, pd.Series([1, 2], pd.to_datetime(["2020", "2019"]), name="y"), "not sorted"),
        (built(at=5), {"y": [1, 2], "t": [1, 2]}, "starts at 5, after the first row"),
        (built(transition=lambda x: x + ssm.previous("y")), {"y": [1, np.nan, 2]}, "row 1, which is missing.*gaps="),
        (
            built(observation=lambda x: ssm.observe("y", dist.Dirichlet(jnp.exp(x) * jnp.ones(2)))),
            {"y": [[0.5, np.nan]]},
            "partly missing at row 0",
        ),
    ],
)
def test_bad_data_are_refused_with_the_cause(model, data, message):
    with pytest.raises(ssm.DataError, match=message):
        ssm.filter(model, data, time="t" if isinstance(data, dict) and "t" in data else None)


@pytest.mark.parametrize(("gaps", "expected"), [("carry", [9, 1, 1, 3]), ("first", [9, 1, 9, 3])])
def test_previous_across_a_gap(gaps, expected):
    model = built(
        lambda: 9.0, lambda x: ssm.previous("y", 9.0, gaps=gaps), lambda x: ssm.observe("y", dist.Normal(0, 9))
    )
    assert ssm.filter(model, {"y": [1, np.nan, 3, 4]}).mean["x"].tolist() == expected


def test_a_model_that_ignores_uneven_times_is_told():
    with pytest.warns(ssm.InferenceWarning, match=r"unevenly spaced \(first at 4\).*ssm.dt"):
        ssm.filter(WALK, {"y": [1, 2, 3], "t": [0, 1, 4]}, time="t")
    months = {"y": [1, 2, 3], "t": pd.date_range("2020-01-01", periods=3, freq="MS").to_numpy()}
    assert not ssm.filter(WALK, months, time="t").warnings


def test_one_row_and_as_many_rows_as_dimensions_or_particles():
    assert ssm.filter(WALK, {"y": [0.7]}).log_likelihood == pytest.approx(stats.norm.logpdf(0.7, 0, 2**0.5))
    y = np.array([[0.1, 0.9], [np.nan, -0.4]])
    exact = stats.multivariate_normal(cov=[[2, 1, 1], [1, 2, 1], [1, 1, 3]]).logpdf([0.1, 0.9, -0.4])
    assert ssm.filter(PAIR, {"y": y}).log_likelihood == pytest.approx(exact)
    assert ssm.filter(PAIR, {"y": y}, method=ssm.filters.Bootstrap(2)).mean["x"].shape == (2,)


def test_part_of_a_multivariate_t_uses_its_marginal():
    factor = np.array([[1.0, 0, 0], [0.5, 0.8, 0], [-0.3, 0.2, 0.6]])
    model = built(
        lambda: 0.0, lambda x: x, lambda x: ssm.observe("y", dist.MultivariateStudentT(4.0, x + jnp.zeros(3), factor))
    )
    exact = stats.multivariate_t(shape=(factor @ factor.T)[1:, 1:], df=4).logpdf([0.4, -1.0])
    assert ssm.filter(model, {"y": [[np.nan, 0.4, -1.0], [np.nan] * 3]}).log_likelihood == pytest.approx(exact)


def test_uneven_times_are_seen_in_any_unit():
    clock = read_clock(Table({"t": np.array([0, 1, 4]) * 1e-9}), "t", 3)
    assert clock.first_uneven() == 2 and continued(clock.labels, 1) is None


def test_later_dates_must_have_a_time_zone_if_the_earlier_did():
    before = read_clock(Table({"t": pd.date_range("2020", periods=2, tz="UTC")}), "t", 2)
    with pytest.raises(ssm.DataError, match="'t' must have a time zone"):
        read_clock(Table({"t": pd.date_range("2021", periods=2)}), "t", 2, before)
