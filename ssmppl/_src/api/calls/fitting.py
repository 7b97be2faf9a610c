"""`ssm.fit`."""

import os
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ssmppl._src.api.calls.planning import default_sampler, plan_filter, search
from ssmppl._src.api.calls.resuming import checkpointed, run_settings
from ssmppl._src.api.results.fitted import posterior_of
from ssmppl._src.api.results.posterior import Posterior
from ssmppl._src.api.results.sampling import sharded
from ssmppl._src.core.errors import DataError, MethodError, require_count
from ssmppl._src.core.parallel import cores
from ssmppl._src.core.runtime import precision, stream_of, substream
from ssmppl._src.core.scopes import depend_on
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import Parameters, Params
from ssmppl._src.parameters.gibbs.starts import checked_start
from ssmppl._src.parameters.samplers.base import Job, Sampler
from ssmppl._src.plan.choose import candidates, for_pilot, require_fit
from ssmppl._src.plan.memory import filter_size, require_room
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.base import Filter


def start_position(parameters: Parameters, start: Params) -> np.ndarray | None:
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


def _sampler_and_filter(problem: Problem, method: Any, jumps: bool) -> tuple[Sampler, Filter | None]:
    """A filter alone stands for the default sampler over that filter."""
    if method is not None and not isinstance(method, Sampler | Filter):
        raise MethodError(f"method must be a sampler such as samplers.PMMH(), or a filter, not {method!r}.")
    asked = method.filter if isinstance(method, Sampler) else method
    first = candidates(problem.graph)[0] if asked is None else require_fit(asked, problem.graph)
    sampler = method if isinstance(method, Sampler) else default_sampler(first, jumps)
    if (reason := sampler.refusal(problem.graph, first)) is not None:
        fitting = "samplers.SMC() fits" if jumps else "samplers.PMMH() and samplers.SMC() fit"
        raise MethodError(f"samplers.{type(sampler).__name__}() does not fit this model: {reason}. {fitting}.")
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
    unit: str | None = None,
    start: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    shard: str | None = None,
    progress: bool | None = None,
    dtype: Any = "float64",
) -> Posterior:
    """Draw the parameters from their posterior, given those in `fixed`.

    `unit` names the column that tells a panel's series apart. `start` tells the search for a starting point
    where to begin. With `checkpoint`, progress is saved to that path, and the same call takes it up again.
    `shard` says whether "chains" or "units" are spread over several devices.
    """
    require_count("chains", chains)
    require_count("draws", draws)
    if unit is not None and isinstance(method, Sampler) and not method.panels:
        raise MethodError(
            f"samplers.{type(method).__name__}() fits one series. For a panel, use samplers.PMMH() or samplers.SMC()."
        )
    with precision(dtype):
        depend_on(method)
        problem, stream = Problem.of(model, data, time, unit), stream_of(seed)
        if getattr(method, "filters", True):
            problem = problem.integrating(fixed, spare=True)
        graph, held = problem.graph, problem.checked(fixed, "fixed", complete=False)
        if isinstance(method, Sampler) and not method.filters:
            # The filter only serves the result, for forecasts and the like.
            target, series = problem.target(held, candidates(graph)[0], None, True), problem.series
            values = checked_start(graph, start, held, series.rows.length - series.lead, series.lead)
            settings = run_settings([method], [chains, draws], [held, values], stream)
            with sharded(problem, chains, shard), checkpointed(checkpoint, problem, settings) as progress_file:
                job = Job(target, [], chains, draws, substream(stream, 2), progress, progress_file, given=values)
                return posterior_of(problem, target.parameters, method, method.sample(job), seed)
        jumps = any(site.jumps for name, site in graph.params.items() if name not in held)
        sampler, asked = _sampler_and_filter(problem, method, jumps)
        parameters = Parameters(graph, held, problem.units, jumps and sampler.jumps)
        if not parameters.size:
            raise MethodError("The model has no free parameter to fit. Use ssm.filter or ssm.smooth for its states.")
        if jumps and start:
            raise MethodError("With discrete parameters or collections, a fit starts from the prior. Leave out start=.")
        first = for_pilot(asked or candidates(graph)[0], graph, problem.series.rows.length)
        if start and not sampler.needs_starts(first):
            raise MethodError(f"samplers.{type(sampler).__name__}() starts from the prior. Leave out start=.")
        given = start_position(parameters, problem.checked(start, "start", complete=False))
        require_room(
            {
                "draws or chains": chains * draws * (2.0 * parameters.size + 8),
                "the filter's particles": filter_size(graph, first) * min(chains, cores()),
                "the number of parameters": 4.0 * parameters.size**2,
            }
        )
        settings = run_settings(
            [sampler, asked, getattr(first, "tunable", None)], [chains, draws], [held, given], stream
        )
        with sharded(problem, chains, shard) as mesh, checkpointed(checkpoint, problem, settings) as progress_file:
            target, starts = sampler.prepared(problem.target(held, first, mesh, jumps)), []
            if sampler.needs_starts(first) and not jumps:
                starts = search(problem, target, chains, substream(stream, 0), given)
            plan = plan_filter(problem, asked, held, substream(stream, 1), starts, mesh, target.probe)
            target = sampler.prepared(target.using(for_pilot(plan.filter, graph, target.length)))
            if plan.misled and starts:
                starts = search(problem, target, chains, substream(stream, 3), given)
            sampled = sampler.sample(Job(target, starts, chains, draws, substream(stream, 2), progress, progress_file))
        sampled = sampled._replace(seeds=None) if progress_file.mixes_versions else sampled
        return posterior_of(problem, parameters, sampler, sampled, seed)
