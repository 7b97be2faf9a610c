"""The tracer: runs a model function once and builds its graph."""

import contextlib
import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.errors import DataError, ModelError, Source, suggest
from ssmppl._src.language.graph import checks
from ssmppl._src.language.graph.changing import into_state
from ssmppl._src.language.graph.convert import Converter, constant, pruned, variable
from ssmppl._src.language.graph.functions import check_functions
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.hoist import hoisted
from ssmppl._src.language.graph.ir import Program, Shape, Var
from ssmppl._src.language.graph.state import StateType, named_parts, widest
from ssmppl._src.language.syntax import extension, words
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.language.syntax.recording import Declaration, Recording, record

_FIXES: dict[type, str] = {
    jax.errors.TracerBoolConversionError: (
        "Python's `if`, `while`, `and`, `or`, `max` and `min` cannot look at a state, a parameter or data. "
        "Use jnp.where(condition, a, b), `&`, `|`, jnp.maximum or jnp.minimum."
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy was given a state, a parameter or data. Use jax.numpy, and wrap a NumPy array in "
        "jnp.asarray before indexing it."
    ),
    jax.errors.TracerIntegerConversionError: (
        "A list, a range or a shape was given a state, a parameter or data. Index a jnp array instead."
    ),
    jax.errors.ConcretizationTypeError: (
        "A plain Python number is needed here, but this is a state, a parameter or data. Use jax.numpy "
        "in place of `math`, float() and int()."
    ),
    jax.errors.UnexpectedTracerError: (
        "A value made in one block is used in another. Pass it through the state instead."
    ),
}


@contextlib.contextmanager
def _at_users_line(recording: Recording) -> Iterator[None]:
    """Restate an error from the model's code at the line that caused it."""

    def declaration() -> Source | None:
        """A block that a component supplies has no line of the user's, except the one that declared it."""
        return recording.blocks[recording.block].source if recording.block else None

    try:
        yield
    except DataError:
        raise
    except ModelError as error:
        if error.source or not declaration():
            raise
        raise ModelError(str(error), declaration()) from None
    except Exception as error:
        frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        fix = next((text for kind, text in _FIXES.items() if isinstance(error, kind)), None)
        if isinstance(error, KeyError) and error.args and recording.state_names:
            fix = f"There is no {error.args[0]!r} here. {suggest(error.args[0], recording.state_names)}"
        source = extension.first_user_line(reversed(frames)) or declaration()
        raise ModelError(fix or f"{type(error).__name__}: {error}", source) from error


def _without_state(blocks: dict[str, Declaration]) -> None:
    """Complete the blocks of a static model, which is treated as one whose state is empty."""
    observation = blocks["observation"]
    try:
        inspect.signature(observation.function).bind()
    except TypeError:
        raise ModelError(
            "The model has no initial block, so there is no state for the observation function to take. Define "
            "functions under @ssm.initial and @ssm.transition, or for a static model remove the argument.",
            observation.source,
        ) from None
    blocks["initial"] = Declaration(lambda: {}, observation.source)
    blocks["transition"] = Declaration(lambda state: state, observation.source)
    blocks["observation"] = Declaration(lambda state: observation.function(), observation.source)


