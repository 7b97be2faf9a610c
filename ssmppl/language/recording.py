"""What is known while a model function runs: the data's shapes and the blocks declared so far."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ssmppl.errors import ModelError, Source
from ssmppl.language.extension import caller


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
    asked: dict[str, tuple[int, ...] | None] = dataclasses.field(default_factory=dict)
    """The columns whose shape the model depended on."""
    functions: dict[str, Any] = dataclasses.field(default_factory=dict)

    def shape_of(self, column: str) -> tuple[int, ...] | None:
        self.asked[column] = self.columns.get(column)
        return self.asked[column]


_ACTIVE: contextvars.ContextVar[Recording | None] = contextvars.ContextVar("recording", default=None)


@contextlib.contextmanager
def record(columns: Mapping[str, tuple[int, ...]]) -> Iterator[Recording]:
    recording = Recording(columns)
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
