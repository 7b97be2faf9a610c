"""Checks of the arguments that a model gives to the language's functions and to components."""

from typing import Any, NoReturn

import jax
import numpy as np

from ssmppl._src.core.errors import ModelError
from ssmppl._src.language.syntax.extension import caller


def refuse(message: str) -> NoReturn:
    raise ModelError(message, caller())


def is_plain(value: Any) -> bool:
    """Whether a value is known while the model is traced, rather than made from parameters, states or data."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def whole(what: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        refuse(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
