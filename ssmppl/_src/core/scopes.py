"""Settings that hold for the duration of a call to ssmppl, and how worker threads inherit them."""

import contextlib
import contextvars
import gc
import importlib
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from ssmppl._src.core.fingerprints import fingerprint, users_code

Result = TypeVar("Result")

_CALL = jax.make_user_context(None)
"""None outside a call to ssmppl. JAX includes this value in the cache keys of traces and compiled code."""
_FRESH = itertools.count(1)
_TRACES_KEPT = 512
_JAX_SCOPES = [scope for scope in vars(jax).values() if isinstance(scope, type(jax.default_device))]


class Shared:
    """A scope over settings that all threads share. They are put back when the last thread leaves it."""

    def __init__(self, *scopes: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._scopes, self._lock, self._entered, self._users = scopes, threading.Lock(), contextlib.ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                with contextlib.ExitStack() as entered:
                    for scope in self._scopes:
                        entered.enter_context(scope())
                    self._entered = entered.pop_all()
            self._users += 1

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._entered.close()


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


COLLECTION_PAUSED = Shared(_without_collection)
"""For an import or a trace. Their many lasting objects would set off a full garbage collection."""


def full_precision_products() -> contextlib.AbstractContextManager[Any]:
    """A scope in which matrix products have full precision, unless the user has chosen a precision.

    By default a recent GPU keeps only 10 bits in a float32 matrix product.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def our_call() -> contextlib.AbstractContextManager[Any]:
    return _CALL(_CALL.value or "ssmppl")


def in_our_call() -> bool:
    return _CALL.value is not None


def only_our_code() -> bool:
    """Whether this is a call to ssmppl whose methods run no code of the user's. See `depend_on`."""
    return _CALL.value == "ssmppl"


def code_in_use() -> Any:
    """A key for a cache of traces. It changes with the user's code that this call depends on. See `depend_on`."""
    return _CALL.value


def afresh() -> contextlib.AbstractContextManager[Any]:
    """A scope in which JAX reuses no earlier trace, such as that of a `scan` body which reads a global."""
    number = next(_FRESH)
    if number % _TRACES_KEPT == 0:
        # JAX would keep the traces of jax.numpy's functions from every such scope for ever. Compiled code is kept.
        with contextlib.suppress(ImportError, AttributeError):
            importlib.import_module("jax._src.interpreters.partial_eval").trace_to_jaxpr.cache_clear()
    return _CALL(f"trace {number}")


def depend_on(*values: Any) -> None:
    """For the rest of this call, reuse compiled code only if the user's code in `values` has not changed since.

    This is for code that runs while a method is compiled, such as a custom move, and so cannot be traced in advance.
    """
    if in_our_call() and (code := users_code(values)):
        # Leaving `our_call` puts the earlier value back.
        _CALL(fingerprint((_CALL.value, code))).__enter__()


def inheriting(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap `function` so that any thread runs it under this thread's current JAX scopes and context variables."""
    settings = [(scope, scope.value) for scope in (*_JAX_SCOPES, _CALL)]
    settings.append((jax.disable_jit, jax.config.values["jax_disable_jit"]))
    variables = contextvars.copy_context()

    @contextlib.contextmanager
    def scopes() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for scope, value in settings:
                stack.enter_context(scope(value))
            yield

    return lambda *args: variables.copy().run(scopes()(function), *args)
