"""The options that settle what a file leaves open, and how messages name them."""

import dataclasses
import shlex
from collections.abc import Sequence
from numbers import Real

from ssmppl._src.core.errors import DataError


@dataclasses.dataclass(frozen=True)
class Options:
    """Each is worked out from the file when it is left out. Lines count from 1."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    header: int | None = None
    skip: Sequence[int] | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    empty_rows: str | None = None
    date_format: str | None = None
    max_megabytes: float | None = None

    def __post_init__(self) -> None:
        for name, allowed in {"decimal": (".", ","), "empty_rows": ("skip", "missing")}.items():
            if getattr(self, name) not in (None, *allowed):
                raise DataError(f"{name} must be {allowed[0]!r} or {allowed[1]!r}, not {getattr(self, name)!r}.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise DataError(f"separator must be one character other than a quote, not {self.separator!r}.")
        if self.max_megabytes is not None and not (isinstance(self.max_megabytes, Real) and self.max_megabytes > 0):
            raise DataError(f"max_megabytes must be a positive number, not {self.max_megabytes!r}.")
        for line in (*(self.skip or ()), *([] if self.header is None else [self.header])):
            if not isinstance(line, int) or line < 1:
                raise DataError(f"header and skip take line numbers, which count from 1, not {line!r}.")


def option(name: str, value: str | int | list[int] | list[str]) -> str:
    """An option as it is written in Python and on the command line."""
    text = (",".join(map(str, value)) or "none") if isinstance(value, list) else str(value)
    return f"{name}={value!r} (--{name.replace('_', '-')}{'=' if text[0] == '-' else ' '}{shlex.quote(text)})"
