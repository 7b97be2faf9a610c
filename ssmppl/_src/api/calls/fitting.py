"""`ssm.fit`."""

import os
from collections.abc import Mapping
from typing import Any

from ssmppl._src.api.calls.resuming import checkpointed, run_settings
from ssmppl._src.api.calls.schemes import FitStream, scheme_for
from ssmppl._src.api.results.fitted import record_of
from ssmppl._src.api.results.posterior import Posterior, reported_posterior
from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.core.runtime import precision, stream_of, substream
from ssmppl._src.core.scopes import depend_on
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.parameters.samplers.base import Job, PosteriorSampler
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.sharding import sharded
from ssmppl._src.states.filters.base import Filter


def fit(
    model: Model,
    data: Any,
    method: PosteriorSampler | Filter | None = None,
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
    """Draw the parameters from their posterior, conditional on the values in `fixed`.

    `unit` names the column that identifies each series of a panel. `start` tells the search for a starting point
    where to begin. With `checkpoint`, progress is saved to that path, and repeating the call resumes from it. `shard`
    says whether "chains" or "units" are divided among several devices.
    """
    require_count("chains", chains)
    require_count("draws", draws)
    if unit is not None and isinstance(method, PosteriorSampler) and not method.panels:
        raise MethodError(
            f"samplers.{type(method).__name__}() fits one series. For a panel, use samplers.PMMH() or samplers.SMC()."
        )
    with precision(dtype):
        depend_on(method)
        # Trace the model, and check the data and the method against it.
        scheme = scheme_for(Problem.of(model, data, time, unit), method, fixed, start)
        scheme.require_memory(chains, draws)
        problem, sampler, parameters = scheme.problem, scheme.sampler, scheme.parameters
        stream = stream_of(seed)
        settings = run_settings(scheme.methods, [chains, draws], [parameters.fixed, scheme.start], stream)

        with sharded(problem, chains, shard) as mesh, checkpointed(checkpoint, problem, settings) as saved:
            # Choose the filter and the starting points, and then warm up and sample.
            target, starts = scheme.target_and_starts(chains, mesh, stream)
            sampler_stream = substream(stream, FitStream.SAMPLER)
            sampled = sampler.sample(
                Job(target, starts, chains, draws, sampler_stream, progress, saved, given=scheme.start)
            )
        if saved.mixes_versions:
            sampled = sampled._replace(seeds=None)

        # Transform the draws to the natural scale, run the diagnostics and issue their warnings.
        return reported_posterior(record_of(problem, parameters, sampler, sampled, seed))
