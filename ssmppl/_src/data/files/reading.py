"""`ssm.read_table`."""

import contextlib
import functools
import io
import os
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssmppl._src.core.errors import DataError, suggest
from ssmppl._src.data.files import columns as kinds
from ssmppl._src.data.files.grids import HEAD, CellGrid, sheet_question, text_grid, workbook_grids
from ssmppl._src.data.files.layout import data_lines, find_header
from ssmppl._src.data.files.names import element, holds, key, locate
from ssmppl._src.data.files.options import Options, option
from ssmppl._src.data.files.sizes import Limit
from ssmppl._src.data.files.values import Column, is_value, marks_shown, numbers

Kinds = dict[str, str]
"""What to make of each column, by name: "numbers", "times", "text" or "inferred"."""

_OTHER_COMPRESSIONS = {"bzip2": rb"BZh\d1AY&SY", "xz": rb"\xfd7zXZ\x00", "Zstandard": rb"\x28\xb5\x2f\xfd"}


class TableFile:
    """A file's bytes, from which columns are read once their names are known. Its format is detected from them."""

    def __init__(self, path: str | os.PathLike[str], options: Options) -> None:
        self.path, self.options = Path(path).expanduser(), options
        self._grids: dict[tuple[str, ...], CellGrid] = {}
        limit = Limit(options.max_megabytes)
        with self._named():
            try:
                self.raw = self.path.read_bytes()
                self.raw = limit.gunzipped(self.raw) if self.raw.startswith(b"\x1f\x8b") else self.raw
            except (OSError, EOFError, zlib.error) as error:
                raise DataError(f"It cannot be read: {getattr(error, 'strerror', None) or error}.") from None
            if self.raw.startswith(b"\xd0\xcf\x11\xe0"):
                raise DataError("It is an old .xls workbook, or has a password. Save it as plain xlsx or CSV.")
            if compression := next(
                (name for name, mark in _OTHER_COMPRESSIONS.items() if re.match(mark, self.raw)), None
            ):
                raise DataError(f"It is compressed with {compression}. Decompress it first, or compress it with gzip.")
            self._parquet = self._read_parquet(limit) if self.raw.startswith(b"PAR1") and b"\0" in self.raw else None
            self._sheets = workbook_grids(self.raw, limit) if self.raw.startswith(b"PK\x03\x04") else None

    @contextlib.contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            raise DataError(f"{self.path}: {error}") from None

    def _read_parquet(self, limit: Limit) -> pd.DataFrame:
        try:
            limit.check_parquet(self.raw)
            frame = pd.read_parquet(io.BytesIO(self.raw))
        except DataError:
            raise
        except (OSError, ValueError, NotImplementedError) as error:
            raise DataError(f"It is not a readable Parquet file: {error}") from None
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        return (frame.reset_index(levels) if levels else frame).rename(columns=str)

    def _grid(self, names: Sequence[str]) -> CellGrid:
        if self._sheets is None:
            foreign = tuple(name for name in names if not name.isascii())
            if foreign not in self._grids:
                self._grids[foreign] = text_grid(self.raw, self.options.encoding, self.options.separator, foreign)
            return self._grids[foreign]
        sheets = list(self._sheets)
        if not sheets:
            raise DataError("It is empty.")
        if self.options.sheet is not None:
            fitting = [title for title in sheets if title == self.options.sheet]
            fitting = fitting or [title for title in sheets if key(title) == key(self.options.sheet)]
        else:
            fitting = [title for title in sheets if len(sheets) == 1 or _has_header(self._sheets[title], names)]
        if len(fitting) != 1:
            raise sheet_question(fitting or sheets)
        return self._sheets[fitting[0]]

    def headers(self, names: Sequence[str] = ()) -> list[str]:
        """The header, which is found by looking for these names."""
        if self._parquet is not None:
            return list(self._parquet.columns)
        with self._named():
            return find_header(self._grid(names), names, self.options).texts

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        """The shape of one row of a column, or None if there is no such column."""
        headers = self.headers([name])
        with self._named():
            positions = locate(headers, name)
        if positions is None or self._parquet is None or positions.ndim:
            return None if positions is None else positions.shape
        return next((np.shape(cell) for cell in self._parquet.iloc[:, int(positions)].dropna()), ())

    def frame(self, wanted: Kinds, others: bool = False) -> pd.DataFrame:
        """The wanted columns under the names given, and with `others` the rest under their own."""
        headers = self.headers(list(wanted))
        with self._named():
            found = {name: self._locate(headers, name) for name in wanted}
            if others:
                taken = {position for positions in found.values() for position in positions.flat}
                rest = [header for position, header in enumerate(headers) if header and position not in taken]
                found |= {name: self._locate(headers, name) for name in _column_names(rest)}
                found = dict(sorted(found.items(), key=lambda item: item[1].min()))
            needed = 1 + max(int(positions.max()) for positions in found.values())
            read = self._typed if self._parquet is not None else self._reader(wanted, needed)
            result = {}
            for name, positions in found.items():
                parts = [read(int(position), wanted.get(name, "inferred")) for position in positions.flat]
                result[name] = list(np.stack(parts, 1).reshape(-1, *positions.shape)) if positions.ndim else parts[0]
        return pd.DataFrame(result, index=None if self._parquet is None else self._parquet.index)

    def _locate(self, headers: list[str], name: str) -> np.ndarray:
        positions = locate(headers, name)
        if positions is None:
            hint = "If its header was not found, pass header=, separator= or encoding= (--header, and so on)."
            known = suggest(name, filter(None, headers))
            raise DataError(f"It has no column {name!r}. {known} {hint * (self._parquet is None)}".strip())
        return positions

    def _typed(self, position: int, kind: str) -> Any:
        """A Parquet column keeps its type, unless it holds numbers or times as text."""
        assert self._parquet is not None
        series = self._parquet.iloc[:, position]
        if kind not in ("numbers", "times") or pd.api.types.infer_dtype(series.astype(object).dropna()) != "string":
            return series.array
        cells = [cell.strip() if isinstance(cell, str) else "" for cell in series]
        column = Column(str(series.name), cells, range(1, len(cells) + 1))
        return _CONVERTERS[kind](column, self.options, lambda: _usual_mark(cells, None, cells))

    def _reader(self, wanted: Kinds, needed: int) -> Callable[[int, str], Any]:
        grid = self._grid(list(wanted))
        header = find_header(grid, list(wanted), self.options)
        rows = data_lines(grid, header, needed, "times" in wanted.values(), self.options)
        lines = [row.number for row in rows]

        def read(position: int, kind: str) -> Any:
            column = Column(header.texts[position], [row.cells[position] for row in rows], lines)
            mark = functools.partial(_usual_mark, (cell for row in rows for cell in row.cells), grid.separator)
            values = _CONVERTERS[kind](column, self.options, lambda: mark(own=column.cells))
            if grid.guessed_encoding:
                texts = zip(lines, values, strict=True) if isinstance(values, list) else ()
                _require_ascii([*[(header.number, column.name)] * (kind == "inferred"), *texts])
            return values

        return read


