"""Row and unit labels as plain data, for saved files.

A record has a plain form, which can hold any labels and which every version reads. Further keys restore what that
form loses: `tzinfo`, `offset`, `typed` and `dtype`. Each of those is written only if it is found to decode to the
original labels.
"""

import contextlib
import datetime
import decimal
import json
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from dateutil.relativedelta import weekday

from ssmppl._src.api.results.zones import decode_zone, encode_zone, zone_from_text
from ssmppl._src.core.errors import warn
from ssmppl._src.data.dates import weekday_gaps, with_frequency

Record = dict[str, Any]
_FAILURES = (TypeError, ValueError, KeyError, AttributeError, OverflowError, NotImplementedError)
_CUSTOM = (
    pd.offsets.CustomBusinessDay,
    pd.offsets.CustomBusinessHour,
    pd.offsets.CustomBusinessMonthBegin,
    pd.offsets.CustomBusinessMonthEnd,
)


def _offset_parts(offset: Any) -> list[Any]:
    """The arguments that rebuild a date offset. A subclass is recorded as its nearest base class in pandas."""
    name = next(kind.__name__ for kind in type(offset).__mro__ if getattr(pd.offsets, kind.__name__, None) is kind)
    settings = {key: value for key, value in offset.kwds.items() if key != "calendar"}
    if isinstance(offset, _CUSTOM):
        # A calendar that was passed whole overrides the other two settings.
        days, holidays = offset.calendar.weekmask, offset.calendar.holidays
        same = isinstance(offset.weekmask, str) and np.array_equal(np.busdaycalendar(offset.weekmask).weekmask, days)
        settings["weekmask"] = offset.weekmask if same else "".join(str(int(day)) for day in days)
        settings["holidays"] = tuple(map(str, holidays))
    return [name, offset.n, offset.normalize, tuple(settings.items())]


def _offset(name: str, n: int, normalize: bool, settings: Any) -> Any:
    kind = getattr(pd.offsets, name)
    if not issubclass(kind, pd.offsets.BaseOffset):
        raise ValueError(f"{name} is not an offset")
    return kind(n, normalize, **dict(settings))


_TYPES: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "NaT": (type(pd.NaT), lambda x: [], lambda: pd.NaT),
    "NA": (type(pd.NA), lambda x: [], lambda: pd.NA),
    "tuple": (tuple, list, lambda *parts: parts),
    "index": (pd.Index, lambda x: [encode_labels(x)], lambda record: decode_labels(record)),
    "timestamp": (datetime.datetime | np.datetime64, lambda x: [pd.DatetimeIndex([x])], lambda index: index[0]),
    "date": (datetime.date, lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda x: [x.isoformat()], datetime.time.fromisoformat),
    "duration": (pd.Timedelta, lambda x: [int(x.asm8.view("i8")), x.unit], lambda *x: pd.Timedelta(np.timedelta64(*x))),
    "timedelta": (datetime.timedelta, lambda x: [x.days, x.seconds, x.microseconds], datetime.timedelta),
    "period": (pd.Period, lambda x: [x.ordinal, x.freqstr], lambda at, freq: pd.Period(ordinal=at, freq=freq)),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "offset": (pd.offsets.BaseOffset, _offset_parts, _offset),
    "weekday": (weekday, lambda x: [x.weekday, x.n], weekday),
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
    "decimal": (decimal.Decimal, lambda x: [str(x)], decimal.Decimal),
    "uuid": (uuid.UUID, lambda x: [str(x)], uuid.UUID),
}
"""By tag: the type, a function that splits a value into parts, and its inverse. A subclass comes before its base."""


def _encode(value: Any) -> Any:
    for tag, (kind, parts, _) in _TYPES.items():
        if isinstance(value, kind):
            return [tag, *map(_encode, parts(value))]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, int | float | dict | None) else str(value)


def _decode(record: Any) -> Any:
    return _TYPES[record[0]][2](*map(_decode, record[1:])) if isinstance(record, list) else record


def _plain(labels: pd.Index) -> Record:
    record = {"name": None if labels.name is None else str(labels.name)}
    if isinstance(labels, pd.PeriodIndex):
        return record | {"kind": "periods", "values": labels.asi8.tolist(), "freq": labels.freqstr}
    if isinstance(labels, pd.DatetimeIndex):
        zone = None if labels.tz is None else "UTC"
        dates = {"kind": "dates", "values": labels.asi8.tolist(), "unit": labels.unit, "zone": zone, "freq": None}
        return record | dates | ({"tzinfo": encode_zone(labels)} if zone else {})
    return record | {"kind": "plain", "values": [x if isinstance(x, int | float) else str(x) for x in labels.tolist()]}


