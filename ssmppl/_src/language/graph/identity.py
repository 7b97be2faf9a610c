"""When two traces in one process are the same graph: in every operation, constant, name and source line."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp

from ssmppl._src.core.fingerprints import fingerprint, reachable, users_code
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Node, Op, Program, Site, Var
from ssmppl._src.language.syntax import extension


def identify(graph: Graph) -> tuple[str, list[Any]]:
    """A fingerprint, and the user's code that the graph holds untraced: custom distributions and derivative rules."""
    untraced: list[Any] = []
    numbers = itertools.count()

    def rule(value: Any) -> list[Any]:
        # A library's rule follows from the function that it differentiates, and that has been traced.
        code = users_code(value)
        untraced.extend(code)
        return list(reachable(value)) if code else []

    def operation(equation: Any) -> list[Any]:
        name, params = equation.primitive.name, dict(equation.params)
        for key, value in params.items():
            if extension.is_derivative_rule(name, value):
                params[key] = rule(value)
            elif key == "callback":
                # A callback acts on the objects that it holds, so an equal copy is not the same callback. The graph
                # keeps them alive, so their ids stay valid.
                params[key] = value, [id(code) for code in users_code(value)]
        return [name, sorted(params.items()), equation.ctx]

    def opened(value: Any) -> Iterable[Any] | None:
        if isinstance(value, Op):
            return value.inputs, value.outputs, value.source, *operation(value.equation)
        if isinstance(value, Site):
            untraced.extend(users_code(value.family))
        if isinstance(value, Graph | Program | Node | Var):
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            # Each value is visited once, so this number distinguishes variables of the same shape and type.
            return [next(numbers), *fields] if isinstance(value, Var) else fields
        return extension.jaxpr_parts(value, operation)

    return fingerprint((jnp.result_type(float), graph), opened), untraced
