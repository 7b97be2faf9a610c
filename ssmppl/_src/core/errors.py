"""The errors and the warning that ssmppl raises."""

import difflib
import inspect
import linecache
import os
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
"""The folder of ssmppl. A line of code outside it belongs to the user or to another library."""


class Source(NamedTuple):
    """A line of the user's program."""

    file: str
    line: int

    def __str__(self) -> str:
        return f"{os.path.basename(self.file)}:{self.line}"

    @property
    def text(self) -> str:
        return linecache.getline(self.file, self.line).strip()

    def quoted(self) -> str:
        return f'  File "{self.file}", line {self.line}\n    {self.text}'.rstrip()


class ModelError(ValueError):
    """A mistake in a model. `source` is the line that holds it."""

    def __init__(self, message: str, source: Source | None = None) -> None:
        super().__init__(message if source is None else f"{message}\n{source.quoted()}")
        self.source = source


class DataError(ValueError):
    """Data or parameter values that do not fit the model."""


class MethodError(ValueError):
    """A method that does not fit the model, or a setting that is out of range."""


class InferenceWarning(UserWarning):
    """A result that should not be trusted as it stands."""


for _public in (ModelError, DataError, MethodError, InferenceWarning):
    _public.__module__ = "ssmppl"  # a traceback then shows the name that users catch


def warn(message: str) -> None:
    """Warn at the line of the user's call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InferenceWarning, stacklevel=level)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them all."""
    names = {str(other).lower(): str(other) for other in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"The names are: {', '.join(map(repr, names.values())) or 'none'}."


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse a setting that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise MethodError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_probability(name: str, value: Any) -> None:
    """Refuse a setting that is not strictly between 0 and 1."""
    if not (hasattr(value, "__float__") and 0 < value < 1):
        raise MethodError(f"{name} must lie between 0 and 1, not {value}.")
