"""Running a filter on behalf of a result, and diagnosing problems from such a run."""

import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ssmppl._src.api.results import health
from ssmppl._src.api.results.coverage import basis_warnings
from ssmppl._src.core.compiler_options import EXACT_PASSES
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.programs import program
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import stream_of, substream, to_numpy
from ssmppl._src.data.series import Row, Series
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.plan.choose import TrialRun
from ssmppl._src.plan.costs import filter_cost
from ssmppl._src.plan.memory import filter_size, require_room, row_size
from ssmppl._src.plan.problem import Problem, unit_prefix
from ssmppl._src.states.filters.base import Filter, Filtered, Summary
from ssmppl._src.states.filters.laplace import Laplace
from ssmppl._src.states.filters.particle import ParticleFilter

_TRIAL_UNITS = 8
"""A trial run covers at most so many series of a panel."""


def _run_filter(method: Filter, graph: Graph, params: Params, rows: Row, stream: Stream, carry: Any) -> Filtered:
    return method.run_at(graph, params, rows, stream, carry)


_run_random = program(_run_filter, static_argnums=(0, 1))
_run_exact = program(_run_filter, static_argnums=(0, 1), options=EXACT_PASSES)
# Particles need their loops vectorised, as widely as the processor allows, and little else of the optimiser.
_BRIEF: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
_BRIEF |= {"xla_cpu_prefer_vector_width": 512}
_run_briefly = program(_run_filter, static_argnums=(0, 1), options=EXACT_PASSES | _BRIEF)


def _is_brief(method: Filter, graph: Graph, rows: Row) -> bool:
    """Whether compiling takes longer than the run. A user who has set the particles may well run the filter often."""
    if not (isinstance(method, ParticleFilter) and method.tunable):
        return False
    cost = filter_cost(method, graph, rows.length)
    return cost.run(method.particles) < cost.compiling


def run_filter(method: Filter, graph: Graph, params: Params, rows: Row, stream: Stream, carry: Any) -> Filtered:
    random = _run_briefly if _is_brief(method, graph, rows) else _run_random
    return (random if method.random else _run_exact)(method, graph, params, rows, stream, carry)


def require_room_for_run(graph: Graph, method: Filter, rows: Row) -> None:
    require_room(
        {"the filter's particles": filter_size(graph, method), "the rows": 4.0 * rows.length * row_size(graph)}
    )


def trial_run(problem: Problem, values: Params, stream: Stream, method: ParticleFilter) -> TrialRun:
    """One run for the planner. Of a panel only some series are run, and the noisiest one counts."""
    members, trials = list(problem.members.values()) or [problem], []
    require_room_for_run(problem.graph, method, members[0].rows)
    with phase("trial run", method=method):
        for position in range(0, len(members), -(-len(members) // _TRIAL_UNITS)):
            member, params = members[position], problem.of_unit(values, position) if problem.members else dict(values)
            run = to_numpy(run_filter(method, problem.graph, params, member.rows, substream(stream, position), None))
            summary = jax.tree.map(operator.itemgetter(slice(member.series.rows.length)), run.rows)
            trials.append(TrialRun.of(float(run.log_likelihood), summary, method.particles))
    log_likelihoods, variances, resamplings = zip(*trials, strict=True)
    return TrialRun(sum(log_likelihoods), max(variances), max(resamplings))


def carry_shapes(method: Filter, graph: Graph, params: Params) -> Any:
    """The shapes and dtypes of the carry, which is what a filter passes from one row to the next."""
    row = Row(
        np.zeros(1, np.int32),
        {key: np.zeros((1, *read.shape), read.dtype) for key, read in graph.reads.items()},
        {name: np.zeros((1, *site.shape), site.value.dtype) for name, site in graph.observed.items()},
        {name: np.zeros((1, *site.shape), bool) for name, site in graph.observed.items()},
    )
    return _run_random.eval_shape(method, graph, params, row, stream_of(0), None).carry


_NEW_FLAGS = "Unlike the earlier rows, the new ones share a time or lack a covariate, and"


def require_variant(method: Filter, graph: Graph, reason: str | None = None) -> None:
    if reason := reason or method.refusal(graph):
        raise MethodError(f"{_NEW_FLAGS} the method then does not fit: {reason}. Start again with all the rows.")


def require_same_carry(method: Filter, graph: Graph, other: Graph, params: Params) -> None:
    forms = [jax.tree.flatten(carry_shapes(method, own, params)) for own in (graph, other)]
    if len({(tuple((leaf.shape, leaf.dtype) for leaf in leaves), tree) for leaves, tree in forms}) > 1:
        raise MethodError(f"{_NEW_FLAGS} {type(method).__name__} cannot go on to them. Start again with all the rows.")


def _summaries(
    problem: Problem, method: Filter, values: Params, stream: Stream
) -> Iterator[tuple[str, Series, Params, Summary]]:
    """Filter each series in turn at these parameters. The string names the series if it belongs to a panel."""
    params = {name: values[name] for name in problem.graph.params}
    for position, (label, member) in enumerate((problem.members or {None: problem}).items()):
        unit_params = problem.of_unit(params, position) if problem.members else params
        summary = to_numpy(run_filter(method, problem.graph, unit_params, member.rows, stream, None).rows)
        unpadded = jax.tree.map(operator.itemgetter(slice(member.series.rows.length)), summary)
        yield unit_prefix(label) if problem.members else "", member.series, unit_params, unpadded


def why_impossible(problem: Problem, method: Filter, values: Params, stream: Stream) -> str | None:
    """Where and why the likelihood is zero at these parameters, if it is."""
    for prefix, series, _, summary in _summaries(problem, method, values, stream):
        if found := health.impossibility(problem.graph, series, summary, method):
            return prefix + found
    return method.failure if isinstance(method, Laplace) else None


def filtered_basis_warnings(problem: Problem, method: Filter, values: Params) -> list[str]:
    """Warnings about the bases of the model's functions along the filtered means, at these parameters."""
    if not problem.graph.functions:
        return []
    for _, series, params, summary in _summaries(problem, method, values, stream_of(0)):
        if found := basis_warnings(problem.graph, params, series.rows, summary.mean):
            return found
    return []
