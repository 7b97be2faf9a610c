"""What is known while a model function runs: the data's shapes and the blocks declared so far."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from numpyro.distributions import Distribution

from ssmppl._src.core.errors import ModelError, Source
from ssmppl._src.core.scopes import Shared
from ssmppl._src.language.syntax.extension import caller


@dataclasses.dataclass(frozen=True)
class Declaration:
    """A block as the user declared it."""

    function: Callable[..., Any]
    source: Source | None
    at: Any = None
    substeps: int = 1
    reset: tuple[str, ...] = ()


@dataclasses.dataclass
class Recording:
    columns: Mapping[str, tuple[int, ...]]
    """The shape of one row of each column of the data."""
    blocks: dict[str, Declaration] = dataclasses.field(default_factory=dict)
    block: str | None = None
    """The block that is running, or None in the model's own body."""
    state_names: tuple[str, ...] = ()
    functions: dict[str, Any] = dataclasses.field(default_factory=dict)

    def shape_of(self, column: str) -> tuple[int, ...] | None:
        return self.columns.get(column)


_ACTIVE: contextvars.ContextVar[Recording | None] = contextvars.ContextVar("recording", default=None)


@dataclasses.dataclass(frozen=True)
class _Validation:
    """Replaces NumPyro's validation switch, which all threads share. It is off only where a model is running."""

    elsewhere: bool

    def __get__(self, distribution: Any, kind: type) -> bool:
        return self.elsewhere and _ACTIVE.get() is None


@contextlib.contextmanager
def _models_unvalidated() -> Iterator[None]:
    """Turn NumPyro's checks off within models, since they refuse a scale of 0. ssmppl makes its own checks."""
    switch: Any = _Validation(Distribution._validate_args)
    Distribution._validate_args = switch
    try:
        yield
    finally:
        if vars(Distribution)["_validate_args"] is switch:  # unless the user has set it meanwhile
            Distribution._validate_args = switch.elsewhere


_UNVALIDATED = Shared(_models_unvalidated)


@contextlib.contextmanager
def record(columns: Mapping[str, tuple[int, ...]]) -> Iterator[Recording]:
    recording = Recording(columns)
    with _UNVALIDATED:
        token = _ACTIVE.set(recording)
        try:
            yield recording
        finally:
            _ACTIVE.reset(token)


def active(word: str) -> Recording:
    recording = _ACTIVE.get()
    if recording is None:
        raise ModelError(
            f"ssm.{word} was called outside a model. Put it in a function decorated with @ssm.model, "
            "and pass that to ssm.simulate, ssm.filter or ssm.fit.",
            caller(),
        )
    return recording
