"""Gaussian conditionals (Lindley and Smith, 1972), alone and under indicators (Kuo and Mallick, 1998).

Each factor that involves the block is exp(-|r|^2 / 2), with whitened residuals r that are affine in it. With J their
Jacobian, the step from the current value is Gaussian with precision P = J'J and mean P^-1 h, where h = -J'r.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics import linalg, truncated
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.parameters.gibbs.base import Block, Grouped, Update
from ssmppl._src.parameters.gibbs.conjugate import corrected, first_obstacle
from ssmppl._src.parameters.gibbs.current import Current, own_key, sites_of
from ssmppl._src.parameters.gibbs.discrete import levels_of
from ssmppl._src.parameters.gibbs.factors import Key
from ssmppl._src.parameters.gibbs.proofs import GAUSSIAN, not_gaussian, own_law_obstacle, own_use, separable, uses

LARGEST = 2000
"""The most elements that are drawn together, unless they are independent."""
_ACCEPT = LARGEST
"""The child of a group's stream for its Metropolis test. The lower ones are for its elements."""


def _joined(arrays: Any) -> Array:
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, arrays)])


def _split(current: Current, names: Sequence[str], vector: Array) -> dict[str, Array]:
    parts = jnp.split(vector, np.cumsum([current[name].size for name in names])[:-1])
    return {name: part.reshape(current[name].shape) for name, part in zip(names, parts, strict=True)}


def _residuals(current: Current, names: Sequence[str], without: Mapping[Key, str]) -> Callable[[Array], Array]:
    found = {key for name in names for key, use in uses(current.graph, name).items() if use.law in GAUSSIAN}

    def residuals(vector: Array) -> Array:
        factors = current.replace(_split(current, names, vector)).factors(sorted(found - without.keys()))
        return _joined(factor.whitened(constant_scale=True)[0] for factor in factors.values())

    return residuals


class Quadratic(NamedTuple):
    """The log density of a step s is  h's - s'Ps / 2  up to a constant, with h = `linear` and P = `precision`."""

    linear: Array
    precision: Array

    @staticmethod
    def of(residuals: Callable[[Array], Array], vector: Array, group: Array) -> "Quadratic":
        """The quadratic in the elements of `group`. An index beyond the end of `vector` is only padding."""
        errors, jvp = jax.linearize(residuals, vector)
        jacobian = jax.vmap(jvp)((group[:, None] == jnp.arange(len(vector))).astype(vector.dtype))
        precision = linalg.product(jacobian, jacobian.T) + jnp.diag(jnp.where(group < len(vector), 0.0, 1.0))
        return Quadratic(-linalg.product(jacobian, errors), precision)

    def integrated(self, normals: Array) -> tuple[Array, Array]:
        """The log of the density's integral over the step, up to a constant, and a draw of the step."""
        factor = linalg.cholesky(self.precision, definite=True)
        white = linalg.solve_lower(factor, self.linear)
        log_integral = jnp.sum(white**2) / 2 - jnp.sum(jnp.log(jnp.diagonal(factor)))
        return log_integral, linalg.solve_upper(factor.T, white + normals)

    def within(self, low: Array, high: Array, stream: Stream) -> Array:
        """A step between these bounds, an element at a time (Geweke, 1991)."""

        def one(i: Array, step: Array) -> Array:
            linear = self.linear[i] - linalg.product(self.precision[i], step)
            return step.at[i].set(truncated.normal(stream.child(i), linear, self.precision[i, i], low[i], high[i]))

        return lax.fori_loop(0, len(low), one, jnp.zeros_like(low))


def any_truncated(graph: Graph, names: Sequence[str]) -> bool:
    return any(own_use(graph, name).truncated for name in names)


