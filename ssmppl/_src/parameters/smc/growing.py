"""The posteriors given more and more of the data. The level is how many rows they have seen."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.analysis.structure import structure
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.families.arrivals import Arrivals
from ssmppl._src.lowering.parameters import Parameters, Params
from ssmppl._src.lowering.system import State, System, finite_or_impossible
from ssmppl._src.parameters.smc.loop import Population
from ssmppl._src.parameters.smc.posteriors import ModelSequence, Scores
from ssmppl._src.parameters.smc.schedules import Counting, Schedule
from ssmppl._src.parameters.smc.sequence import Particle
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.static import Static

_PARAMETERS = 0
"""The stream of `DataTempering`'s first draw of the parameters. The point processes use the children after it."""


class Running(NamedTuple):
    carry: Any
    moments: tuple[State, State] | None
    """The filter's means and variances at the latest row, if the sequence `reports` them."""


class Growing(ModelSequence):
    """Each particle keeps its filter's carry, so a new row costs one step of the filter.

    The rows are padded, so that a few more of them need no recompilation.
    """

    length: Any = 1
    reports: bool = eqx.field(static=True, default=False)

    @property
    def schedule(self) -> Schedule:
        return Counting(1, int(self.length))

    def _row(self, system: System, index: Any, stream: Stream, carry: Any) -> tuple[Array, Running]:
        row = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, index, 1), self.target.rows)
        result = self.target.filter.run(system, row, stream, carry)
        moments = jax.tree.map(lambda column: column[0], (result.rows.mean, result.rows.variance))
        return result.log_likelihood, Running(result.carry, moments if self.reports else None)

    def _rows(self, system: System, first: Any, end: Array, stream: Stream, start: tuple[Array, Running]) -> Any:
        def onward(index: Array, so_far: tuple[Array, Running]) -> tuple[Array, Running]:
            increment, running = self._row(system, index, stream, so_far[1].carry)
            return so_far[0] + increment, running

        return lax.fori_loop(first, end.astype(int), onward, start)

    def remember(self, level: Array, value: Params, stream: Stream) -> Scores:
        position, rows = self.position(value), self.target.rows
        system, log_prior = self.target.system(position), self.target.log_prior(position)
        if isinstance(self.target.filter, Static):
            total = self.target.filter.log_likelihood(
                system, rows._replace(live=jnp.arange(rows.length) < level), stream
            )
            running = self._row(system, level.astype(int) - 1, stream, {})[1]
        else:
            total, running = self._rows(system, 1, level, stream, self._row(system, 0, stream, None))
        return self.scores(log_prior, total, stream, running)

    def advance(self, before: Array, after: Array, particle: Particle, stream: Stream) -> tuple[Particle, Array]:
        memo, system = particle.memo, self.target.system(self.position(particle.value))
        stream = stream if memo.seed is None else Stream(memo.seed)
        increment, running = self._rows(system, before.astype(int), after, stream, (jnp.zeros((), float), memo.more))
        memo = memo._replace(log_likelihood=finite_or_impossible(memo.log_likelihood + increment), more=running)
        return Particle(particle.value, memo), increment

    def bridge(self, before: Array, after: Array, value: Params, stream: Stream) -> tuple[Array, Particle]:
        old = self.particle(before, value, stream)
        return self.log_density(before, old), self.advance(before, after, old, stream)[0]


def integrated_moments(sequence: Growing, population: Population) -> tuple[State, State]:
    """An observer: the means and variances of the parameters and of the latest state, over the whole population."""
    parameters, (means, variances) = sequence.target.parameters, population.particles.memo.more.moments
    unwanted = {*parameters.fixed, *(name for name, site in parameters.graph.params.items() if site.collection)}
    natural = jax.vmap(sequence.natural)(population.particles.value)
    means = {name: value.astype(float) for name, value in natural.items() if name not in unwanted} | means
    mean = population.mean(means)
    return mean, population.mean({name: variances.get(name, 0.0) + (means[name] - mean[name]) ** 2 for name in mean})


def _growing_processes(parameters: Parameters) -> list[str]:
    """The free point processes on which no other prior depends."""
    graph, facts = parameters.graph, structure(parameters.graph)
    return [
        name
        for name in parameters.free
        if isinstance(graph.params[name].collection, Arrivals)
        and not any(facts.setup.arguments[other].origins & facts.params[name].origins for other in graph.params)
    ]


def _by_element(target: Target) -> bool:
    sites = target.graph.observed.values()
    lengths = {site.shape[:1] for site in sites}
    partial = all(site.family.has_marginals or site.family.event_ndim < len(site.shape) for site in sites)
    return target.rows.length == 1 and len(lengths) == 1 and lengths != {()} and partial


