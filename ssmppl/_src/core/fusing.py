"""Compiling a loop over small arrays as one piece of machine code, for the duration of a call to ssmppl.

On a CPU, XLA runs a loop's body as many kernels, and launching one costs more than its work on a few numbers. It
emits a whole loop as one kernel only if an iteration touches little memory. We raise that limit. XLA itself still
decides which loops it can fuse, and the arithmetic is the same.

JAX's `compiler_options` cannot set the limit, and XLA_FLAGS would change the user's other programs. So this wraps the
private function that makes JAX's compile options. Marking loops with `set_xla_metadata` is public, but aborts XLA in
JAX 0.10. The environment variable SSMPPL_FUSE=off leaves JAX unchanged. The same happens if that function has been
removed or changed: the loops are then slower, and nothing else differs.
"""

import contextlib
import importlib
import os
from collections.abc import Callable, Iterator
from typing import Any

_OPTION = b"xla_cpu_small_while_loop_byte_threshold"
_BYTES = 2**18
_PATH = (500, 3, 3)
"""Field numbers of xla_backend_extra_options, debug_options and executable_build_options, from the inside out."""


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _field(number: int, content: bytes) -> bytes:
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _with_limit(options: Any) -> Any:
    """The options with the limit raised, which JAX's Python interface cannot do.

    The limit is appended in serialised form, since two concatenated protocol buffers parse as their union.
    """
    given, added = options.SerializeAsString(), _field(1, _OPTION) + _field(2, str(_BYTES).encode())
    for number in _PATH:
        added = _field(number, added)
    return options if _OPTION in given else type(options).ParseFromString(given + added)


def _fusing(make: Callable[..., Any]) -> Callable[..., Any]:
    def get_compile_options(*args: Any, **named: Any) -> Any:
        options = make(*args, **named)
        with contextlib.suppress(AttributeError, TypeError, ValueError, RuntimeError):
            if named.get("backend").platform == "cpu" and options.num_partitions == 1:  # type: ignore[union-attr]
                return _with_limit(options)
        return options

    return get_compile_options


@contextlib.contextmanager
def small_loops_fused() -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        if os.environ.get("SSMPPL_FUSE", "").lower() not in ("off", "0"):
            with contextlib.suppress(ImportError, AttributeError):
                compiler: Any = importlib.import_module("jax._src.compiler")
                undo.callback(setattr, compiler, "get_compile_options", compiler.get_compile_options)
                compiler.get_compile_options = _fusing(compiler.get_compile_options)
        yield
