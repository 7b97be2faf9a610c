"""The labels of the files in `labels_1.zip`, which version 0.1.0 wrote. Each file has the first six of the eight."""

import datetime

import numpy as np
import pandas as pd
from dateutil import tz

import ssmppl as ssm
from ssmppl import dist

Y = np.array([0.3, 1.4, -0.2, 2.9, 1.1, 0.2, 2.5, 1.8])


def _days(zone):
    return pd.date_range("2024-03-24", periods=8, tz=zone)


def _fixed(hours, name):
    return datetime.timezone(datetime.timedelta(hours=hours), name)


INDEXES = {
    "holidays": pd.bdate_range("2024-03-27", periods=8, freq="C", holidays=["2024-03-29"]),
    "weekmask": pd.bdate_range("2024-03-24", periods=8, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    "hours": pd.date_range("2024-03-27 14:00", periods=8, freq=pd.offsets.BusinessHour(start="08:00", end="16:00")),
    "months": pd.date_range("2024-01-02", periods=8, freq=pd.offsets.CBMonthBegin(holidays=["2024-04-01"])),
    "dateutil": _days("dateutil/Europe/Paris"),
    "tzutc": _days(tz.UTC),
    "tzoffset": _days(tz.tzoffset("Nepal", 20700)),
    "abbreviation": _days(_fixed(2, "CEST")),
    "shared_abbreviation": _days(_fixed(5.5, "IST")),
    "nickname": _days(_fixed(3, "ship time")),
    "early_periods": pd.period_range("1659-01", periods=8, freq="M"),
    "early_dates": pd.date_range("1500-01-01", periods=8, freq="YS", unit="s"),
    "late_dates": pd.date_range("2300-01-01", periods=8, unit="s"),
}
FITTED = ("holidays", "dateutil", "early_periods")
"""These have a fit too, and the last two by a time column."""


@ssm.model
def walk():
    drift = ssm.param("drift", dist.Normal(0, 1))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(x + drift, 1)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))


def frame(name):
    return pd.DataFrame({"y": Y}, INDEXES[name].rename("day"))
