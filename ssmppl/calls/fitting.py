"""`ssm.fit`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl import samplers
from ssmppl.calls.planning import plan_filter, search
from ssmppl.errors import DataError, MethodError, require_count, warn
from ssmppl.filters.base import Filter
from ssmppl.language.model import Model
from ssmppl.lowering.parameters import Parameters, Params, checked
from ssmppl.lowering.system import System
from ssmppl.plan.choose import candidates, for_pilot, require_fit
from ssmppl.results import diagnostics
from ssmppl.results.posterior import Posterior
from ssmppl.results.problem import Problem
from ssmppl.runtime import precision, stream_of, substream, to_numpy
from ssmppl.samplers.base import Job, Sampler


def default_sampler(method: Filter) -> Sampler:
    return samplers.PMMH() if method.random else samplers.NUTS()


@jax.jit
def _natural(parameters: Parameters, positions: Array) -> dict[str, Array]:
    def one(position: Array) -> dict[str, Array]:
        params = parameters.constrain(position)[0]
        return {name: params[name] for name in parameters.free} | System.at(parameters.graph, params).derived

    return jax.vmap(jax.vmap(one))(positions)


def _start_position(parameters: Parameters, start: Params) -> np.ndarray | None:
    """Unconstrained, with NaN for whatever `start` leaves open."""
    if not start:
        return None
    if both := [name for name in start if name in parameters.fixed]:
        raise DataError(f"{both[0]!r} is in both start and fixed. Leave it out of one.")
    typical = parameters.constrain(jnp.zeros(parameters.size))[0]
    position = np.array(parameters.unconstrain(typical | start))
    for name, where in parameters.slices.items():
        if name in start and not np.isfinite(position[where]).all():
            raise DataError(f"start[{name!r}] is {start[name]}, which is not inside the support of its prior.")
        position[where] = position[where] if name in start else np.nan
    return position


def _sampler_and_filter(problem: Problem, method: Any) -> tuple[Sampler, Filter | None]:
    """A filter alone stands for the default sampler over that filter."""
    if method is not None and not isinstance(method, Sampler | Filter):
        raise MethodError(f"method must be a sampler such as samplers.PMMH(), or a filter, not {method!r}.")
    asked = method.filter if isinstance(method, Sampler) else method
    first = candidates(problem.graph)[0] if asked is None else require_fit(asked, problem.graph)
    sampler = method if isinstance(method, Sampler) else default_sampler(first)
    if (reason := sampler.refusal(problem.graph, first)) is not None:
        raise MethodError(
            f"samplers.{type(sampler).__name__}() does not fit this model: {reason}. "
            "samplers.PMMH(), samplers.PMALA() and samplers.SMC() fit."
        )
    return sampler, asked


def fit(
    model: Model,
    data: Any,
    method: Sampler | Filter | None = None,
    chains: int = 4,
    draws: int = 1000,
    fixed: Mapping[str, Any] | None = None,
    *,
    seed: Any = 0,
    time: str | None = None,
    start: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    dtype: Any = "float64",
) -> Posterior:
    """Draw the parameters from their posterior, given those in `fixed`.

    `start` tells the search for a starting point where to begin. It is rarely needed.
    """
    require_count("chains", chains)
    require_count("draws", draws)
    with precision(dtype):
        problem, stream = Problem.of(model, data, time), stream_of(seed)
        graph = problem.graph
        held = checked(graph, fixed, "fixed", complete=False)
        parameters = Parameters(graph, held)
        if not parameters.size:
            raise MethodError("The model has no free parameter to fit. Use ssm.filter or ssm.smooth for its states.")
        sampler, asked = _sampler_and_filter(problem, method)
        given = _start_position(parameters, checked(graph, start, "start", complete=False))

        first = asked or candidates(graph)[0]
        starts = (
            search(problem, held, first, chains, substream(stream, 0), given) if sampler.needs_starts(first) else []
        )
        chosen = plan_filter(problem, asked, held, substream(stream, 1), starts).filter
        target = problem.target(held, for_pilot(chosen, graph))
        sampled = sampler.sample(Job(target, starts, chains, draws, substream(stream, 2), progress))
        found = to_numpy(_natural(parameters, sampled.positions))
    values = {name: found[name] for name in (*parameters.free, *(report.name for report in graph.setup.reports))}
    table = diagnostics.summarise({name: values[name] for name in parameters.free})
    complaints = diagnostics.complaints(
        table, sampled.stats, sampled.tuning, getattr(sampled.filter, "particles", None)
    )
    for complaint in complaints:
        warn(complaint)
    return Posterior(
        values,
        sampled.stats,
        sampled.tuning,
        sampler,
        sampled.filter,
        held,
        tuple(complaints),
        sampled.log_evidence,
        problem,
    )
