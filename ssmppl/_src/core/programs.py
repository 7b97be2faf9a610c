"""The library's outermost programs, whose compiled code is kept between processes.

JAX's own cache finds code by the lowered program, so every process must trace and lower the method again. Here the key
is what that trace depends on: the function, its static arguments, the types of the others, and the environment. A
program for which any of these cannot be identified is left to `jax.jit` and to JAX's cache.
"""

import contextlib
import functools
import importlib
import io
import math
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import register_backend_cache
from jax.interpreters import mlir

from ssmppl._src.core import caching, program_files
from ssmppl._src.core.environment import environment
from ssmppl._src.core.fingerprints import Settled, lasting_fingerprint
from ssmppl._src.core.progress import COMPILING, TRACING, counted_as
from ssmppl._src.core.scopes import COLLECTION_PAUSED, only_our_code

try:
    _config = importlib.import_module("jax._src.config")
    persistent_cache_min_compile_time_secs = _config.persistent_cache_min_compile_time_secs
    trace_context = _config.trace_context
    trace_state_clean = importlib.import_module("jax._src.core").trace_state_clean
except (ImportError, AttributeError):  # these are private, and without them every program is a plain `jax.jit`
    trace_state_clean = bool

_HELD = 4096
"""How many programs stay in memory."""
_LOCK = threading.Lock()


class _Code:
    """The compiled code for one signature. It takes the leaves of the arguments that are not static."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.run: Callable[..., Any] | None = None


@functools.lru_cache(_HELD, typed=True)
def _held(*signature: Any) -> _Code:
    return _Code()


register_backend_cache(_held, "ssmppl's programs")  # so that jax.clear_caches() empties it


@contextlib.contextmanager
def _noting_warnings() -> Iterator[list[type]]:
    """Collect the categories of the warnings in this scope, even ignored ones, by a filter that matches none."""
    noted: list[type] = []

    class Noting(type):
        def __subclasscheck__(cls, category: type) -> bool:
            if not issubclass(category, DeprecationWarning | PendingDeprecationWarning | ResourceWarning):
                noted.append(category)
            return False

    listener: Any = Noting("Listener", (Warning,), {})
    warnings.simplefilter("default", listener)
    try:
        yield noted
    finally:
        try:
            warnings.filters.remove(("default", None, listener, None, 0))  # type: ignore[attr-defined]
        except ValueError:  # another thread has replaced the filters, so a warning may have passed unseen
            noted.append(Warning)


class _TreePickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> None:
        if isinstance(value, Settled):
            raise pickle.PicklingError("A copy of this object would not be equal to it.")


def _copies_faithfully(tree: Any) -> bool:
    """Whether the structure of a result is the same after it has been pickled."""
    try:
        _TreePickler(file := io.BytesIO()).dump(tree)
        return bool(pickle.loads(file.getvalue()) == tree)
    except Exception:  # pickling runs the code of any class
        return False


@functools.cache
def _prepare_lapack() -> None:
    """jaxlib finds LAPACK's routines when it first lowers a call to one. Loaded code would crash without them."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _compiled_anew(lowered: Any, name: str) -> Any:
    """Compile without JAX's cache. Code that was loaded from there would lose its kernels when it is serialised again.

    JAX looks a module up by its name too, and stores nothing under this one.
    """
    module = lowered.compiler_ir()
    module.operation.attributes["sym_name"] = mlir.ir.StringAttr.get(f"kept_{name}", module.context)
    with persistent_cache_min_compile_time_secs(math.inf):
        return lowered.compile()


def _loaded(entry: bytes, count: int) -> Callable[..., Any]:
    executable, results, calls_out = pickle.loads(entry)
    if calls_out:
        _prepare_lapack()
    return serialize_executable.deserialize_and_load(executable, jax.tree.structure(((0,) * count, {})), results)


