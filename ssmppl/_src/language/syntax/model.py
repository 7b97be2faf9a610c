"""The `model` decorator."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from ssmppl._src.core.errors import ModelError, Source


class Model:
    """A model function. Calling it with the function's arguments gives the model to fit."""

    def __init__(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        if not callable(function):
            raise ModelError(f"@ssm.model decorates a function, not {type(function).__name__}.")
        functools.update_wrapper(self, function)
        self.function, self.args, self.kwargs = function, args, kwargs
        self.name: str = getattr(function, "__name__", "model")

    @property
    def source(self) -> Source | None:
        code = getattr(self.function, "__code__", None)
        return code and Source(code.co_filename, code.co_firstlineno)

    def __call__(self, *args: Any, **kwargs: Any) -> "Model":
        return Model(self.function, *self.args, *args, **(self.kwargs | kwargs))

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
