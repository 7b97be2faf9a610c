"""From a sampler's positions to a `Posterior`, for a first fit and for one that takes in more rows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.arrivals import arrival_sites
from ssmppl._src.api.results import diagnostics, health
from ssmppl._src.api.results.coverage import basis_complaints, typed
from ssmppl._src.api.results.degeneracy import REMEDY, constant_columns, exact_fit
from ssmppl._src.api.results.edges import fit_complaints
from ssmppl._src.api.results.filtered import basis_faults, require_same_carry, require_variant
from ssmppl._src.api.results.maximum import reported
from ssmppl._src.api.results.posterior import Posterior
from ssmppl._src.api.results.sampling import sharded
from ssmppl._src.api.results.tree import Inputs
from ssmppl._src.core.checkpoint import Checkpoint
from ssmppl._src.core.errors import DataError, warn
from ssmppl._src.core.numerics.circular import mean_direction
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import as_key, precision, stream_of, to_numpy
from ssmppl._src.language.graph.ir import Graph
from ssmppl._src.lowering.parameters import Parameters, Params, circular_names
from ssmppl._src.parameters.estimators.quasi_newton import QuasiNewton
from ssmppl._src.parameters.samplers.base import Job, Sampled, Sampler
from ssmppl._src.plan.cuts import angle_of, element_of
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.scales import prior_scales
from ssmppl._src.plan.search import Start
from ssmppl._src.plan.target import evaluate
from ssmppl._src.states.smoothers.paths import path_refusal

_MOST_FULL = 0.005
_PATHS_TO_CHECK = 64


@jax.jit
def _natural_draws(parameters: Parameters, positions: Array) -> Params:
    return jax.vmap(jax.vmap(lambda position: reported(parameters, position)))(positions)


def _unit_seeds(seeds: np.ndarray | None, units: int | None) -> np.ndarray | None:
    """One seed for each unit, where the sampler kept one for the whole panel."""
    if seeds is None or units is None or seeds.ndim > 2 + stream_of(0).seed.ndim:
        return seeds
    children = jax.vmap(lambda seed, unit: Stream(seed).child(unit).seed, (None, 0))
    return np.array(jax.vmap(jax.vmap(lambda seed: children(seed, jnp.arange(units))))(seeds))


def _overflows(graph: Graph, sizes: dict[str, np.ndarray]) -> list[str]:
    found = []
    for name, size in sizes.items():
        prior: Any = graph.params[name].collection
        if prior.may_overflow and (share := np.mean(size == prior.capacity)) > _MOST_FULL:
            found.append(
                f"The collection {name!r} is full in {share:.1%} of the draws, so its capacity of {prior.capacity} "
                "cuts off the posterior. Raise the capacity."
            )
    return found


def _crowding(posterior: Posterior) -> list[str]:
    """A sampler that keeps a path has counted its full steps or has their mean. For any other, some paths are drawn."""
    graph, full = posterior.problem.graph, posterior.tuning.get("full_steps")
    if full is not None or not arrival_sites(graph) or path_refusal(posterior.filter):
        return health.crowding(full or {})
    if not posterior.method.filters:
        return health.crowding(health.full_steps(graph, posterior.mean))
    states = posterior.states(_PATHS_TO_CHECK)
    counts = [health.full_steps(graph, own.mean) for own in (states.values() if posterior.problem.units else [states])]
    return health.crowding({name: sum(own[name] for own in counts) for name in counts[0]})


def _basis_faults(posterior: Posterior) -> list[str]:
    """Along the chain's mean path if it has one, and otherwise along a filter's at the draw of median density."""
    problem, densities = posterior.problem, posterior.stats["lp"]
    if not problem.graph.functions:
        return []
    if posterior.method.filters:
        index = np.unravel_index(np.argsort(densities, axis=None)[densities.size // 2], densities.shape)
        return basis_faults(
            problem, posterior.filter, posterior.fixed | {n: x[index] for n, x in posterior.draws.items()}
        )
    mean, lead = posterior.mean | posterior.fixed, problem.series.lead
    params = {name: typed(mean[name], site.value) for name, site in problem.graph.params.items()}
    states = {name: np.concatenate([mean[name][:lead], mean[name]]) for name in problem.graph.state}
    return basis_complaints(problem.graph, params, problem.rows, states)


def _degeneracy(
    problem: Problem, parameters: Parameters, sampled: Sampled, draws: Params, complaints: list[str]
) -> list[str]:
    """The complaints about the chains, with their cause if that lies in the data."""
    constant = constant_columns(problem)
    largest = max((np.abs(values).max(initial=0.0) for values in problem.rows.values.values()), default=0.0)
    continuous = [x for x in draws.values() if x.dtype.kind == "f"]
    smallest = min((np.abs(x).max(1).min(initial=np.inf) for x in continuous), default=np.inf)
    # The test runs the filter, so it is made only where there is some sign of a vanishing scale.
    suspect = constant or smallest < largest * (1e-4 if complaints else np.finfo(problem.dtype).eps ** 0.75)
    if suspect and sampled.draws is None and not parameters.jumps:
        target, stream = problem.target(parameters.fixed, sampled.filter), stream_of(0)
        position = np.asarray(sampled.positions[np.argmax(sampled.stats["data_log_likelihood"][:, -1]), -1], float)
        if complaints and not sampled.filter.random:
            # Chains stick in the neck of such a funnel, long before its end.
            position = QuasiNewton().climb(dataclasses.replace(target, penalised=True), position, stream).position
        if fit := exact_fit(target, position, lambda own, at: evaluate(own, at, stream, 0)[1], not complaints):
            cause = f"Do not rely on this fit, whose posterior has an unbounded density and may be improper: {fit}."
            return [" ".join(filter(None, [cause, constant, REMEDY]))]
    return [f"{complaint} {constant}".strip() for complaint in complaints]


def posterior_of(problem: Problem, parameters: Parameters, sampler: Sampler, sampled: Sampled, seed: Any) -> Posterior:
    """Gather a run's results, and warn of what is wrong with them."""
    static = (*parameters.free, *(report.name for report in problem.graph.setup.reports))
    if sampled.draws is None:
        found = to_numpy(_natural_draws(parameters, sampled.positions))
        draws = {name: found[name] for name in static}
    else:
        draws = {name: x if name in static else problem.by_row(x, axis=2) for name, x in sampled.draws.items()}
    moments = {n: x if n in static else problem.by_row(x, axis=1) for n, x in (sampled.moments or {}).items()}
    inputs = Inputs.of(problem, np.array(jax.random.key_data(as_key(seed))).tolist())
    sizes = {
        n: draws[f"{n}.size"] for n in parameters.free if problem.graph.params[n].collection and f"{n}.size" in draws
    }
    free = {n: draws[n] for n in parameters.free if n in draws} | {f"{n}.size": size for n, size in sizes.items()}
    summariser = diagnostics.Summariser()
    table = summariser.table(free, 0.9, inputs.labels, parameters.circular)
    complaints = diagnostics.complaints(
        table, sampled.stats, sampled.tuning, getattr(sampled.filter, "particles", None)
    )
    complaints = _degeneracy(problem, parameters, sampled, free, complaints)
    complaints += _overflows(problem.graph, sizes) + fit_complaints(problem, parameters, sampled.filter, draws)
    seeds = _unit_seeds(sampled.seeds if sampled.filter.random else None, problem.units)
    method = (sampler, sampled.filter, parameters.fixed)
    posterior = Posterior(
        draws,
        sampled.stats,
        sampled.tuning | ({"circular": circular} if (circular := circular_names(problem.graph)) else {}),
        *method,
        (),
        sampled.log_evidence,
        inputs,
        seeds,
        problem,
        sampled.state,
        moments,
        summariser,
    )
    complaints += _crowding(posterior) + _basis_faults(posterior)
    for complaint in complaints:
        warn(complaint)
    return dataclasses.replace(posterior, warnings=tuple(complaints))