class KeptProgram:
    """What `program` returns. Other attributes, such as `eval_shape` and `lower`, are those of `jax.jit`."""

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static, self._options = function, sorted(static), options
        self._jitted = jax.jit(function, static_argnums=static, compiler_options=options)
        # Only the outermost `jit` may have options.
        self._nested = jax.jit(function, static_argnums=static) if options else self._jitted

    def __getattr__(self, name: str) -> Any:
        return getattr(self._jitted if trace_state_clean() else self._nested, name)

    def __call__(self, *args: Any, **named: Any) -> Any:
        if not trace_state_clean():
            return self._nested(*args, **named)
        folder = caching.in_use
        if folder is None or named or not only_our_code() or _debugging():
            return self._jitted(*args, **named)
        run, leaves = self._code(folder, args)
        return run(*leaves)

    def bound(self, *args: Any) -> Callable[[Any], Any]:
        """The program as a function of its last argument, an array of the type that it has here.

        Finding the code for a tree of arguments can take longer than running it, so this does that once. The function
        must be called in the present scope.
        """
        if not trace_state_clean() or _debugging():
            return functools.partial(self, *args[:-1])
        run, leaves = self._code(caching.in_use if only_our_code() else None, args)
        return functools.partial(run, *leaves[:-1])

    def _code(self, folder: str | None, args: Sequence[Any]) -> tuple[Callable[..., Any], list[Any]]:
        """The code for these arguments, and the leaves that it takes."""
        others = list(args)
        static = [others.pop(number) for number in reversed(self._static) if number < len(args)]
        leaves, tree = jax.tree_util.tree_flatten(others)
        # Unlike `jax.typeof` this takes almost no time, but it tells apart some arguments that can share their code.
        kinds = [(x.shape, x.dtype) if type(x) is np.ndarray else getattr(x, "aval", None) or _kind(x) for x in leaves]
        code = _held(self, folder is None, tree, trace_context(), tuple(kinds), *static)
        if code.run is None:
            code.run = self._found(folder, static, tree, leaves)
        return code.run, leaves

    def _found(self, folder: str | None, static: list[Any], tree: Any, leaves: list[Any]) -> Callable[..., Any]:
        """The code for these arguments: from memory, from the folder, or newly compiled."""
        types = tuple(map(jax.typeof, leaves))
        with _LOCK:
            code = _held(self, folder is None, tree, trace_context(), types, *static)
        with code.lock, counted_as(TRACING), COLLECTION_PAUSED:
            if code.run is None:
                code.run = self._made(folder, static, tree, leaves, types)
        return code.run

    def _made(self, folder: str | None, static: list[Any], tree: Any, leaves: list[Any], types: Any) -> Any:
        def arguments(leaves: Any) -> list[Any]:
            args = tree.unflatten(leaves)
            for number, value in zip(self._static, reversed(static), strict=False):
                args.insert(number, value)
            return args

        def flat(*leaves: Any) -> Any:
            return self._function(*arguments(leaves))

        flat.__name__ = self._function.__name__
        if folder is None:
            return jax.jit(flat, compiler_options=self._options).lower(*leaves).compile()
        setting = environment()
        parts = self._function, self._static, self._options, static, tree, types, trace_context(), setting
        if setting is None or (key := lasting_fingerprint(parts)) is None:
            return lambda *leaves: self._jitted(*arguments(leaves))
        if entry := program_files.read(folder, key):
            with counted_as(COMPILING), contextlib.suppress(Exception):  # whatever the reason, the entry is replaced
                return _loaded(entry, len(leaves))
        with _noting_warnings() as noted:
            lowered = jax.jit(flat, compiler_options=self._options).lower(*leaves)
        text = lowered.as_text()
        # A program that warns must be traced by every process, so that each of them warns.
        if noted or "callback" in text or not _copies_faithfully(lowered.out_tree):
            return lowered.compile()
        compiled = _compiled_anew(lowered, flat.__name__)
        with contextlib.suppress(ValueError, NotImplementedError, pickle.PicklingError, jax.errors.JaxRuntimeError):
            executable, _, results = serialize_executable.serialize(compiled)
            if environment() == setting:
                program_files.write(folder, key, pickle.dumps((executable, results, "custom_call" in text)))
        return compiled


def _kind(leaf: Any) -> Any:
    return type(leaf) if isinstance(leaf, np.number | np.bool_) or type(leaf) in (int, float) else jax.typeof(leaf)


def _debugging() -> bool:
    return jax.debug_nans.value or jax.debug_infs.value or jax.config.jax_disable_jit  # type: ignore[attr-defined]


def program(
    function: Callable[..., Any] | None = None,
    *,
    static_argnums: int | tuple[int, ...] = (),
    options: Mapping[str, Any] | None = None,
) -> Any:
    """`jax.jit` with XLA's `options`, for a function that Python code calls with positional arguments.

    What the function traces must follow from its arguments and the library's code, since a later process may not run
    it at all. For the same reason it must have no side effects.
    """
    if function is None:
        return functools.partial(program, static_argnums=static_argnums, options=options)
    static = (static_argnums,) if isinstance(static_argnums, int) else tuple(static_argnums)
    return KeptProgram(function, static, dict(options or {}))
