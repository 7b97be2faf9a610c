"""One trace for each model, precision and set of column shapes."""

import functools
import sys
import types
from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from narwhals.dependencies import is_polars_dataframe, is_polars_series

from ssmppl.errors import ModelError
from ssmppl.graph.ir import Graph, Shape
from ssmppl.graph.trace import trace
from ssmppl.language.model import Model

_KEPT = 16


class _Trace(NamedTuple):
    graph: Graph
    asked: dict[str, Shape | None]
    setting: tuple[Any, ...]


def graph_of(model: Model, columns: Mapping[str, Shape], unobserved: bool = False) -> Graph:
    """With `unobserved`, for a call that only simulates, the model need not observe anything."""
    if not isinstance(model, Model):
        raise ModelError(f"Expected a model, not {type(model).__name__}. Decorate its function with @ssm.model.")
    setting = _setting(model)
    for known in model.traces:
        usable = known.setting == setting and (unobserved or known.graph.observed)
        if usable and all(columns.get(name) == shape for name, shape in known.asked.items()):
            return known.graph
    graph, asked = trace(model, columns, unobserved)
    model.traces[:] = [_Trace(graph, asked, _setting(model)), *model.traces[: _KEPT - 1]]
    return graph


def _setting(model: Model) -> tuple[Any, ...]:
    """The precision and the outside values that the model uses, so that a changed one is not left stale."""
    roots = (model.function, model.args, model.kwargs)
    return (jnp.result_type(float), *_outside_values(roots, getattr(model.function, "__globals__", {}), {}))


def outside_values(function: Any) -> tuple[Any, ...]:
    """The same for any function of the user's."""
    return tuple(_outside_values(function, getattr(function, "__globals__", {}), {}))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


@functools.cache
def _in_users_file(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    if not isinstance(file, str) or module.partition(".")[0] in {"ssmppl", *sys.stdlib_module_names}:
        return False
    return not {"site-packages", "dist-packages"} & set(Path(file).parts)


def _is_users(module: Any, home: dict[str, Any]) -> bool:
    """Whether a module, given by name, is the model's own or another that is not an installed library."""
    return isinstance(module, str) and (module == home.get("__name__") or _in_users_file(module))


def _named(space: dict[str, Any], names: list[str], home: dict[str, Any], opened: set[int]) -> Iterator[Any]:
    """The values that these names have in a module, and in the user's modules that they lead to."""
    opened.add(id(space))
    for value in (space[name] for name in names if name in space):
        if not isinstance(value, types.ModuleType):
            yield value
        elif _is_users(value.__name__, home) and id(vars(value)) not in opened:
            yield from _named(vars(value), names, home, opened)


def _parts(value: Any, home: dict[str, Any]) -> list[Any]:
    """What a container, a class or an object holds, and what a function takes from its closure and its module."""
    if isinstance(value, types.FunctionType):
        parts = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        parts += [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        if value.__globals__ is home or _is_users(value.__globals__.get("__name__"), home):
            parts += _named(value.__globals__, list(_names(value.__code__)), home, set())
        return parts
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords, *value.keywords.values()]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, type):
        own = (item for base in value.__mro__ if _is_users(base.__module__, home) for item in vars(base).items())
        return [part for name, part in own if not name.startswith("__") or isinstance(part, types.FunctionType)]
    if isinstance(value, types.ModuleType | Model):
        return []
    parts, users = jax.tree.leaves(value), _is_users(type(value).__module__, home)
    if users or isinstance(value, types.SimpleNamespace | Namespace) or not jax.tree_util.all_leaves([value]):
        parts += getattr(value, "__dict__", {}).values()
    return [*parts, type(value)] if users else parts


def _columns(value: Any) -> list[np.ndarray] | None:
    """The labels and the values of a data frame or of one of its columns."""
    if isinstance(value, pd.DataFrame):
        parts = [value.index, value.columns, *(column for _, column in value.items())]
    elif isinstance(value, pd.Series):
        parts = [value.index, value]
    elif is_polars_dataframe(value):
        parts = [value.columns, *value.get_columns()]
    elif isinstance(value, pd.Index) or is_polars_series(value):
        parts = [value]
    else:
        return None
    return [np.asarray(part) for part in parts]


def _hashed(array: np.ndarray) -> tuple[Any, ...]:
    return array.shape, array.dtype.str, hash(repr(array.tolist()) if array.dtype.hasobject else array.tobytes())


def _outside_values(value: Any, home: dict[str, Any], visited: dict[int, Any]) -> Iterator[Any]:
    """The numbers, arrays, data frames, functions and classes that can be reached from a value."""
    if isinstance(value, bool | int | float | str | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array):
        plain = not isinstance(value, jax.core.Tracer) and isinstance(value.dtype, np.dtype)
        yield _hashed(np.asarray(value)) if plain else id(value)
    elif (columns := _columns(value)) is not None:
        yield from map(_hashed, columns)
    else:
        if isinstance(value, type):
            yield value
        elif callable(value):
            # A function under `jit`, as most of jax.numpy's are, has the code of the one that it wraps.
            inner = getattr(value, "__wrapped__", None)
            yield type(value), getattr(value, "__name__", None), *(getattr(f, "__code__", None) for f in (value, inner))
        if id(value) not in visited:
            visited[id(value)] = value
            for part in _parts(value, home):
                yield from _outside_values(part, home, visited)
