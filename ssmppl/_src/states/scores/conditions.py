"""When a filter's gradient may be relied on.

Every estimate of a score takes a `Builder`, and a builder cannot be made without saying what its gradient is for. So a
method that a wrong gradient would mislead is refused even if it did not call `gradient_refusal` beforehand.
"""

import dataclasses
from collections.abc import Callable, Collection
from typing import Literal

import jax
from jax import Array

from ssmppl._src.analysis.gradients import Held, Obstacle, obstacles
from ssmppl._src.core.errors import MethodError, warn
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.lowering.system import System
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.particle import ParticleFilter
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell

Use = Literal["proposal", "series", "rows"]
"""What a gradient is for: a "proposal" that is then accepted or rejected by the likelihood itself, an estimate that
rests on the gradient of the whole "series", or one that rests on the gradients of the "rows" in turn.
"""


def _matters(found: Obstacle, method: Filter, use: Use) -> bool:
    if found.observed:
        # The edge of an observation's support bounds the parameters. The gradient is right within that bound, but the
        # gradients of single rows do not average to zero.
        return found.random or use == "rows"
    return found.certain or (found.random and method.random) or (found.by_row and use == "rows")


def gradient_obstacle(graph: Graph, names: Collection[str], method: Filter, use: Use = "series") -> Obstacle | None:
    """Why this filter's gradient in these parameters misses, or may miss, a part of their effect."""
    if use == "proposal":
        return None
    ensemble = method.random and not isinstance(method, ParticleFilter)
    held: Held = "normals" if isinstance(method, RaoBlackwell) else "noise" if ensemble else "draws"
    found = (o._replace(names=tuple(n for n in o.names if n in names)) for o in obstacles(graph, held))
    return max((o for o in found if o.names and _matters(o, method, use)), key=lambda o: o.certain, default=None)


def gradient_refusal(graph: Graph, names: Collection[str], method: Filter, use: Use = "series") -> str | None:
    """Why a method that follows the gradient would give a wrong answer, if it would."""
    found = gradient_obstacle(graph, names, method, use)
    return f"it follows the gradient, which ignores the fact that {found}" if found and found.certain else None


def warn_of(found: Obstacle | None) -> None:
    if found is not None:
        doubt = " It is right if the model is continuous there." * (not found.certain)
        warn(
            f"The score may miss part of the gradient: {found}.{doubt} A sampler that uses it for proposals stays "
            "exact, but an estimate that follows it does not."
        )


def with_gradient_warnings(graph: Graph, method: Filter, params: Params) -> Params:
    """The same parameters, which warn if they are differentiated where this filter's gradient may be wrong."""

    def watch(name: str, value: Array) -> Array:
        if (found := gradient_obstacle(graph, (name,), method)) is None:
            return value

        def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            warn_of(found)
            return primals[0], tangents[0]

        same = jax.custom_jvp(lambda value: value)
        same.defjvp(rule)
        return same(value)

    return {name: watch(name, value) for name, value in params.items()}


@dataclasses.dataclass(frozen=True)
class Builder:
    """The system as a function of a flat vector, in which `method`'s likelihood is to be differentiated."""

    graph: Graph
    names: Collection[str]
    """The parameters that the vector sets."""
    method: Filter
    use: Use
    params: Callable[[Array], Params]

    def __post_init__(self) -> None:
        if reason := gradient_refusal(self.graph, self.names, self.method, self.use):
            raise MethodError(f"This method does not fit the model: {reason}.")

    def __call__(self, theta: Array) -> System:
        return System.at(self.graph, self.params(theta))