@dataclasses.dataclass(frozen=True)
class Gaussian(Grouped):
    """Unknowns with Gaussian, truncated Gaussian or flat priors that enter only Gaussian means, and affinely."""

    def independent(self, graph: Graph) -> bool:
        """Whether the elements are independent given the rest, so that all are drawn at once with no matrix."""
        name = self.names[0]
        return len(self.names) == 1 and separable(graph, name) and not not_gaussian(graph, self.names)

    def refusal(self, graph: Graph) -> str | None:
        for name in self.names:
            if reason := own_law_obstacle(graph, name):
                return reason
        if reason := first_obstacle(not_gaussian(graph, self.names)):
            return reason
        shapes = [sites_of(graph)[name].shape for name in self.names]
        if (reason := self.grouping_refusal(shapes)) or self.independent(graph):
            return reason
        if drawn := [name for name in self.names if name not in graph.params]:
            return f"{drawn[0]!r} is drawn at each row, so it needs a block to itself and independent elements"
        table = self.table(shapes)
        if len(left := np.setdiff1d(np.arange(sum(map(math.prod, shapes))), table)):
            return f"element {left[0]} is in none of the groups"
        if table.shape[1] > LARGEST:
            return f"a matrix for {table.shape[1]} elements is too large. Split them with each= or groups="
        return None

    def reason(self, graph: Graph) -> str:
        kind = "truncated Gaussian" if any_truncated(graph, self.names) else "Gaussian"
        tested = ", with a Metropolis test for the initial state" * bool(not_gaussian(graph, self.names))
        return f"enters Gaussian means affinely, so its conditional is {kind}{tested}"

    def _bounds(self, current: Current) -> list[Array]:
        laws = [f.law() for f in current.factors(own_key(current.graph, name) for name in self.names).values()]
        return [
            _joined(
                law.bounds[k] if law.bounds else jnp.full(current[name].shape, end)
                for name, law in zip(self.names, laws, strict=True)
            )
            for k, end in enumerate((-jnp.inf, jnp.inf))
        ]

    def update(self, current: Current, memory: Any, stream: Stream) -> Update:
        graph, names = current.graph, self.names
        others, bounded = not_gaussian(graph, names), any_truncated(graph, names)
        residuals, vector = _residuals(current, names, others), _joined(current[name] for name in names)
        low, high = self._bounds(current)
        if self.independent(graph):
            errors, jvp = jax.linearize(residuals, vector)
            vjp = jax.linear_transpose(jvp, vector)
            linear, precision = -vjp(errors)[0], vjp(jvp(jnp.ones_like(vector)))[0]
            if bounded:
                step = truncated.normal(stream, linear, precision, low - vector, high - vector)
            else:
                step = linear / precision + stream.normal(vector.shape) * lax.rsqrt(precision)
            return Update(current.replace(_split(current, names, jnp.clip(vector + step, low, high))))

        def moved(vector: Array, group: Array, stream: Stream) -> Array:
            quadratic = Quadratic.of(residuals, vector, group)
            if bounded:
                below, above = (jnp.append(end - vector, s)[group] for end, s in ((low, -1), (high, 1)))
                step = quadratic.within(below, above, stream)
            else:
                step = quadratic.integrated(stream.normal(group.shape))[1]
            return jnp.clip(vector.at[group].add(step, mode="drop"), low, high)

        def one(vector: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            own = stream.child(item[0])
            old, new = (current.replace(_split(current, names, v)) for v in (vector, moved(vector, item[1], own)))
            kept = corrected(old, new, others, own.child(_ACCEPT))
            return _joined(kept.current[name] for name in names), jnp.asarray(kept.acceptance, float)

        table = self.table([current[name].shape for name in names])
        if bounded and others:
            # A pass over several elements is not reversible, so it cannot serve as a proposal.
            table = np.arange(len(vector))[:, None]
        vector, acceptances = lax.scan(one, vector, (jnp.arange(len(table)), jnp.asarray(table)))
        return Update(current.replace(_split(current, names, vector)), None, jnp.mean(acceptances))


@dataclasses.dataclass(frozen=True)
class SpikeSlab(Block):
    """`SpikeSlab([indicator, slab])`: draws each indicator with its slab integrated out, and then that slab.

    The slab's leading axes are the indicator's. The indicator may multiply its slab, or set the scale of its prior.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.names) != 2:
            raise MethodError(f"gibbs.SpikeSlab takes the two names [indicator, slab], not {list(self.names)}.")

    def refusal(self, graph: Graph) -> str | None:
        for name in self.names:
            if name not in graph.params:
                return f"{name!r} is not a parameter"
        indicator, slab = (graph.params[name] for name in self.names)
        if levels_of(indicator) is None:
            return f"the indicator {indicator} does not have a few known values"
        if slab.shape[: len(indicator.shape)] != indicator.shape:
            return f"the shape {slab.shape} of {slab.name!r} does not begin with {indicator.shape}, the indicator's"
        if reason := own_law_obstacle(graph, slab.name) or next(iter(not_gaussian(graph, (slab.name,)).values()), None):
            return reason
        if (prior := own_use(graph, slab.name)).law not in GAUSSIAN or prior.truncated:
            return f"the prior of the slab {slab} is not an untruncated Gaussian"
        return f"each slab has more than {LARGEST} elements" if slab.size > LARGEST * indicator.size else None

    def reason(self, graph: Graph) -> str:
        return f"{self.names[1]!r} is Gaussian given {self.names[0]!r}, so it is integrated out to draw each indicator"

    def update(self, current: Current, memory: Any, stream: Stream) -> Update:
        (indicator, slab), count = self.names, current[self.names[0]].size
        levels, table = jnp.array(levels_of(current.graph.params[indicator])), jnp.arange(current[slab].size)

        def one(number: Array, flat: tuple[Array, Array]) -> tuple[Array, Array]:
            flags, vector = flat
            slab_stream, indicator_stream = stream.child(number).split(2)
            group = table.reshape(count, -1)[number]

            def given(level: Array) -> tuple[Array, Array]:
                trial = current.replace(_split(current, self.names, _joined([flags.at[number].set(level), vector])))
                quadratic = Quadratic.of(_residuals(trial, [slab], {}), vector, group)
                log_integral, step = quadratic.integrated(slab_stream.normal(group.shape))
                return trial.log_density(*self.names) + log_integral, step

            log_probabilities, steps = lax.map(given, levels)
            chosen = indicator_stream.categorical(log_probabilities)
            return flags.at[number].set(levels[chosen]), vector.at[group].add(steps[chosen])

        flat = lax.fori_loop(0, count, one, (current[indicator].ravel(), current[slab].ravel()))
        return Update(current.replace(_split(current, self.names, _joined(flat))))