_CONVERTERS: dict[str, Callable[..., Any]] = {
    "numbers": numbers,
    "times": kinds.times,
    "text": lambda column, *_: kinds.text(column),
    "inferred": kinds.inferred,
}


def _has_header(grid: CellGrid, names: Sequence[str]) -> bool:
    """Whether a sheet has these names and some values, as a sheet of notes has not."""
    head = grid.lines[:HEAD]
    named = any(all(holds(line.texts, name) for name in names) for line in head)
    return named and any(is_value(cell) for line in head for cell in line.cells)


def _column_names(headers: Sequence[str]) -> list[str]:
    """Headers such as y[0] and y[1] make one column. One such as weight[1] alone is a name."""
    vectors = {name for name, index in map(element, headers) if index and not any(index) and name not in headers}
    return [name if (name := element(header)[0]) in vectors else header for header in headers]


def _usual_mark(cells: Any, separator: str | None, own: Sequence[Any]) -> str | None:
    """The decimal mark of the file's other numbers.

    Failing that, 1.234 is read with a decimal point, unless semicolons separate the cells.
    """
    shown = marks_shown(cells)
    if separator != ";" and not any("," in str(cell) for cell in own):
        # A comma in another column, such as a list of codes, is too little to turn a fraction into thousands.
        return None if shown == {","} else "."
    return shown.pop() if len(shown) == 1 else None


def _require_ascii(texts: Sequence[tuple[int, str | None]]) -> None:
    for line, text in texts:
        if text and not text.isascii():
            raise DataError(
                f"Line {line} is not UTF-8, and the file does not name its code page. Pass "
                f"{option('encoding', 'cp1252')} if it should read {text!r}, or else the code page it was saved in."
            )


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    time: str | None = None,
    text: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    skip: Sequence[int] | None = None,
    decimal: str | None = None,
    missing: Sequence[str] = (),
    empty_rows: str | None = None,
    date_format: str | None = None,
    max_megabytes: float | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet or xlsx file. What is ambiguous raises a `DataError` that names the option for it.

    `columns` names the numeric columns to read; without it, all are read. `time` names a column of dates or
    numbers, and `text` those to keep as written. These names match headers whatever their case and spacing,
    and are the names in the result. Headers such as y[0], y[1] make one column of vectors.

    `header` is the line of the names and `skip` the lines to leave out, counting from 1. `missing` adds
    spellings of a missing value. `empty_rows` is "skip" or "missing". `date_format` is a `strptime` format,
    "serial" for a spreadsheet's day numbers, or "number". A compressed file (gzip, xlsx or Parquet) is refused if it
    expands to more than `max_megabytes`, which is 500 by default.
    """
    codes = [str(code) for code in _listed(missing)]
    options = Options(
        sheet, encoding, separator, header, _listed(skip), decimal, codes, empty_rows, date_format, max_megabytes
    )
    wanted = dict.fromkeys([] if time is None else [time], "times") | dict.fromkeys(_listed(text), "text")
    wanted |= {name: "numbers" for name in _listed(columns) or () if name not in wanted}
    return TableFile(path, options).frame(wanted, others=columns is None or not wanted)
