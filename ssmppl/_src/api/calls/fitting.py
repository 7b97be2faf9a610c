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
        target, starts = scheme.target_and_starts(chains, mesh, stream, saved)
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
    """Draw the parameters from their posterior.

    If every free parameter of a panel is `per_unit` and the likelihood is not random, each series is sampled by itself.

    Args:
        model: A function decorated with `ssm.model`.
        data: The observations and covariates: a dict of arrays with time first, a data frame, or an xarray dataset. NaN
            marks a missing value.
        method: A sampler from `ssm.samplers`, or a filter from `ssm.filters` for the default sampler to use. By default
            both are chosen from the model's structure, as `ssm.explain` shows.
        chains: The number of independent chains.
        draws: The number of draws to keep from each chain, after warm-up and thinning.
        fixed: Values, by name, at which to hold some of the parameters.
        seed: An int or a JAX key. The same seed gives the same result.
        time: The name of the column of times or dates. Without it, the rows are at 0, 1, 2 and so on.
        unit: The name of the column that identifies each series of a panel.
        start: Values, by name, at which the search for a starting point begins.
        checkpoint: A file in which to save the run as it goes. Repeating the call resumes from it.
        shard: Whether "chains" or "units" are divided among several devices. By default that follows from their
            numbers.
        progress: None shows progress on standard error after 2 s, True shows it at once, and False never.
        dtype: The precision, "float64" or "float32".

    Returns:
        A `Posterior`, with the draws, their diagnostics, and methods for states and forecasts.

    Examples:
        >>> import ssmppl as ssm
        >>> from ssmppl.models.autoregression import noisy_autoregression as model
        >>> truth = {"phi": 0.8, "sigma2": 0.25, "tau2": 1.0}
        >>> data = ssm.simulate(model, 100, truth)
        >>> posterior = ssm.fit(model, data, fixed={"sigma2": 0.25, "tau2": 1.0})
        >>> posterior.draws["phi"].shape
        (4, 1000)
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
