"""From the bytes of a text file or a workbook to lines of cells."""

import codecs
import collections
import contextlib
import csv
import datetime
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ssmppl._src.core.errors import DataError
from ssmppl._src.data.files.names import key
from ssmppl._src.data.files.options import option
from ssmppl._src.data.files.sizes import Limit
from ssmppl._src.data.files.values import Cell, as_text, is_value

HEAD = 200
"""The lines in which the separator and the header are looked for."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "euc_jp", "mac_roman", "cp850", "cp866", "koi8_r", "iso8859_2"]


class Line(NamedTuple):
    number: int
    cells: list[Cell]
    """Empty for a blank line, which differs from a line of empty cells."""

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def texts(self) -> list[str]:
        return list(map(as_text, self.cells))


class CellGrid(NamedTuple):
    lines: list[Line]
    separator: str | None = None
    """None in a workbook."""
    guessed_encoding: bool = False
    """Whether letters outside ASCII may have been misread."""


def _decode(raw: bytes, encoding: str | None, names: Sequence[str]) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess. It is no guess if the expected names appear under a code page."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 8:
        encoding = "utf-16-be" if raw[:400:2].count(0) > raw[1:400:2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8"), False
    except LookupError:
        raise DataError(f"{encoding!r} is not an encoding. Examples are utf-8, cp1252 and shift_jis.") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
            raise DataError(f"Line {line} is not valid {encoding}. Pass the file's encoding= (--encoding).") from None
    foreign = [key(name) for name in names if not name.isascii()]
    damaged = raw.decode("utf-8", "replace")
    if foreign and all(name in key(damaged[:20_000]) for name in foreign):
        return damaged, True
    for page in _CODE_PAGES if foreign else ():
        with contextlib.suppress(UnicodeDecodeError):
            head = key(raw.decode(page)[:20_000])
            if all(name in head for name in foreign):
                return raw.decode(page), False
    return raw.decode("cp1252", "replace"), True


def _split(lines: Sequence[str], separator: str, strict: bool) -> Iterator[Line]:
    reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=False), 0
    try:
        for fields in reader:
            # An unclosed quote swallows the lines below it, which then look like one cell that holds rows.
            spanned = lines[start + 1 : reader.line_num]
            if strict and spanned and "".join(lines[start : reader.line_num]).count('"') % 2:
                raise csv.Error("a quote is never closed")
            rows = [text.split(separator) for text in spanned if text.count(separator) >= max(len(fields) - 1, 1)]
            if strict and any(is_value(row[0].strip()) for row in rows):
                raise csv.Error("a quote opens a cell that takes in the rows below")
            blank = len(fields) < 2 and not lines[start].strip()
            yield Line(start + 1, [] if blank else [field.strip() for field in fields])
            start = reader.line_num
    except csv.Error as error:
        if strict:
            raise DataError(f"Line {start + 1} cannot be split into cells: {error}. Check its quotes.") from None


def _agreement(lines: Sequence[str], separator: str) -> int:
    """How many lines split into the commonest number of cells, or 0 if the separator splits no line of names."""
    rows = [line for line in _split(lines[:HEAD], separator, strict=False) if line.filled]
    widths = collections.Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    named = any(len(row.cells) > 1 and not all(is_value(cell) for cell in row.cells if cell) for row in rows)
    count = max(widths.values(), default=0)
    return count if named and 2 * widths.total() >= sum(any(map(is_value, row.cells)) for row in rows) else 0


def text_grid(raw: bytes, encoding: str | None, separator: str | None, names: Sequence[str]) -> CellGrid:
    text, guessed = _decode(raw, encoding, names)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"Line {line} holds a NUL byte, so it is damaged, or is not text, Parquet or xlsx. If it is text, pass "
            "its encoding= (--encoding)."
        )
    # A doubled carriage return is one line end: a CSV writer's, translated again by Windows.
    lines = io.StringIO(text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\r\n", "\n"), newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        separator, lines[0] = separator or declared[1], "\n"
    lines = ["\n" if line.startswith("```") else line for line in lines]
    if separator is None:
        # The comma loses a tie, as it may be a decimal mark; so a single column is not split at commas either.
        # A comma after a closing quote is no decimal mark, though.
        order = ",\t;|" if any(re.match(r'"[^"]*",', line) for line in lines[:HEAD]) else "\t;|,"
        separator = max(order, key=lambda candidate: _agreement(lines, candidate))
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    return CellGrid(list(_split(lines, separator, strict=True)), separator, guessed)


def _cell(saved: Any, written: Any) -> Cell:
    value = saved.value
    if value is None:
        # A formula with no saved result is not a missing value.
        return str(written.value) if written.data_type == "f" and saved.data_type == "n" else ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    return float(value) if isinstance(value, int | float) else str(value).strip()


def workbook_grids(raw: bytes, limit: Limit) -> dict[str, CellGrid]:
    """The sheets that hold anything, by name."""
    import openpyxl  # slow to import, and needed for workbooks only

    grids, cells = {}, 0
    try:
        limit.check_archive(raw)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other features that hold no data
            books = [openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=only) for only in (True, False)]
            for saved, written in zip(books[0].worksheets, books[1].worksheets, strict=True):
                for sheet in (saved, written):
                    sheet.reset_dimensions()  # some programs declare a wrong size, which would cut the table short
                rows, width = [], 0
                for pair in zip(saved.rows, written.rows, strict=True):
                    rows.append(list(map(_cell, *pair)))
                    width = max(width, len(rows[-1]), 1)
                    limit.require_cells(cells + width * len(rows))  # empty cells take no room in the file
                cells += width * len(rows)
                lines = [Line(at + 1, row + [""] * (width - len(row))) for at, row in enumerate(rows)]
                if any(line.filled for line in lines):
                    grids[saved.title] = CellGrid([line if line.filled else Line(line.number, []) for line in lines])
    except DataError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise DataError(
            f"It is a zip archive, but not a readable xlsx workbook ({error}). Unpack it, or save it as xlsx."
        ) from None
    return grids


def sheet_question(sheets: Sequence[str]) -> DataError:
    return DataError(f"The sheets with data are {list(sheets)}. Choose one, as in {option('sheet', sheets[0])}.")
