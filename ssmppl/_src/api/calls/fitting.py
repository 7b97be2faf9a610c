"""`ssm.fit`."""

import os
from collections.abc import Mapping
from typing import Any

from jax.sharding import Mesh

from ssmppl._src.api.calls.resuming import checkpointed, run_settings
from ssmppl._src.api.calls.schemes import FitStream, Scheme, scheme_for
from ssmppl._src.api.results.fitted import record_of
from ssmppl._src.api.results.posterior import Posterior, reported_posterior
from ssmppl._src.api.results.records import PosteriorRecord
from ssmppl._src.api.results.separate_posteriors import sampled_separately
from ssmppl._src.core.checkpoint import Checkpoint
from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import phase, public_call
from ssmppl._src.core.runtime import precision, stream_of, substream
from ssmppl._src.core.scopes import depend_on
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.parameters.samplers.base import Job, PosteriorSampler
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.sharding import sharded
from ssmppl._src.states.filters.base import Filter, described


def _run(
    scheme: Scheme,
    chains: int,
    draws: int,
    mesh: Mesh | None,
    stream: Stream,
    saved: Checkpoint,
    seed: Any,
) -> PosteriorRecord:
    with phase("search"):
        target, starts = scheme.target_and_starts(chains, mesh, stream)
    job = Job(target, starts, chains, draws, substream(stream, FitStream.SAMPLER), saved, given=scheme.start)
    with phase("sampler", method=described(scheme.sampler, target.filter)):
        sampled = scheme.sampler.sample(job)
    if saved.mixes_versions:
        sampled = sampled._replace(seeds=None)
    with phase("diagnostics"):
        return record_of(scheme.problem, scheme.parameters, scheme.sampler, sampled, seed)


@public_call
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
    says whether "chains" or "units" are divided among several devices. If every free parameter is `per_unit` and the
    likelihood is not random, each series is sampled by itself.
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
        problem, parameters = scheme.problem, scheme.parameters
        stream = stream_of(seed)
        settings = run_settings(scheme.methods, [chains, draws], [parameters.fixed, scheme.start], stream)

        with sharded(problem, chains, shard) as mesh, checkpointed(checkpoint, problem, settings) as saved:
            if scheme.separate and not saved.is_of_a_joint_run:
                given = problem.checked(fixed, "fixed", False), problem.checked(start, "start", False)

                def of_unit(number: int, member: Problem) -> PosteriorRecord:
                    own = scheme_for(member, method, *(problem.of_unit(values, number) for values in given))
                    own_stream = substream(stream, FitStream.UNITS, number)
                    return _run(own, chains, draws, None, own_stream, saved.of_unit(number), seed)

                record = sampled_separately(problem, parameters.fixed, seed, draws, of_unit)
            else:
                record = _run(scheme, chains, draws, mesh, stream, saved, seed)
        return reported_posterior(record)
