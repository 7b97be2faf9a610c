"""Running a sampler on a problem: the search for starts, the sharding and the checkpoint."""

import contextlib
import os
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ssmppl import samplers
from ssmppl.checkpoint import MODEL, VERSIONS, Checkpoint
from ssmppl.errors import DataError, MethodError
from ssmppl.filters.base import Filter
from ssmppl.graph.digest import digest, graph_digest
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.parameters import Parameters, Params
from ssmppl.parallel import spreading
from ssmppl.plan.panel import unit_mesh
from ssmppl.plan.search import NoStart, Start, find_starts
from ssmppl.plan.target import Target
from ssmppl.results import health
from ssmppl.results.filtered import run_filter
from ssmppl.results.problem import Problem
from ssmppl.runtime import to_numpy
from ssmppl.samplers.base import Sampler
from ssmppl.version import VERSION


def default_sampler(method: Filter, jumps: bool = False) -> Sampler:
    if jumps:
        return samplers.SMC()
    return samplers.PMMH() if method.random else samplers.NUTS()


def versions() -> dict[str, str]:
    return {"ssmppl": VERSION} | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpyro", "numpy")}


@jax.jit
def natural_draws(parameters: Parameters, positions: Array) -> Params:
    """The free parameters and what is derived from them, for positions shaped (chain, draw, parameter)."""

    def one(position: Array) -> Params:
        params = parameters.constrain(position)[0]
        return {name: params[name] for name in parameters.free} | parameters.derived(params)

    return jax.vmap(jax.vmap(one))(positions)


@contextlib.contextmanager
def sharded(problem: Problem, chains: int, shard: str | None) -> Iterator[Mesh | None]:
    """Spread a fit over every device of every process. Gives the mesh, if it is the units that are spread."""
    if shard not in (None, "chains", "units") or (shard == "units" and not problem.units):
        raise MethodError(f"shard must be 'chains', or 'units' for a panel, not {shard!r}.")
    by_unit = shard == "units" or (shard is None and chains < jax.device_count() <= (problem.units or 0))
    with spreading("mesh" if by_unit else "hosts"):
        yield unit_mesh() if by_unit else None


@contextlib.contextmanager
def checkpointed(
    path: str | os.PathLike[str] | None, problem: Problem, settings: dict[str, Any]
) -> Iterator[Checkpoint]:
    """`settings` is whatever else decides the draws, by the words for it."""
    identity = {}
    if path is not None:
        identity = {
            VERSIONS: digest(versions()),
            "precision": problem.dtype,
            MODEL: graph_digest(problem.graph),
            "model's parameters": digest([(name, site.shape) for name, site in problem.graph.params.items()]),
            "data": digest(*jax.tree.leaves(problem.rows)),
        } | {what: digest(str(jax.tree.structure(x)), *jax.tree.leaves(x)) for what, x in settings.items()}
    checkpoint = Checkpoint(path, identity)
    try:
        yield checkpoint
    finally:
        checkpoint.flush()


def search(
    problem: Problem, target: Target, chains: int, stream: Stream, given: np.ndarray | None = None
) -> list[Start]:
    """Starting points for the free parameters. If there are none, the error says which row is to blame."""
    try:
        return find_starts(target, chains, stream, given)
    except NoStart as error:
        params = to_numpy(target.parameters.constrain(np.asarray(error.position, problem.dtype))[0])
        cause = "The prior density was zero."
        for position, (label, member) in enumerate((problem.members or {None: problem}).items()):
            own = problem.of_unit(params, position) if problem.members else params
            summary = to_numpy(run_filter(target.filter, problem.graph, own, member.rows, stream, None).rows)
            if found := health.impossibility(problem.graph, member.series, summary, target.filter):
                cause = f"In unit {label!r}: {found}" if problem.members else found
                break
        raise DataError(f"{error} At one of them: {cause} Pass start= if you know values that work.") from None
