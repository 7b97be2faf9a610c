"""Fingerprints of Python values by their content, for deciding when compiled code can be used again.

Equal fingerprints must mean equal values. A value that cannot be inspected therefore gets a new fingerprint each
time, which costs a compilation but never gives a stale answer. Installed libraries are assumed not to change.
"""

import contextlib
import copyreg
import dataclasses
import functools
import gc
import hashlib
import sys
import types
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr

_SCALARS = {type(None), type(...), bool, int, float, complex, str, bytes}
_WRAPPERS = (property, staticmethod, classmethod, types.CellType)

Opener = Callable[[Any], Iterable[Any] | None]
"""A function that gives the parts that define a value, or None if the general rules should apply to it."""


class Settled:
    """An object whose meaning never changes, so that a fingerprint need not look inside it."""

    @functools.cached_property
    def serial(self) -> str:
        return uuid.uuid4().hex


_NOT_SEARCHED = (Settled, jax.core.Trace, Jaxpr, type(jax.tree_util.default_registry))
"""`reachable` stops at these. They refer to many objects, but to no code that is still to be run for their holder."""


def _is_installed(name: Any) -> bool:
    """Whether the module of this name belongs to Python, to ssmppl or to an installed library."""
    return isinstance(name, str) and name in sys.modules and _is_library_module(name)


@functools.cache
def _is_library_module(name: str) -> bool:
    top = name.partition(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None) or getattr(sys.modules[name], "__file__", None) or ""
    folders = set(Path(file).parts)
    return top in ("ssmppl", *sys.stdlib_module_names) or bool(folders & {"site-packages", "dist-packages"})


def _is_users_code(value: Any) -> bool:
    if isinstance(value, types.FunctionType):
        return not _is_installed(value.__globals__.get("__name__"))
    return isinstance(value, type) and not _is_installed(value.__module__)


def _library_name(value: Any) -> str | None:
    """The name of a library's module, class or public function."""
    if isinstance(value, types.ModuleType):
        return value.__name__ if _is_installed(value.__name__) else None
    if not callable(value) or not _is_installed(module := getattr(value, "__module__", None)):
        return None
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    named = isinstance(value, type) or vars(sys.modules[str(module)]).get(str(name)) is value
    return f"{module}.{name}" if named else None


def _atom(value: Any) -> bytes | None:
    """The content of a value that has no parts."""
    if type(value) in (tuple, list, dict):
        return None
    if isinstance(value, np.dtype):
        return repr(value).encode()
    if isinstance(value, jax.core.Tracer):
        return repr(value.aval).encode()
    if isinstance(value, jax.Array):
        value = np.asarray(value if isinstance(value.dtype, np.dtype) else jax.random.key_data(value))
    if (type(value) is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return f"{value.dtype}{value.shape}".encode() + value.tobytes()
    name = value.serial if isinstance(value, Settled) else _library_name(value)
    return None if name is None else name.encode()


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _own_items(namespace: Any) -> list[Any]:
    """The names and values in a module or a class, without those that Python itself keeps there."""
    kept = ((name, value) for name, value in vars(namespace).items() if name != "_abc_impl")
    return [(name, value) for name, value in kept if not name.startswith("__") or isinstance(value, types.FunctionType)]


def _parts(value: Any) -> Iterable[Any]:
    """Everything that a value holds. For a user's function, this includes the globals that it refers to."""
    if type(value) in (tuple, list, set, frozenset):
        return value
    if type(value) in (dict, types.MappingProxyType):
        return value.items()
    if isinstance(value, types.FunctionType):
        space = value.__globals__ if _is_users_code(value) else {}
        named = [space[name] for name in _names(value.__code__) if name in space]
        return value.__code__, value.__defaults__, value.__kwdefaults__, value.__closure__, vars(value), *named
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable
    if isinstance(value, types.ModuleType | type):
        return *getattr(value, "__bases__", ()), *_own_items(value)
    if isinstance(value, _WRAPPERS):
        return gc.get_referents(value)
    if isinstance(value, functools.cached_property):
        return (value.func,)
    if isinstance(value, types.MemberDescriptorType):
        return (value.__name__,)
    if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):
        return type(value), {name: part for name, part in vars(value).items() if not name.startswith("cache_")}
    # Fall back on what pickle would store, which is how a class declares its own state.
    with contextlib.suppress(Exception):
        reducer = copyreg.dispatch_table.get(type(value))  # type: ignore[attr-defined]
        state = reducer(value) if reducer else value.__reduce_ex__(4)
        if not isinstance(state, str):
            return type(value), *state[:3], *(list(items or ()) for items in state[3:5])
        if _is_installed(type(value).__module__):
            return type(value), state
    return (uuid.uuid4().hex,)


def fingerprint(value: Any, opener: Opener = lambda _: None) -> str:
    """A digest that is equal only for values of equal content. It is valid within one process only."""
    # Each value is kept alive here, so that Python does not reuse its id for another.
    known: dict[int, tuple[bytes, Any]] = {}

    def visit(value: Any, depth: int) -> bytes:
        if type(value) in _SCALARS:
            return repr(value).encode()
        if id(value) not in known:
            known[id(value)] = b"<around, at %d>" % depth, value
            parts = opener(value)
            if parts is not None or (content := _atom(value)) is None:
                content = b",".join([visit(part, depth + 1) for part in (_parts(value) if parts is None else parts)])
            total = hashlib.sha256(content).hexdigest()
            known[id(value)] = f"<{type(value).__name__} {total}>".encode(), value
        return known[id(value)][0]

    try:
        return visit((value,), 0).decode()
    except RecursionError:
        return uuid.uuid4().hex


def _is_plain(value: Any) -> bool:
    return type(value) in _SCALARS or isinstance(value, np.ndarray | np.generic | jax.Array)


def _is_users_mutable_object(value: Any) -> bool:
    """Frozen dataclasses do not count: JAX compares them by their fields, and so notices a change itself."""
    by_fields = dataclasses.is_dataclass(value) and type(value).__hash__ not in (None, object.__hash__)
    return _is_users_code(type(value)) and not by_fields and not isinstance(value, tuple)


def reachable(value: Any) -> Iterator[Any]:
    """The user's code and objects, and the plain values, that can be reached through containers and library objects."""
    pending, seen = [value], {}
    while pending:
        value = pending.pop()
        if _is_plain(value):
            yield value
        elif id(value) not in seen and not isinstance(value, _NOT_SEARCHED) and not _library_name(value):
            seen[id(value)] = value
            if _is_users_code(value) or isinstance(value, types.ModuleType) or _is_users_mutable_object(value):
                yield value
            elif isinstance(value, types.FunctionType):
                pending += [value.__closure__, value.__defaults__]
            else:
                pending += gc.get_referents(value)


def users_code(value: Any) -> list[Any]:
    """The user's own functions, classes and mutable objects within a value, such as a method with a custom move."""
    return [part for part in reachable(value) if not _is_plain(part)]
