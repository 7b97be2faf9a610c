"""From text to dates. One format must fit the whole column, and no other that fits may give different dates."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence

import pandas as pd

from ssmppl._src.core.errors import DataError
from ssmppl._src.data.files.options import option

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_SHAPES = (
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}",
    r"\d{4}[-/m]\d\d?|\d\d?[-/]\d{4}",
    r"\d{4}[- ]?q[1-4]|q[1-4][- ]?\d{4}",
    rf"(?:\d{{1,4}}\.?[- /]?)?{_MONTH}[- /]?\d{{1,4}}(?:,? \d{{2,4}})?|\d{{4}}[- ]{_MONTH}",
    rf"[a-z]+day, (?:{_MONTH} \d\d?,|\d\d? {_MONTH}) \d{{4}}",
    r"\d{4}年\d\d?月(?:\d\d?日)?",
)
_DATE = re.compile(rf"(?:{'|'.join(_SHAPES)})(?:,?[t ]\d\d?:\d\d.*)?", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_OFFSET = re.compile(r":\d\d(\.\d+)? ?[Z+-]")
_QUARTER = re.compile(r"(?:(\d{4})[- ]?)?q([1-4])(?:[- ]?(\d{4}))?", re.IGNORECASE)
_TIME_FORMATS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S%z", " %H:%M:%S %z")


def looks_like_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def _formats() -> Iterator[str]:
    for year in ("%Y", "%y"):
        for mark in "/-":
            yield from (mark.join(order) for order in (("%d", "%m", year), ("%m", "%d", year), (year, "%m", "%d")))
        # Nobody who writes dots puts the month first.
        yield from (f"%d.%m.{year}", f"{year}.%m.%d", f"%d. %m. {year}")
        for month in ("%b", "%B"):
            yield from (mark.join(("%d", month, year)) for mark in (" ", "-", "/", ""))
            yield from (f"{month} %d, {year}", f"{month} %d {year}", f"%d. {month} {year}")
            yield from (f"{month} {year}", f"{month}-{year}")
    yield from ("%Y-%m", "%Y/%m", "%YM%m", "%m/%Y", "%m-%Y", "%Y %b", "%Y-%b", "%Y %B", "%Y-%b-%d")
    yield from ("%A, %B %d, %Y", "%A, %d %B %Y", "%Y年%m月%d日", "%Y年%m月")


def _parsed(texts: Sequence[str], date_format: str) -> pd.DatetimeIndex:
    """The texts as dates, with NaT where the format does not fit."""
    try:
        return pd.DatetimeIndex(pd.to_datetime(texts, format=date_format, errors="coerce"))
    except ValueError:
        # Offsets that differ, as across a change to summer time, have only UTC in common.
        return pd.DatetimeIndex(pd.to_datetime(texts, format=date_format, errors="coerce", utc=True))


def _readings(texts: Sequence[str]) -> dict[str, pd.DatetimeIndex]:
    """The dates under every format that fits the first text."""
    if _ISO.match(texts[0]):
        # pandas would also take a bare year or month here, and read a time without an offset among others as UTC.
        zoned = bool(_OFFSET.search(texts[0]))
        alike = [text if _ISO.match(text) and bool(_OFFSET.search(text)) == zoned else "" for text in texts]
        return {"ISO8601": _parsed(alike, "ISO8601")}
    time_formats = _TIME_FORMATS if any(":" in text for text in texts) else _TIME_FORMATS[:1]
    readings = {}
    for date in _formats():
        if any(_parsed(texts[:1], date + time_format).notna()[0] for time_format in time_formats):
            # Spreadsheets leave out the time at midnight, so the format of the time may differ from row to row.
            options = {date + time_format: _parsed(texts, date + time_format) for time_format in time_formats}
            best = min(options, key=lambda date_format: options[date_format].isna().sum())
            dates = options[best]
            for other in options.values():
                dates = dates.where(dates.notna(), other) if dates.hasnans and other.tz == dates.tz else dates
            readings[best] = dates
    return readings


def _quarter_as_date(text: str) -> str:
    match = _QUARTER.fullmatch(text)
    return (
        f"{match[1] or match[3]}-{3 * int(match[2]) - 2:02}-01" if match and bool(match[1]) != bool(match[3]) else text
    )


def dates(texts: Sequence[str], date_format: str | None, at: Callable[[int], str]) -> pd.DatetimeIndex:
    """The texts as dates. `at` says where the text at a position stands, for messages."""
    try:
        readings = (
            {date_format: _parsed(texts, date_format)} if date_format else _readings(list(map(_quarter_as_date, texts)))
        )
    except (ValueError, re.error) as error:
        raise DataError(f"date_format={date_format!r} is not a format of dates: {error}") from None
    fitting = {name: found for name, found in readings.items() if not found.hasnans}
    if not fitting:
        row = max((int(found.isna().argmax()) for found in readings.values()), default=0)
        inferred = "in the format of those above" if row else "in a known format"
        cause = f"in the format {date_format!r}" if date_format else inferred
        raise DataError(
            f"{at(row)}, which is not a date {cause}. Correct it, give the format as in "
            f"{option('date_format', '%d/%m/%Y')}, or leave the line out with skip= (--skip)."
        )
    for (name, found), (rival, other) in itertools.combinations(fitting.items(), 2):
        if (found != other).any():
            row = int((found != other).argmax())
            raise DataError(
                f"{at(row)}, and no date shows which part is the day. Pass {option('date_format', name)} for "
                f"{found[row]:%d %B %Y}, or {option('date_format', rival)} for {other[row]:%d %B %Y}."
            )
    name, found = next(iter(fitting.items()))
    if not date_format and "%y" in name and (found.year >= 2040).any():
        row = int((found.year >= 2040).argmax())
        raise DataError(
            f"{at(row)}, whose century is not clear. Write the years with four digits, or pass "
            f"{option('date_format', name)} to read it as {found[row].year}."
        )
    return found
