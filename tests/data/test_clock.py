"""Dates get the same checks by every route."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import ssmppl as ssm
from ssmppl._src.cli.main import main
from ssmppl._src.core.runtime import precision
from ssmppl._src.plan.problem import Problem
from tests.formats.indexes import walk

PARAMS, OLD = {"drift": 0.5}, 8


def _frame(days):
    return pd.DataFrame({"day": days, "y": np.cos(np.arange(len(days))), "site": "a"})


def _dataset(days):
    return xr.Dataset.from_dataframe(_frame(days).set_index("day"))


ROUTES = {
    "column": (_frame, "day"),
    "index": (lambda days: _frame(days).set_index("day").rename_axis(None), None),
    "named index": (lambda days: _frame(days).set_index("day"), "day"),
    "dict": (lambda days: {name: list(column) for name, column in _frame(days).items()}, "day"),
    "dict of series": (lambda days: dict(_frame(days).set_index("day").items()), None),
    "polars": (lambda days: pl.from_pandas(_frame(days)), "day"),
    "dict of polars": (lambda days: pl.from_pandas(_frame(days)).to_dict(), "day"),
    "xarray": (_dataset, "day"),
    "xarray index": (_dataset, None),
}
CALENDARS = {
    "days": pd.date_range("2024-01-01", periods=13),
    "weekdays": pd.bdate_range("2024-01-01", periods=13),
    "months": pd.date_range("2023-06-30", periods=13, freq="ME"),
    "mid-months": pd.date_range("2023-06-15", periods=13, freq=pd.DateOffset(months=1)),
    "spring": pd.date_range("2024-03-23", periods=13, tz="Europe/Berlin"),
    "autumn hours": pd.date_range("2024-10-26 19:00", periods=13, freq="h", tz="Europe/Berlin"),
}
CALENDARS = {name: pd.DatetimeIndex(days, freq=None) for name, days in CALENDARS.items()}
FAULTS = {
    "none": (lambda days: days[8:11], "accepted"),
    "repeat": (lambda days: days[7:10], "DataError.*(repeats|not after)"),
    "overlap": (lambda days: days[5:8], "DataError.*(not sorted|not after)"),
    "skip": (lambda days: days[9:12], "InferenceWarning.*unevenly spaced"),
    "later skip": (lambda days: days[[8, 9, 11]], "InferenceWarning.*unevenly spaced"),
    "unsorted": (lambda days: days[[8, 10, 9]], "DataError.*not sorted"),
    "missing": (lambda days: days[8:10].insert(1, pd.NaT), "DataError.*has no value at row"),
}


def outcome(call):
    try:
        call()
    except (ssm.DataError, ssm.InferenceWarning) as error:
        return f"{type(error).__name__}: {error}"
    return "accepted"


def calls(route, old, new):
    """Every way for the new dates to follow the old ones. A fit and its update are checked as a `Problem` is."""
    make, time = ROUTES[route]
    result = ssm.filter(walk, make(old), PARAMS, time=time)

    def extended(unit):
        with precision("float64"):
            return Problem.of(walk, make(old), time, unit).extended(make(new))

    return {
        "update": lambda: result.update(make(new)),
        "forecast": lambda: result.forecast(len(new), make(new), draws=2),
        "fit": lambda: extended(None),
        "panel": lambda: extended("site"),
    }


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow_but("-spring|index-weekdays|column-months")
def test_every_route_finds_every_fault(route, calendar):
    days, (make, time) = CALENDARS[calendar], ROUTES[route]
    for fault, (select, expected) in FAULTS.items():
        whole = make(days[:OLD].append(select(days)))
        ways = calls(route, days[:OLD], select(days))
        ways["first rows"] = lambda whole=whole: ssm.filter(walk, whole, PARAMS, time=time)
        for way, call in ways.items():
            if (fault, way, calendar, time) in [
                (skip, "first rows", "weekdays", None) for skip in ("skip", "later skip")
            ]:
                assert outcome(call) == "accepted"  # a holiday
            else:
                assert re.match(expected, outcome(call)), (fault, way)
    forecast = ssm.filter(walk, make(days[:OLD]), PARAMS, time=time).forecast(3, draws=2)
    assert list(map(str, forecast.index)) == list(map(str, days[OLD:11]))


@pytest.mark.parametrize("route", ROUTES)
def test_another_zone_is_converted_and_none_is_refused(route):
    days = CALENDARS["spring"]
    ways = calls(route, days[:OLD], days[OLD:11].tz_convert("Asia/Tokyo"))
    assert list(map(str, ways["update"]().forecast(3, draws=2).index[:2])) == list(map(str, days[11:]))
    assert ways["fit"]().series.clock.labels.equals(days[:11]) and ways["panel"]().series.clock.labels.equals(days[:11])
    for old, new in ((days, days.tz_localize(None)), (days.tz_localize(None), days)):
        for call in calls(route, old[:OLD], new[OLD:11]).values():
            assert re.search("must have (a|no) time zone", outcome(call))


@pytest.mark.parametrize("time", [None, "day"])
def test_dates_may_move_between_a_column_and_the_index_and_through_a_file(time, tmp_path):
    days = CALENDARS["days"]
    ssm.filter(walk, _frame(days[:OLD]).set_index("day"), PARAMS, time=time).save(tmp_path / "filter.nc")
    result = ssm.load(tmp_path / "filter.nc", walk)
    for route in ("index", "polars"):
        for select, expected in FAULTS.values():
            new = ROUTES[route][0](select(days))
            assert re.match(expected, outcome(lambda new=new: result.update(new)))


@pytest.mark.parametrize(
    "labels",
    [
        pd.period_range("2020-01", periods=13, freq="M"),
        pd.Index(CALENDARS["days"].date),
        pd.timedelta_range(0, periods=13, freq="h"),
        pd.bdate_range("2024-01-01", periods=13, freq="C", holidays=["2024-01-03", "2024-01-15"]),
    ],
    ids=["periods", "date objects", "durations", "stated holidays"],
)
def test_other_kinds_of_index(labels):
    data = pd.DataFrame({"y": 0.0}, labels)
    result = ssm.filter(walk, data[:OLD], PARAMS)
    for fault in ("none", "repeat", "skip", "unsorted"):
        select, expected = FAULTS[fault]
        assert re.match(expected, outcome(lambda select=select: result.update(data.loc[select(labels)]))), fault
    assert list(result.update({"y": [1.0, 2, 3]}).forecast(3, draws=2).index[:2]) == list(labels[11:])


def test_an_index_of_trading_days_needs_no_calendar(tmp_path):
    days = pd.bdate_range("2024-01-01", periods=60).delete([3, 22, 30, 31])
    data = pd.DataFrame({"y": 0.0}, days)
    ssm.filter(walk, data[:20], PARAMS).save(tmp_path / "filter.nc")
    result = ssm.load(tmp_path / "filter.nc", walk).update(data[20:23])
    assert result.forecast(3, draws=2).index.equals(days[23:26])
    assert result.update(data[23:26]).forecast(3, data[26:29], draws=2).index.equals(days[26:29])
    assert "unevenly" in outcome(lambda: result.update(data[40:43]))
    assert "not after" in outcome(lambda: result.update(data[22:25]))


def test_a_skip_is_named_and_reported_once():
    data = pd.DataFrame({"y": 0.0}, pd.date_range("2020-01-01", periods=14, freq="MS").delete(6))
    with pytest.warns(ssm.InferenceWarning, match="first at 2020-08-01"):
        result = ssm.filter(walk, data[:10], PARAMS)
    assert outcome(lambda: result.update(data[10:])) == "accepted"


def test_the_remedies_for_uneven_dates_work():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 1, 5, 6, 13, 14, 20], "D")
    with warnings.catch_warnings(action="ignore"):
        result = ssm.filter(walk, _frame(days[:5]), PARAMS, time="day")
        for call in (lambda: result.forecast(2), lambda: result.forecast(at=days[5:])):
            assert "data={'day': ...}" in outcome(call) and "as at=" not in outcome(call)
        assert result.forecast(2, {"day": days[5:]}, draws=2).index.equals(days[5:])


def test_a_panel_takes_its_dates_from_a_level_of_the_index():
    days = CALENDARS["days"]
    data = xr.Dataset({"y": (("site", "day"), np.zeros((2, 8)))}, {"site": ["a", "b"], "day": days[:8]})
    assert ssm.filter(walk, data, PARAMS, unit="site")["b"].index.equals(days[:8])
    assert "not sorted" in outcome(lambda: ssm.filter(walk, data.isel(day=[1, 0, 2]), PARAMS, unit="site"))


@pytest.mark.slow
@pytest.mark.parametrize("time", [None, "day"])
@pytest.mark.filterwarnings("ignore:(?!The rows are unevenly):ssmppl.InferenceWarning")
def test_a_fit_and_a_learner_check_their_updates(time, tmp_path):
    days = CALENDARS["spring"]
    data = _frame(days[:OLD]).set_index("day")
    learned = ssm.learn(walk, data, ssm.samplers.IBIS(64), time=time)
    learned.posterior.save(tmp_path / "fit.nc")
    for result in (learned, learned.posterior, ssm.load(tmp_path / "fit.nc", walk)):
        for select, expected in FAULTS.values():
            new = _frame(select(days)).set_index("day")
            assert re.match(expected, outcome(lambda result=result, new=new: result.update(new)))
    assert learned.update(_frame(days[OLD:11])).forecast(2, draws=2).index.equals(days[11:])


@pytest.mark.filterwarnings("default")
def test_the_command_checks_its_future(tmp_path, capsys):
    days = CALENDARS["days"]
    (tmp_path / "model.py").write_text("from tests.formats.indexes import walk")
    _frame(days[:OLD]).to_csv(tmp_path / "old.csv", index=False)
    paths = [str(tmp_path / name) for name in ("model.py", "old.csv", "new.csv")]
    for fault, status, text in (("none", 0, ""), ("repeat", 1, "not after"), ("skip", 0, "unevenly")):
        _frame(FAULTS[fault][0](days)).to_csv(paths[2], index=False)
        assert main(["forecast", *paths[:2], "--future", paths[2], "--time", "day", "--param", "drift=0"]) == status
        assert text in capsys.readouterr().err