class DataTempering(ModelSequence):
    """The likelihood is recomputed at each level, with the later observations treated as missing.

    If the data are one row of vectors, the level counts their elements. A `dist.Arrivals` holds only what has
    arrived by the time that a level has reached, and each stage draws the new arrivals from the prior. That time is
    the last row's if the model reads `ssm.time()`, and otherwise passes evenly from the start to the end.
    """

    @property
    def length(self) -> int:
        return (
            next(iter(self.target.graph.observed.values())).shape[0]
            if _by_element(self.target)
            else self.target.rows.length
        )

    @property
    def schedule(self) -> Schedule:
        return Counting(0, self.length)

    def _rows(self, level: Array) -> Row:
        axis, rows = int(_by_element(self.target)), self.target.rows

        def so_far(seen: Array) -> Array:
            return seen & (lax.broadcasted_iota(jnp.int32, seen.shape, axis) < level)

        return rows._replace(seen=jax.tree.map(so_far, rows.seen))

    def prior(self, name: str, level: Array, value: Params) -> Any:
        prior, times = super().prior(name, level, value), self.target.rows.reads.get("time")
        if name not in _growing_processes(self.target.parameters):
            return prior
        horizon = prior.start + (prior.end - prior.start) * level / self.length
        if times is not None and not _by_element(self.target):
            horizon = jnp.where(level > 0, times[level.astype(int) - 1], prior.start)
        return prior.until(jnp.where(level < self.length, horizon, prior.end))

    def _processes(self, level: Array, value: Params) -> dict[str, Arrivals]:
        return {name: self.prior(name, level, value) for name in _growing_processes(self.target.parameters)}

    def _cut(self, level: Array, value: Params) -> Params:
        return value | {name: process.cut(value[name]) for name, process in self._processes(level, value).items()}

    def initial(self, level: Array, stream: Stream) -> tuple[Params, Array]:
        value, log_weight = super().initial(level, stream.child(_PARAMETERS))
        for index, (name, process) in enumerate(self._processes(level, value).items(), 1):
            empty = jnp.full_like(value[name], jnp.nan)
            value[name] = process.extended(empty, process.start, stream.child(index))
            log_weight += process.log_room(empty, process.start) + process.until(process.start).log_prob(empty)
        return value, log_weight

    def _log_likelihood(self, level: Array, value: Params, stream: Stream) -> Array:
        return self.target.filter.log_likelihood(self.target.system(self.position(value)), self._rows(level), stream)

    def remember(self, level: Array, value: Params, stream: Stream) -> Scores:
        unseen = sum(process.log_unseen(value[name]) for name, process in self._processes(level, value).items())
        log_prior = self.target.log_prior(self.position(value)) + unseen
        return self.scores(log_prior, self._log_likelihood(level, value, stream), stream)

    def extend(self, before: Array, after: Array, particle: Particle, stream: Stream) -> Params:
        value, earlier = dict(particle.value), self._processes(before, particle.value)
        for index, (name, process) in enumerate(self._processes(after, value).items()):
            value[name] = process.extended(value[name], earlier[name].horizon, stream.child(index))
        return value

    def _log_room(self, before: Array, after: Array, old: Params) -> Any:
        earlier = self._processes(before, old)
        return sum(later.log_room(old[n], earlier[n].horizon) for n, later in self._processes(after, old).items())

    def advance(self, before: Array, after: Array, particle: Particle, stream: Stream) -> tuple[Particle, Array]:
        own = stream if particle.memo.seed is None else Stream(particle.memo.seed)
        new = self.particle(after, self.extend(before, after, particle, stream), own)
        increment = new.memo.log_likelihood - particle.memo.log_likelihood
        return new, increment + self._log_room(before, after, particle.value)

    def bridge(self, before: Array, after: Array, value: Params, stream: Stream) -> tuple[Array, Particle]:
        new, old = self.particle(after, value, stream), self._cut(before, value)
        return new.memo.log_prior + self._log_likelihood(before, old, stream) - self._log_room(before, after, old), new


def growing(target: Target, reports: bool = False) -> Growing | DataTempering:
    if target.parameters.units:
        raise MethodError("The rows of a panel have no single order in which they arrive. Use samplers.SMC().")
    target, length = target.using(target.filter.row_by_row), target.rows.length
    if (_by_element(target) and not reports) or _growing_processes(target.parameters):
        if reports:
            raise MethodError("A dist.Arrivals grows with the rows, so no filter can run alongside it. Use ssm.fit.")
        return DataTempering(target)
    block = max(2 ** length.bit_length() // 8, 64)
    rows = jax.tree.map(np.asarray, target.rows).take(np.minimum(np.arange(length + -length % block), length - 1))
    return Growing(dataclasses.replace(target, rows=jax.device_put(rows)), length=np.asarray(length), reports=reports)
