"""A user's function of the state, traced so that the compiler can prove how it depends on the state and the time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ssmppl._src.analysis.flow import Flow, trace_flow
from ssmppl._src.analysis.terms import Term, Terms, filled, joined
from ssmppl._src.language.graph.convert import program_of
from ssmppl._src.language.graph.interpret import run
from ssmppl._src.language.graph.ir import Program, Var
from ssmppl._src.language.syntax import extension

_TIME = 1


@dataclasses.dataclass(frozen=True, eq=False)
class VectorField:
    program: Program
    outer: dict[Var, Any]
    """The values that the function takes from its enclosing scope. All are held fixed over the step."""

    @staticmethod
    def of(function: Callable[[Array], Any], vector: Array) -> "VectorField":
        program, outer = program_of(jax.make_jaxpr(lambda vector: function(vector))(vector))
        for read in program.reads:
            if read.kind != "time":
                outer[read] = extension.emit(extension.Mark(read.kind, read.name, read.shape, read.dtype, read.source))
        return VectorField(program, outer)

    def _clock(self, value: Any) -> dict[Var, Any]:
        return {read: value for read in self.program.reads if read.kind == "time"}

    def __call__(self, vector: Array, time: Array) -> list[Array]:
        """The function, with `time` for `ssm.time()`. It must make no draws."""
        return run(self.program, {**self.outer, **self._clock(time)}, [vector], lambda *_: (None, None), {})[0]

    @functools.cached_property
    def _flow(self) -> Flow:
        state = np.array([Term(2 << i) for i in range(self.program.inputs[0].size)], object)
        outer: dict[Any, Terms] = self._clock(filled((), Term(_TIME)))
        return trace_flow(self.program, outer, [state], lambda site, args, _: filled((), joined(args)))

    @property
    def term(self) -> Term:
        return joined(self._flow.outputs)

    @property
    def reads_time(self) -> bool:
        return bool(self.term.origins & _TIME)

    @property
    def reads_state(self) -> bool:
        return bool(self.term.origins & ~_TIME)

    @property
    def nonlinearity(self) -> str | None:
        """The operation that makes the function nonlinear in the state, or None if it is affine."""
        nonlinearity = self.term.nonlinearity_within(~_TIME)
        return nonlinearity and str(nonlinearity)

    def follows(self, outputs: np.ndarray, inputs: np.ndarray) -> bool:
        """Whether each of these elements of the result is affine in its own element of the state, and in no other."""
        made = self._flow.outputs[0]
        return all(made[i] == Term(2 << int(j)) for i, j in zip(outputs, inputs, strict=True))
