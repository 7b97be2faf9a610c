"""From a sampler's positions to a `Posterior`, for a first fit and for one that takes in more rows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ssmppl.checkpoint import Checkpoint
from ssmppl.data.table import Table
from ssmppl.errors import DataError, warn
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.parameters import Parameters
from ssmppl.plan.search import Start
from ssmppl.results import diagnostics
from ssmppl.results.posterior import Posterior
from ssmppl.results.problem import Problem
from ssmppl.results.sampling import natural_draws, sharded
from ssmppl.results.tree import Inputs
from ssmppl.runtime import as_key, precision, stream_of, to_numpy
from ssmppl.samplers.base import Job, Sampled, Sampler


def _unit_seeds(seeds: np.ndarray | None, units: int | None) -> np.ndarray | None:
    """One seed for each unit, where the sampler kept one for the whole panel."""
    if seeds is None or units is None or seeds.ndim > 2 + stream_of(0).seed.ndim:
        return seeds
    children = jax.vmap(lambda seed, unit: Stream(seed).child(unit).seed, (None, 0))
    return np.array(jax.vmap(jax.vmap(lambda seed: children(seed, jnp.arange(units))))(seeds))


def posterior_of(problem: Problem, parameters: Parameters, sampler: Sampler, sampled: Sampled, seed: Any) -> Posterior:
    """Gather a run's results, and warn of what is wrong with them."""
    found = to_numpy(natural_draws(parameters, sampled.positions))
    draws = {name: found[name] for name in (*parameters.free, *(r.name for r in problem.graph.setup.reports))}
    inputs = Inputs.of(problem, np.array(jax.random.key_data(as_key(seed))).tolist())
    free = {name: draws[name] for name in parameters.free}
    table = diagnostics.summarise(free, labels=dict.fromkeys(inputs.per_unit, inputs.units))
    complaints = diagnostics.complaints(
        table, sampled.stats, sampled.tuning, getattr(sampled.filter, "particles", None)
    )
    for complaint in complaints:
        warn(complaint)
    seeds = _unit_seeds(sampled.seeds if sampled.filter.random else None, problem.units)
    method = (sampler, sampled.filter, parameters.fixed)
    return Posterior(
        draws, sampled.stats, sampled.tuning, *method, tuple(complaints), sampled.log_evidence, inputs, seeds, problem
    )


def _extended(problem: Problem, data: Any) -> Problem:
    new = Problem.of(problem.model, data, problem.time, problem.unit)
    if new.graph is not problem.graph:
        raise DataError("The new rows, or the values that the model uses, differ in shape from those of the fit.")
    if unknown := [label for label in new.members if label not in problem.members]:
        raise DataError(f"The unit {unknown[0]!r} was not in the fit. Call ssm.fit on all the data to add a series.")
    old, fresh = problem.table, new.table
    if not all(isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex) for table in (old, fresh)):
        old = dataclasses.replace(old, index=None)
    return Problem.of(problem.model, Table.stack([old, fresh]), problem.time, problem.unit)


def refit(earlier: Posterior, data: Any, seed: Any, progress: bool | None) -> Posterior:
    with precision(earlier.problem.dtype):
        problem, (chains, count) = _extended(earlier.problem, data), earlier.stats["lp"].shape
        parameters = Parameters(problem.graph, earlier.fixed, problem.units)
        free = {name: earlier.draws[name] for name in parameters.free}
        positions = np.array(jax.jit(jax.vmap(jax.vmap(parameters.unconstrain)))(free), float)
        scales = np.maximum(positions.std((0, 1)), 1e-6)
        starts = [Start(positions[chain, -1], earlier.stats["lp"][chain, -1], scales) for chain in range(chains)]
        with sharded(problem, chains, None) as mesh:
            target = problem.target(earlier.fixed, earlier.filter, mesh)
            sampled = earlier.method.sample(Job(target, starts, chains, count, stream_of(seed), progress, Checkpoint()))
        return posterior_of(problem, parameters, earlier.method, sampled, seed)
