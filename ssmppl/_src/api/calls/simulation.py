"""`ssm.simulate` and `ssm.prior_predictive`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ssmppl._src.analysis.densities import diffuse_site
from ssmppl._src.api.results import drawing, predictive
from ssmppl._src.api.results.coverage import basis_warnings
from ssmppl._src.api.results.functions import known
from ssmppl._src.api.results.health import refuse_invalid, warn_if_censored
from ssmppl._src.api.results.paths import Paths
from ssmppl._src.api.results.simulation import Simulation
from ssmppl._src.core.errors import DataError, MethodError, require_count, warn
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.programs import program
from ssmppl._src.core.progress import phase, public_call
from ssmppl._src.core.runtime import precision, stream_of, to_numpy
from ssmppl._src.data.series import Row, build_series, input_columns
from ssmppl._src.data.table import simulation_inputs
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.variants import variant
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import Params, checked, draw_prior, improper
from ssmppl._src.lowering.simulator import Simulated, simulate_rows
from ssmppl._src.lowering.system import System
from ssmppl._src.plan.memory import require_room, row_size
from ssmppl._src.plan.problem import Problem


@program(static_argnums=0)
def run_simulation(graph: Graph, given: Params, rows: Row, stream: Stream) -> tuple[Params, Simulated]:
    prior_stream, rows_stream = stream.split(2)
    params = draw_prior(graph, given, prior_stream)[0]
    return params, simulate_rows(System.at(graph, params), rows, rows_stream)


def require_simulable(graph: Graph, given: Params) -> None:
    if site := diffuse_site(graph):
        raise MethodError(f"{site} has infinite variance and cannot be simulated. Give it a proper distribution.")
    if site := improper(graph, given):
        raise MethodError(f"The prior of {site} is improper and cannot be drawn from. Give its value in params.")


@public_call
def simulate(
    model: Model,
    steps: int,
    params: Mapping[str, Any] | None = None,
    *,
    seed: Any = 0,
    data: Any = None,
    time: Any = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Simulation:
    """Simulate `steps` rows. Parameters that `params` leaves out are drawn from their priors.

    `data` holds the covariates. `time` names one of its columns, or is itself an array of times.
    """
    require_count("steps", steps)
    table, time = simulation_inputs(data, time)
    with precision(dtype):
        try:
            graph = graph_of(model, table.shapes, unobserved=True)
        except DataError as error:
            raise DataError(f"Pass the covariates to ssm.simulate as data=. {error}") from None
        require_room({"steps": 2.0 * steps * (row_size(graph) + 2)})
        series = build_series(graph, table, time, blank=steps, variants=True)
        graph = variant(graph, series.rows.reads)
        given = checked(graph, params, "params", complete=False)
        require_simulable(graph, given)
        with phase("simulating"):
            used, run = to_numpy(run_simulation(graph, given, series.rows, stream_of(seed)))
        refuse_invalid(graph, series, run.invalid)
        warn_if_censored(graph, series)
        for message in basis_warnings(graph, used, series.rows, run.state):
            warn(message)
        truth = {name: known(graph, name, used) for name in graph.functions}
    run = jax.tree.map(lambda column: column[series.lead :], run)
    result = Simulation(**run.state, **run.derived)
    result |= {**run.observed, **{name: table.numbers(name) for name in sorted(input_columns(graph))}}
    if time is not None:
        result[time] = series.clock.labels.to_numpy()
    result.params, result.states, result.time_column = used, run.state, time
    result.functions = truth
    return result


def _from_prior(graph: Graph, method: None, given: Params, rows: Row, stream: Stream, number: Any) -> Any:
    return run_simulation(graph, given, rows, stream.child(number))


@public_call
def prior_predictive(
    model: Model,
    data: Any,
    draws: int = 1000,
    params: Mapping[str, Any] | None = None,
    *,
    seed: Any = 0,
    time: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Paths:
    """Simulate series like `data` from the prior, for `.check()` and `.plot()`. Values in `params` are held fixed."""
    require_count("draws", draws)
    with precision(dtype):
        problem = Problem.of(model, data, time)
        graph, given = problem.graph, problem.checked(params, "params", complete=False)
        require_simulable(graph, given)
        require_room({"draws": 2.0 * draws * problem.rows.length * row_size(graph)})
        used, run = drawing.for_each_draw(
            _from_prior, (graph, None, given, problem.rows, stream_of(seed)), (np.arange(draws),)
        )
    observed = predictive.observed_in(graph, problem.table, problem.series)
    return predictive.simulated_paths("prior predictive", graph, problem.series, run, used, observed)
