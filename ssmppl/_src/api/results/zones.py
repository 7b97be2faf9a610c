"""Time zones as plain data, for saved files."""

import contextlib
import datetime
import os
import re
import zoneinfo
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz as dateutil

from ssmppl._src.core.errors import warn

Record = dict[str, Any]
_KEY = re.compile(r"[\w+-]+(/[\w+-]+)*")
_DAYS_AHEAD = 3660
"""For how many days beyond the last row the saved zone must agree with the original."""


def _key(path: str) -> str:
    """The name in the zone database of a file's zone."""
    path = path if "zoneinfo" in path or not os.path.isabs(path) else os.path.realpath(path)
    return re.split(r"zoneinfo[\w.]*/(?:posix/)?", path.replace("\\", "/"))[-1]


def decode_zone(record: Record) -> Any:
    library = record["library"]
    if "seconds" in record:
        seconds, name = record["seconds"], record["name"]
        if library == "dateutil":
            return dateutil.UTC if (name, seconds) == ("UTC", 0) else dateutil.tzoffset(name, seconds)
        return datetime.timezone(datetime.timedelta(seconds=seconds), *([] if name is None else [name]))
    if not _KEY.fullmatch(key := record["key"]):
        raise ValueError(f"{key!r} is not the name of a time zone")
    if library == "dateutil" and (zone := dateutil.gettz(key)) is not None:
        return zone
    if library == "pytz":
        with contextlib.suppress(ImportError):
            import pytz  # optional since pandas 3

            return pytz.timezone(key)
    return zoneinfo.ZoneInfo(key)


def _records(zone: Any, date: pd.Timestamp) -> Iterator[Record]:
    """Descriptions that may fit the zone, the most faithful first."""
    library = type(zone).__module__.partition(".")[0]
    for name in (getattr(zone, attribute, None) for attribute in ("key", "zone", "_filename")):
        if isinstance(name, str):
            yield {"library": library, "key": _key(name)}
    seconds, name = date.utcoffset().total_seconds(), date.tzname()
    unnamed = library == "datetime" and name == datetime.timezone(date.utcoffset()).tzname(None)
    yield {"library": library, "seconds": seconds, "name": None if unnamed else name}
    for name in (os.environ.get("TZ", ""), "/etc/localtime", *sorted(zoneinfo.available_timezones())):
        yield {"library": "zoneinfo", "key": _key(name)}


def encode_zone(dates: pd.DatetimeIndex) -> Record:
    """A zone that shows these dates, and those of the years after them, as their own zone does."""
    known = dates.dropna().tz_convert(None).as_unit("s").to_numpy()
    known = known if len(known) else np.zeros(1, "datetime64[s]")
    ahead = known.max() + np.arange(_DAYS_AHEAD) * np.timedelta64(25, "h")
    probes = pd.DatetimeIndex(np.concatenate([known, ahead])).tz_localize("UTC")
    wall = probes.tz_convert(dates.tz).tz_localize(None)
    for record in _records(dates.tz, probes[0].tz_convert(dates.tz)):
        with contextlib.suppress(ValueError, KeyError, OSError):
            zone = decode_zone(record)
            if all(probes[part].tz_convert(zone).tz_localize(None).equals(wall[part]) for part in np.s_[::200, :]):
                return record
    warn(f"The time zone {dates.tz} is not in the zone database, so the file gives its dates in UTC.")
    return {"library": "datetime", "seconds": 0, "name": None}


def _offsets_called(name: str, dates: pd.DatetimeIndex) -> set[datetime.timedelta]:
    """The offsets that go by this abbreviation in the year of the last date."""
    year = min(max(int(dates.max().year), 1970), 2100)
    zones = map(zoneinfo.ZoneInfo, zoneinfo.available_timezones())
    moments = [datetime.datetime(year, month, 15, tzinfo=zone) for zone in zones for month in (1, 7)]
    offsets = {moment.utcoffset() or datetime.timedelta() for moment in moments if moment.tzname() == name}
    return {offset for offset in offsets if (dates + offset).is_normalized} or offsets


def zone_from_text(text: str, dates: pd.DatetimeIndex) -> Any:
    """The zone of a file that has only `str(zone)`, as those of version 0.1.0 do. `dates` are in UTC."""
    with contextlib.suppress(ValueError, KeyError, OSError):
        if found := re.fullmatch(r"tzfile\('(.*)'\)", text):
            return decode_zone({"library": "dateutil", "key": _key(found[1].replace("\\\\", "/"))})
        if found := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", text):
            return dateutil.tzoffset(found[1], int(found[2]))
        if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text):
            return datetime.timezone(datetime.timedelta(minutes=int(found[1])))
        if text in ("tzutc()", "tzlocal()"):
            return dateutil.UTC if text == "tzutc()" else dateutil.tzlocal()
        if re.fullmatch(r"UTC([+-]\d\d:\d\d)?|[+-]\d\d:?\d\d", text):
            return dates.tz_convert(text).tz
        if re.fullmatch(r"[+-]\d\d", text):
            return datetime.timezone(datetime.timedelta(hours=int(text)), text)
        return decode_zone({"library": "zoneinfo", "key": text})
    if len(offsets := _offsets_called(text, dates)) == 1:
        return datetime.timezone(offsets.pop(), text)
    warn(f"The file calls its time zone {text!r}, which does not tell its offset, so its dates are given in UTC.")
    return datetime.UTC