def _require_fit(earlier: Posterior, problem: Problem) -> None:
    """New rows may call for a variant of the graph, which the sampler did not choose."""
    if problem.graph is earlier.problem.graph or not earlier.method.filters:
        return
    require_variant(earlier.filter, problem.graph, earlier.method.refusal(problem.graph, earlier.filter))
    if earlier._state:
        params = earlier.fixed | {name: x[0, 0] for name, x in earlier.draws.items() if name in problem.graph.params}
        require_same_carry(earlier.filter, earlier.problem.graph, problem.graph, params)


def _starts_from(earlier: Posterior, parameters: Parameters) -> list[Start]:
    free = {name: earlier.draws[name] for name in parameters.free}
    positions = np.array(jax.jit(jax.vmap(jax.vmap(parameters.unconstrain)))(free), float)
    # The spread of an angle is the one that it has once its circle is cut opposite the draws.
    turned, angles = positions.copy(), parameters.angles
    drawn = angle_of(positions[..., angles])
    turned[..., angles] = element_of(drawn, mean_direction(drawn, (0, 1)))
    scales = turned.std((0, 1))
    if not scales.all():
        scales = np.where(scales > 0, scales, 1e-3 * prior_scales(parameters)[1])
    return [Start(own[-1], lp[-1], scales) for own, lp in zip(positions, earlier.stats["lp"], strict=True)]


def refit(earlier: Posterior, data: Any, seed: Any, progress: bool | None) -> Posterior:
    if earlier.problem.length is not None:
        raise DataError("One unit cannot be updated alone, since the others inform it too. Update the whole panel.")
    with precision(earlier.problem.dtype):
        problem, (chains, count) = earlier.problem.extended(data), earlier.stats["lp"].shape
        _require_fit(earlier, problem)
        jumps = any(site.jumps for name, site in problem.graph.params.items() if name not in earlier.fixed)
        parameters = Parameters(problem.graph, earlier.fixed, problem.units, jumps)
        starts = [] if jumps or earlier._state or not earlier.method.filters else _starts_from(earlier, parameters)
        with sharded(problem, chains, None) as mesh:
            target = problem.target(earlier.fixed, earlier.filter, mesh, jumps)
            job = Job(target, starts, chains, count, stream_of(seed), progress, Checkpoint(), earlier._state)
            sampled = earlier.method.sample(job)
        return posterior_of(problem, parameters, earlier.method, sampled, seed)