def _refinements(labels: pd.Index, record: Record) -> list[Callable[[], Record]]:
    found: list[Callable[[], Record]] = []
    if record["kind"] == "plain" and pd.api.types.infer_dtype(labels, skipna=False) != "string":
        numbers = isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biuf"
        found += [] if numbers else [lambda: {"typed": list(map(_encode, labels))}]
    if isinstance(labels, pd.CategoricalIndex):
        found.append(lambda: {"dtype": _encode((labels.categories, labels.ordered))})
    elif record["kind"] == "plain":
        found.append(lambda: {"dtype": str(labels.dtype)})
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex) and labels.freq is not None:
        found.append(lambda: {"offset": _encode(labels.freq)})
    return found + [lambda: {"typed name": _encode(labels.name)}] * (not isinstance(labels.name, str | None))


def _same(found: pd.Index, labels: pd.Index) -> bool:
    if isinstance(found, pd.DatetimeIndex) and isinstance(labels, pd.DatetimeIndex):
        return np.array_equal(found.asi8, labels.asi8)
    return found.equals(labels) or found.astype(object).equals(labels.astype(object))


def encode_labels(labels: pd.Index | None) -> Record | None:
    if labels is None:
        return None
    record = _plain(labels)
    found = decode_labels(record)
    for refinement in _refinements(labels, record):
        with contextlib.suppress(*_FAILURES):
            trial = record | json.loads(json.dumps(refinement()))
            if _same(decoded := decode_labels(trial), labels):
                record, found = trial, decoded
    if not _same(found, labels):
        warn(f"Labels such as {labels[0]!r} cannot be kept in a file as they are, so they are saved as text.")
    elif getattr(labels, "freq", None) is not None and getattr(found, "freq", None) is None:
        warn(f"The frequency {labels.freq} cannot be kept in a file. After loading, give a forecast its dates.")
    return record


def _with_named_frequency(dates: pd.DatetimeIndex, name: str) -> pd.DatetimeIndex:
    """Version 0.1.0 kept only the name, and so lost holidays, working days and opening hours."""
    dates = with_frequency(dates, name)
    if dates.freq is None and name == "C" and weekday_gaps(dates) is None:
        days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
        working = "".join(str(int(day in dates.day_of_week)) for day in range(7))
        holidays = list(np.setdiff1d(np.arange(days[0], days[-1]), days))
        return with_frequency(dates, pd.offsets.CustomBusinessDay(weekmask=working, holidays=holidays))
    return dates


def _dates(record: Record) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(np.array(record["values"], np.int64).view(f"datetime64[{record['unit']}]"))
    if record["zone"]:
        dates = dates.tz_localize("UTC")
        try:
            zone = decode_zone(record["tzinfo"]) if "tzinfo" in record else zone_from_text(record["zone"], dates)
            dates = dates.tz_convert(zone)
        except KeyError:
            warn(f"This computer does not know the time zone {record['tzinfo']['key']}, so the dates are in UTC.")
    return _with_named_frequency(dates, record["freq"]) if record["freq"] else dates


def decode_labels(record: Record | None) -> Any:
    if record is None:
        return None
    if record["kind"] == "periods":
        labels = pd.PeriodIndex.from_ordinals(record["values"], freq=record["freq"])
    elif record["kind"] == "dates":
        labels = _dates(record)
    else:
        values = list(map(_decode, record.get("typed") or record["values"]))
        labels = pd.Index(values, object if record.get("dtype") == "object" else None, tupleize_cols=False)
    # Another version of pandas, or of the zone database, may refuse these two. The labels are right without them.
    if "dtype" in record:
        with contextlib.suppress(*_FAILURES):
            dtype = _decode(record["dtype"])
            labels = labels.astype(pd.CategoricalDtype(*dtype) if isinstance(dtype, tuple) else dtype)
    if "offset" in record:
        with contextlib.suppress(*_FAILURES):
            labels = with_frequency(labels, _decode(record["offset"]))
    return labels.set_names([_decode(record.get("typed name", record["name"]))])
