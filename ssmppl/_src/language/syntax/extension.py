"""The primitive behind `ssm.sample` and the like, and all access to jaxprs, through JAX's extension API."""

import dataclasses
import functools
import inspect
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.extend import core, linear_util
from jax.interpreters import batching

from ssmppl._src.core.errors import PACKAGE, Source
from ssmppl._src.language.families.base import Family

_LIBRARIES = (PACKAGE, *(os.path.dirname(str(m.__file__)) + os.sep for m in (jax, numpyro, equinox)))
_MODELS = PACKAGE + "models" + os.sep
_ENTRY = os.path.join(PACKAGE, "_src", "language", "graph", "cache.py")
_STANDARD = os.path.dirname(os.__file__)


@functools.cache
def _is_users_file(file: str) -> bool:
    return file.startswith(_MODELS) or not (file.startswith(_LIBRARIES) or os.path.dirname(file) == _STANDARD)


def first_user_line(frames: Iterable[tuple[str, int]]) -> Source | None:
    """The first of these (file, line) pairs, from the inside out, that belongs to a model and not to a library."""
    for file, line in frames:
        if file == _ENTRY:  # the outer frames are the caller's, and a graph must not depend on who calls
            break
        if _is_users_file(file):
            return Source(file, line)
    return None


def caller() -> Source | None:
    """The line of the model that is running now."""

    def frames() -> Iterator[tuple[str, int]]:
        frame = inspect.currentframe()
        while frame is not None:
            yield frame.f_code.co_filename, frame.f_lineno
            frame = frame.f_back

    return first_user_line(frames())


@dataclasses.dataclass(frozen=True, eq=False)
class Mark:
    """What a call such as `ssm.sample` leaves in the jaxpr.

    It holds everything about that call, since JAX may reuse the trace of a function without running it again.
    """

    kind: str
    name: str
    shape: tuple[int, ...]
    dtype: Any
    source: Source | None
    family: Family | None = None
    support: Any = None
    """The support, where it is known without the arguments."""


_mark = core.Primitive("ssmppl")
_mark.def_abstract_eval(lambda *_, mark: jax.core.ShapedArray(mark.shape, mark.dtype))


def _map_mark(axis: Any, args: Sequence[Any], dims: Sequence[Any], *, mark: Mark) -> tuple[Any, Any]:
    # A draw differs between the lanes of a vmap even when its arguments do not; a read of data never does.
    if mark.family is None and all(dim is None for dim in dims):
        return _mark.bind(*args, mark=mark), None
    moved = [
        jnp.broadcast_to(arg, (axis.size, *jnp.shape(arg))) if dim is None else jnp.moveaxis(arg, dim, 0)
        for arg, dim in zip(args, dims, strict=True)
    ]
    family = mark.family and mark.family.mapped()
    return _mark.bind(*moved, mark=dataclasses.replace(mark, shape=(axis.size, *mark.shape), family=family)), 0


batching.fancy_primitive_batchers[_mark] = _map_mark


def emit(mark: Mark, *args: Any) -> jax.Array:
    return _mark.bind(*args, mark=mark)


def mark_of(equation: Any) -> Mark | None:
    return equation.params["mark"] if equation.primitive is _mark else None


def marks_within(equation: Any) -> Iterator[Mark]:
    """The marks anywhere in the jaxprs that an equation holds."""
    for jaxpr in core.jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            if mark := mark_of(inner):
                yield mark
            yield from marks_within(inner)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants, whether or not it came closed."""
    return (jaxpr.jaxpr, list(jaxpr.consts)) if hasattr(jaxpr, "consts") else (jaxpr, [])


def jaxpr_parts(value: Any, operation: Callable[[Any], list[Any]]) -> list[Any] | None:
    """What defines a jaxpr, given what defines an equation's operation. None for other values."""
    if not isinstance(value, (core.ClosedJaxpr, core.Jaxpr)):
        return None
    jaxpr, constants = opened(value)
    numbers: dict[Any, int] = {}

    def named(atoms: Iterable[Any]) -> list[Any]:
        return [(np.asarray(a.val) if is_literal(a) else numbers.setdefault(a, len(numbers)), a.aval) for a in atoms]

    inputs = named([*jaxpr.constvars, *jaxpr.invars])
    equations = [(named(own.invars), named(own.outvars), *operation(own)) for own in jaxpr.eqns]
    return [constants, inputs, equations, named(jaxpr.outvars)]


def is_derivative_rule(primitive: str, parameter: Any) -> bool:
    """Whether an equation's parameter is Python code that JAX runs only to differentiate or to map it."""
    return primitive.startswith("custom_") and (callable(parameter) or isinstance(parameter, linear_util.WrappedFun))


@functools.cache
def _library_primitives() -> set[Any]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(("jax._src.", "equinox."))]
    held = (value for module in modules for name, value in list(vars(module).items()) if name.endswith("_p"))
    return {value for value in held if isinstance(value, core.Primitive)}


def is_library_primitive(primitive: Any) -> bool:
    """Whether a primitive's name says what it does. The rules of the user's own primitive are untraced code."""
    return primitive in _library_primitives()


def scan_layout(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carried, _ = equation.params["ft_in"].unpack()
    return len(constants), len(carried)


def source_of(equation: Any) -> Source | None:
    traceback = equation.source_info.traceback
    if traceback is None:
        return None
    pairs = zip(*traceback.raw_frames(), strict=True)
    wanted = ((code, at) for code, at in pairs if _is_users_file(code.co_filename) or code.co_filename == _ENTRY)
    return first_user_line((code.co_filename, traceback.code_addr2line(code, at)) for code, at in wanted)


def apply(equation: Any, args: Sequence[Any]) -> list[Any]:
    """Run an equation's primitive on new operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*args, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def expansion(equation: Any) -> Any:
    """The jaxpr that an equation stands for, if JAX defines its primitive by others, as `einsum` is in 0.12."""
    if equation.primitive.name != "call_hi_primitive" or not hasattr(equation.primitive, "to_lojax"):
        return None
    types = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    return jax.make_jaxpr(functools.partial(equation.primitive.to_lojax, **equation.params))(*types)


def is_library(jaxpr: Any) -> bool:
    """Whether a jaxpr is the trace of a library's function."""
    file = jaxpr.debug_info.func_filename
    return file is not None and not file.startswith(PACKAGE) and file.startswith(_LIBRARIES)


def computed_from(values: Iterable[Any], sources: Sequence[Any], time: bool) -> bool:
    """Whether a traced value is computed from one of `sources`, or from ssm.time(), other than through a draw."""
    left, seen = list(values), set()
    while left:
        if any(left[-1] is source for source in sources):
            return True
        parent = getattr(left.pop(), "parent", None)
        if parent is not None and id(parent) not in seen:
            seen.add(id(parent))
            mark = mark_of(parent)
            if time and mark and mark.kind == "time":
                return True
            left += [] if mark and mark.family else parent.in_tracers
    return False


def frames_of(equation: Any) -> list[tuple[str, str]]:
    """The file and the function of each call that led to an equation, innermost first."""
    traceback = equation.source_info.traceback
    return [] if traceback is None else [(code.co_filename, code.co_name) for code in traceback.raw_frames()[0]]
