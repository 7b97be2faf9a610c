"""Whatever labels the rows or the units have, what saves loads equal."""

import datetime
import decimal
import enum
import json
import uuid
import zoneinfo

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil import relativedelta, tz
from pandas.tseries.holiday import USFederalHolidayCalendar

import ssmppl as ssm
from ssmppl._src.api.results.labels import decode_labels, encode_labels
from tests.formats.indexes import INDEXES, Y, walk

offsets = pd.offsets


def every(step, start="2024-03-25", **options):
    return pd.date_range(start, periods=8, freq=step, **options)


CALENDARS = INDEXES | {
    "holiday ahead": every(offsets.CDay(holidays=["2024-04-02"])),
    "federal": every(offsets.CDay(calendar=USFederalHolidayCalendar()), "2024-06-26"),
    "numpy calendar": every(offsets.CDay(calendar=np.busdaycalendar("1100011", ["2024-04-06"]))),
    "shifts": every(offsets.CustomBusinessHour(start=["08:00", "13:00"], end=["10:00", "14:00"], weekmask="Mon Wed")),
    "anchored weeks": every("2W-WED"),
    "fiscal quarters": every("BQE-FEB"),
    "retail years": every(offsets.FY5253(weekday=5, startingMonth=1, variation="last")),
    "half months": every(offsets.SemiMonthEnd(day_of_month=10)),
    "third fridays": every(pd.DateOffset(months=1, day=1, weekday=relativedelta.FR(3)), "2024-03-15"),
    "mixed offset": pd.date_range("2024-03-25", "2025", freq=pd.DateOffset(months=1, days=2))[:8],
    "easter": every(offsets.Easter()),
    "nanoseconds": every("7ns"),
    "zoneinfo": every("D", tz=zoneinfo.ZoneInfo("Europe/Berlin")),
    "summer time ahead": every("D", "2024-03-25 12:00", tz="dateutil/Europe/London"),
    "hours in a zone": every("h", "2024-10-26 21:00", tz="Europe/Berlin"),
    "local": every("D", tz=tz.tzlocal()),
    "system": every("D", tz=tz.gettz()),
    "misleading name": every("D", "2024-07-01", tz=datetime.timezone(datetime.timedelta(hours=1), "CET")),
    "unnamed offset": every("D", tz="-03:30"),
    "first years": pd.period_range("0001", periods=8, freq="Y"),
    "late quarters": pd.period_range("2400Q1", periods=8, freq="Q-MAR"),
    "durations": pd.timedelta_range(0, periods=8, freq="90min"),
    "date objects": pd.Index(every("D").date),
    "years": pd.RangeIndex(1990, 2006, 2),
    "fractions": pd.Index(np.arange(8, dtype="float32") / 4 + 1),
}
OTHERS = {
    "text": pd.Index(list("abcdef")),
    "mixed": pd.Index([1, "1", 2.5, None, (1, "a"), b"x"]),
    "flags": pd.Index([True, False] * 3),
    "large": pd.Index(np.arange(6, dtype="uint64") + 2**63),
    "nullable": pd.Index([1, 2, None, 4, 5, 7], dtype="Int64"),
    "categories": pd.CategoricalIndex(list("abcabc"), list("cbaz"), ordered=True),
    "intervals": pd.interval_range(0.0, 6.0),
    "times of day": pd.Index([datetime.time(hour) for hour in range(6)]),
    "decimals": pd.Index([decimal.Decimal(n) / 10 for n in range(6)]),
    "identifiers": pd.Index([uuid.UUID(int=n) for n in range(6)]),
    "numbered name": pd.Index(range(3, 9), name=0),
    "pair as name": pd.Index(range(3, 9), name=("a", 1)),
}


def assert_same(found, expected):
    assert found.equals(expected) and found.name == expected.name and found.dtype == expected.dtype
    assert [str(label) for label in found] == [str(label) for label in expected]


@pytest.mark.parametrize("name", CALENDARS | OTHERS)
@pytest.mark.slow_but("holiday ahead|early|date objects|durations|summer|mixed$|first years")
def test_a_filter_loads_equal_and_forecasts_the_same_dates(name, tmp_path):
    labels = (CALENDARS | OTHERS)[name]
    result = ssm.filter(walk, pd.DataFrame({"y": Y[:6]}, labels[:6]), {"drift": 0.5})
    result.save(tmp_path / "filter.nc")
    xr.open_datatree(tmp_path / "filter.nc", engine="h5netcdf").close()
    loaded = ssm.load(tmp_path / "filter.nc", walk)
    assert list(map(str, loaded.index)) == list(map(str, labels[:6]))
    for own in (result, loaded) if name in CALENDARS else ():
        assert list(map(str, own.forecast(2, draws=2).index)) == list(map(str, labels[6:]))
        assert list(own.update(pd.DataFrame({"y": Y[6:]}, labels[6:])).index) == list(labels[6:])


@pytest.mark.parametrize("name", CALENDARS | OTHERS)
def test_labels_decode_equal(name):
    labels = (CALENDARS | OTHERS)[name]
    found = decode_labels(json.loads(json.dumps(encode_labels(labels))))
    if name in ("local", "system"):  # these are saved under the name that the zone has on this computer
        assert list(map(str, found)) == list(map(str, labels))
    else:
        assert_same(found, labels)
    if getattr(labels, "freq", None) is not None:
        assert found[-1] + 40 * found.freq == labels[-1] + 40 * labels.freq


def test_labels_that_cannot_be_kept_are_saved_as_text():
    labels = pd.Index(list(enum.Enum("Site", "east west")))
    with pytest.warns(ssm.InferenceWarning, match="saved as text"):
        assert list(decode_labels(encode_labels(labels))) == ["Site.east", "Site.west"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "units",
    [
        [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)],
        [1, "1"],
        [("a", 1), ("a", 2)],
        [True, False],
        list(pd.period_range("1600", periods=2, freq="Y")),
        list(every("D", tz="dateutil/Europe/Paris")[:2]),
    ],
    ids=lambda units: type(units[0]).__name__,
)
@pytest.mark.filterwarnings("ignore::ssmppl.InferenceWarning")
def test_a_panel_keeps_its_units_and_dates(units, tmp_path):
    days = CALENDARS["dateutil"]
    data = pd.DataFrame({"y": Y, "site": [units[0]] * 4 + [units[1]] * 4}, days[[0, 1, 2, 3, 2, 3, 4, 5]])
    posterior = ssm.fit(walk, data, ssm.samplers.PMMH(ssm.filters.Kalman(), warmup=20), 1, 10, unit="site")
    posterior.save(tmp_path / "fit.nc")
    forecast = ssm.load(tmp_path / "fit.nc", walk).forecast(2, draws=2)
    assert list(forecast) == units
    assert [list(map(str, own.index)) for own in forecast.values()] == [list(map(str, days[i : i + 2])) for i in (4, 6)]
