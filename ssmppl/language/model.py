"""The `model` decorator."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from ssmppl.errors import ModelError, Source

_REMEMBERED_CALLS = 64


class Model:
    """A model function. Calling it with the function's arguments gives the model to fit."""

    def __init__(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        if not callable(function):
            raise ModelError(f"@ssm.model decorates a function, not {type(function).__name__}.")
        functools.update_wrapper(self, function)
        self.function, self.args, self.kwargs = function, args, kwargs
        self.name: str = getattr(function, "__name__", "model")
        self.traces: list[Any] = []
        """The graphs traced so far, kept by `ssmppl.graph.cache`."""
        self._bind = functools.lru_cache(_REMEMBERED_CALLS, typed=True)(functools.partial(Model, function))

    @property
    def source(self) -> Source | None:
        code = getattr(self.function, "__code__", None)
        return code and Source(code.co_filename, code.co_firstlineno)

    def __call__(self, *args: Any, **kwargs: Any) -> "Model":
        args, kwargs = (*self.args, *args), {**self.kwargs, **kwargs}
        try:
            hash((args, *kwargs.values()))
        except TypeError:
            return Model(self.function, *args, **kwargs)
        # Equal arguments give the same object, and so reuse its compiled code.
        return self._bind(*args, **kwargs) if args or kwargs else self

    def run(self) -> None:
        try:
            inspect.signature(self.function).bind(*self.args, **self.kwargs)
        except TypeError as error:
            raise ModelError(
                f"The model's arguments do not fit: {error}. Pass {self.name}(...) with its arguments.",
                self.source,
            ) from None
        self.function(*self.args, **self.kwargs)

    def __repr__(self) -> str:
        arguments = [*map(repr, self.args), *(f"{k}={v!r}" for k, v in self.kwargs.items())]
        return f"<model {self.name}({', '.join(arguments)})>"


def model(function: Callable[..., Any]) -> Model:
    """Turn a function that declares parameters and blocks into a model."""
    return Model(function)
