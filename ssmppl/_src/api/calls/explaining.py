"""`ssm.explain`."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.analysis.structure import flat, origins_of, structure
from ssmppl._src.analysis.transitions import transition_density
from ssmppl._src.api.calls.planning import default_sampler, plan_filter, steering
from ssmppl._src.api.results.explanation import Explanation
from ssmppl._src.core.numerics.streams import SPARE, Stream
from ssmppl._src.core.progress import phase, reporting
from ssmppl._src.core.runtime import precision, stream_of, substream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.parameters.samplers.base import PosteriorSampler
from ssmppl._src.plan.choose import EXACT, UNBIASED, FilterPlan, candidates, forced_plan, name_of
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.importance import Importance
from ssmppl._src.states.filters.static import Static


def _site(site: Site) -> str:
    return f"{site.name}{list(site.shape) or ''} ~ {site.family.name} ({site.source})" + ", for each unit" * (
        site.kind == "unit param"
    )


def _states(graph: Graph) -> Iterator[str]:
    facts, part = structure(graph), partition(graph)
    discrete = origins_of(
        [
            t
            for terms, var in zip(facts.state, graph.state.values(), strict=True)
            if var.dtype.kind != "f"
            for t in terms.flat
        ]
    )
    drawn = facts.random & ~part.origins
    kinds = {
        "linear and Gaussian" + (", given the rest" if part.obstacle else ""): facts.random & part.origins,
        "discrete": drawn & discrete,
        "continuous, and not linear and Gaussian": drawn & ~discrete,
        "not random: set by the parameters and the data": origins_of(flat(facts.state)) & ~facts.random,
    }
    for kind, origins in kinds.items():
        if origins:
            yield f"{', '.join(facts.describe(origins))}: {kind}"


def _data(problem: Problem) -> Iterator[str]:
    graph = problem.graph
    if problem.members:
        yield f"{problem.units} series by {problem.unit!r}"
    for name, site in graph.observed.items():
        seen = ~np.isnan(problem.table.columns[name])
        yield f"{_site(site)}, {seen.size - seen.sum()} of {seen.size} values missing"
    if covariates := [read.name for read in graph.reads.values() if read.kind == "covariate"]:
        yield f"covariates: {', '.join(covariates)}"
    if graph.substeps > 1:
        yield f"{graph.substeps} sub-steps between rows"


def _plan_of_fit(problem: Problem, fixed: Params, stream: Stream) -> FilterPlan:
    jumps = any(site.jumps for name, site in problem.graph.params.items() if name not in fixed)
    target = problem.target(fixed, candidates(problem.graph)[0], jumps=jumps)
    if not target.size or not (steered := steering(target, None, substream(stream, SPARE))):
        return plan_filter(problem, None, fixed, stream)
    if not steered.target:
        return plan_filter(problem, None, fixed, stream, steered.starts(1))
    return FilterPlan(
        steered.target.filter,
        "around the peak that the Laplace approximation gives, the path has one mode, and "
        f"{steered.target.filter} estimates the log-likelihood with a variance of {steered.variance:.2g}",
    )


def _plan(graph: Graph, plan: FilterPlan, sampler: PosteriorSampler, once: bool) -> Iterator[str]:
    yield f"{name_of(plan.filter)}, because {plan.reason}. Its likelihood is {plan.filter.accuracy}."
    for trial in plan.trials:
        yield (f"pilot, {trial.filter}: log-likelihood {trial.mean:.2f}, variance {trial.variance:.3g}")
    if plan.untried:
        yield f"not worth the cost of trying: {', '.join(map(name_of, plan.untried))}"
    if isinstance(plan.filter, Importance):
        yield "This plan is for fit and maximize. compile and the other samplers compare filters by pilot runs."
    elif forced_plan(graph) is None:
        yield (
            "This plan is for one run, as in filter. fit, maximize and compile compare more filters."
            if once
            else "This plan is for many runs, as in fit, maximize and compile. For that of filter, give all params."
        )
    yield f"fit uses samplers.{type(sampler).__name__}()"


def _refusals(graph: Graph, plan: FilterPlan) -> Iterator[str]:
    if plan.filter.accuracy != "exact":
        for method in (*EXACT, *UNBIASED[1:]):
            if (reason := method.refusal(graph)) is not None and not (graph.state and isinstance(method, Static)):
                yield f"{name_of(method)}: {reason}"


def _text(graph: Graph, sections: dict[str, list[str]]) -> str:
    lines = [f"Model {graph.name}"]
    for title, entries in sections.items():
        lines += [title] * bool(entries)
        lines += [
            textwrap.fill(e, 110, initial_indent="  ", subsequent_indent="      ", break_on_hyphens=False)
            for e in entries
        ]
    return "\n".join(lines)


def explain(
    model: Model,
    data: Any,
    params: Mapping[str, Any] | None = None,
    *,
    seed: Any = 0,
    time: str | None = None,
    unit: str | None = None,
    show: bool = True,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Explanation:
    """Print the structure that the compiler found, the methods that it chose, and why better filters were ruled out.

    Args:
        model: A function decorated with `ssm.model`.
        data: The observations and covariates: a dict of arrays with time first, a data frame, or an xarray dataset. NaN
            marks a missing value.
        params: With a value for every parameter, the plan is that of `filter` with the same arguments. Otherwise it is
            for a job of many runs, such as `fit`, and any values that pilot runs need are found from the data.
        seed: An int or a JAX key. The same seed gives the same result.
        time: The name of the column of times or dates. Without it, the rows are at 0, 1, 2 and so on.
        unit: The name of the column that identifies each series of a panel.
        show: Whether to print the explanation.
        dtype: The precision, "float64" or "float32".
        progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

    Returns:
        An `Explanation`, with the chosen `.filter` and `.sampler`, and the `.text`.

    Examples:
        >>> import ssmppl as ssm
        >>> from ssmppl.models.autoregression import noisy_autoregression as model
        >>> truth = {"phi": 0.8, "sigma2": 0.25, "tau2": 1.0}
        >>> data = ssm.simulate(model, 100, truth)
        >>> ssm.explain(model, data, show=False)
        <plan for noisy_autoregression: Kalman(), NUTS>
    """
    with reporting("explain", progress), precision(dtype):
        problem = Problem.of(model, data, time, unit).integrating(params)
        graph = problem.graph
        values = problem.checked(params, "params", complete=False)
        once = params is not None and values.keys() >= graph.params.keys()
        with phase("planning"):
            stream = substream(stream_of(seed), SPARE)
            plan = plan_filter(problem, None, values, stream, runs=1) if once else _plan_of_fit(problem, values, stream)
        sampler = default_sampler(plan.filter, any(site.jumps for site in graph.params.values()))
        sections = {
            "Parameters": list(map(_site, graph.params.values())),
            "State": [*_states(graph), *([] if plan.filter.accuracy == "exact" else [str(transition_density(graph))])],
            f"Data, {len(problem.table.columns[next(iter(graph.observed))])} rows": list(_data(problem)),
            "Plan": list(_plan(graph, plan, sampler, once)),
            "Ruled out": list(_refusals(graph, plan)),
        }
        explanation = Explanation(plan.filter, sampler, graph, _text(graph, sections))
    if show:
        print(explanation)
    return explanation