class _Blocks:
    """Traces the declared blocks, inside the trace of the model's body."""

    def __init__(self, model: Model, recording: Recording, unobserved: bool) -> None:
        if unobserved and "observation" not in recording.blocks:
            recording.blocks["observation"] = Declaration(lambda *state: None, model.source)
        if "observation" in recording.blocks and not recording.blocks.keys() & {"initial", "transition"}:
            _without_state(recording.blocks)
        for block in ("initial", "transition", "observation"):
            if block not in recording.blocks:
                raise ModelError(
                    f"The model has no {block} block. Define a function under @ssm.{block} inside it.",
                    model.source,
                )
        self.recording, self.declared = recording, recording.blocks
        self.jaxprs: dict[str, Any] = {}
        self._trace("initial", self._initial, with_state=False)
        while True:
            before = dict(self.state.parts)
            self._trace("transition", self._transition)
            if before == self.state.parts:
                break
        for block in sorted(self.declared.keys() - self.jaxprs.keys()):
            self._trace(block, self._for_effect(block), with_state=block != "initial proposal")

    def _trace(self, block: str, function: Callable[..., Any], with_state: bool = True) -> None:
        declaration = self.declared[block]
        try:
            inspect.signature(declaration.function).bind(*[None] * with_state)
        except TypeError:
            wanted = "one argument, the state" if with_state else "no arguments"
            raise ModelError(f"The {block} function must take {wanted}.", declaration.source) from None
        self.recording.block = block
        parts = list(self.state.parts.values()) if with_state else []
        self.jaxprs[block] = jax.make_jaxpr(lambda *parts: function(declaration, *parts))(*parts)

    def _initial(self, declaration: Declaration) -> list[Array]:
        state = declaration.function()
        parts = named_parts(state, "initial", declaration.source)
        types = {name: jax.ShapeDtypeStruct(part.shape, widest(part.dtype)) for name, part in parts.items()}
        self.recording.state_names = tuple(parts)
        self.state = StateType(jax.tree.structure(state), types)
        return list(parts.values())

    def _transition(self, declaration: Declaration, *parts: Array) -> list[Array]:
        names, count = list(self.state.parts), declaration.substeps
        for name in declaration.reset:
            if name not in names:
                message = f"reset names {name!r}, which is not part of the state. {suggest(name, names)}"
                raise ModelError(message, declaration.source)

        def step(parts: list[Array]) -> list[Array]:
            result = self.state.conform(declaration.function(self.state.rebuild(parts)), declaration.source)
            # If a type has widened, this trace is thrown away, so the cast loses nothing.
            return [new.astype(old.dtype) for new, old in zip(result, parts, strict=True)]

        start = [jnp.zeros_like(p) if n in declaration.reset else p for n, p in zip(names, parts, strict=True)]
        if count == 1:
            return step(start)
        end, length = words.time(), words.dt() / count

        def substep(parts: list[Array], steps_left: Array) -> tuple[list[Array], None]:
            extension.emit(extension.Mark("clock", "", (), end.dtype, None), end - steps_left * length, length)
            return step(parts), None

        return lax.scan(substep, start, jnp.arange(count - 1, -1, -1, dtype=end.dtype))[0]

    def _for_effect(self, block: str) -> Callable[..., None]:
        def call(declaration: Declaration, *parts: Array) -> None:
            declaration.function(*([] if block == "initial proposal" else [self.state.rebuild(parts)]))

        return call


def trace(model: Model, columns: Mapping[str, Shape], unobserved: bool = False) -> Graph:
    """The model's graph, for columns whose rows have these shapes."""
    traced: list[_Blocks] = []

    def body() -> list[Any]:
        model.run()
        traced.append(_Blocks(model, recording, unobserved))
        return [value for jaxpr in traced[0].jaxprs.values() for value in jaxpr.consts if _is_traced(value)]

    with record(columns) as recording, _at_users_line(recording):
        setup_jaxpr = jax.make_jaxpr(body)()
    blocks = traced[0]
    reads: dict[tuple[str, str], Var] = {}
    setup = Converter(reads)
    captured = setup.inline(setup_jaxpr, (), None)
    supply = iter(captured)
    programs = {name: _program(blocks, name, reads, supply) for name in blocks.jaxprs}
    used = frozenset().union(*(program.free for program in programs.values()))
    proposals = {"initial": programs.get("initial proposal"), "transition": programs.get("proposal")}
    graph = Graph(
        name=model.name,
        setup=pruned((), setup.nodes, [var for var in dict.fromkeys(captured) if var in used]),
        initial=programs["initial"],
        transition=programs["transition"],
        observation=programs["observation"],
        state={name: variable(part) for name, part in blocks.state.parts.items()},
        start_time=blocks.declared["initial"].at,
        substeps=blocks.declared["transition"].substeps,
        proposals={block: program for block, program in proposals.items() if program is not None},
        functions=recording.functions,
    )
    graph = into_state(graph)
    checks.check(graph, blocks.declared, unobserved)
    check_functions(graph)
    return hoisted(graph)


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _program(blocks: _Blocks, name: str, reads: dict[tuple[str, str], Var], captured: Iterator[Var]) -> Program:
    closed, source = blocks.jaxprs[name], blocks.declared[name].source
    jaxpr, values = extension.opened(closed)
    constants = [
        next(captured) if _is_traced(value) else constant(value, var.aval)
        for value, var in zip(values, jaxpr.constvars, strict=True)
    ]
    inputs = [variable(var.aval) for var in jaxpr.invars]
    converter = Converter(reads)
    outputs = converter.inline(closed, inputs, source, constants)
    if name == "initial":
        types = [part.dtype for part in blocks.state.parts.values()]
        cast = jax.make_jaxpr(lambda *parts: [p.astype(t) for p, t in zip(parts, types, strict=True)])
        shapes = [jax.ShapeDtypeStruct(var.shape, var.dtype) for var in outputs]
        outputs = converter.inline(cast(*shapes), outputs, source)
    return pruned(inputs, converter.nodes, outputs)
