"""Which quantities of a row depend on a part of the diffuse initial state that the data have not determined."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.analysis.gaussian import affine_reports, partition
from ssmppl._src.core.numerics.diffuse import Loading
from ssmppl._src.core.numerics.linalg import product
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.gaussian import Belief, GaussianStep, flat_noise
from ssmppl._src.lowering.simulator import MOVE_STREAM, OBSERVE_STREAM, Simulated, move_row, observe_row
from ssmppl._src.lowering.system import Outcome, State, System, derived_at_row, fresh_noise, normal_size, pick, place


class Undetermined(NamedTuple):
    """A flag for each element, by name."""

    state: State
    derived: State
    observed: State

    @property
    def quantities(self) -> State:
        return self.derived | self.state


class Reach(NamedTuple):
    """The diffuse loadings of a row's integrated elements and flattened derived quantities, and the resulting flags."""

    state: Loading
    derived: dict[str, Loading]
    flags: Undetermined


def blanked(values: State, flags: State, fill: float = np.nan) -> State:
    """The values, with `fill` for those that are flagged."""
    return {
        name: jnp.where(flags[name], fill, value) if name in flags and value.dtype.kind == "f" else value
        for name, value in values.items()
    }


def _dependence(
    function: Callable[[Array], State], point: Array, loading: Loading, affine: bool
) -> tuple[dict[str, Loading], State]:
    """The loadings of the function's flattened values, and the flags in their own shapes."""
    jacobians = jax.jacfwd(lambda x: {name: value.astype(float) for name, value in function(x).items()})(point)
    loadings = {
        name: loading.mapped(jacobian.reshape(math.prod(jacobian.shape[:-1]), len(point)))
        for name, jacobian in jacobians.items()
    }
    flags = {name: loadings[name].undetermined().reshape(jacobian.shape[:-1]) for name, jacobian in jacobians.items()}
    if not affine:
        # A square or an indicator can have zero derivative at this point, and still change further away.
        root = float(jnp.finfo(point.dtype).eps) ** 0.5
        direction = product(
            jnp.where(loading.significant(), loading.matrix, 0.0), jnp.sqrt(2.0 + jnp.arange(loading.width))
        )
        for name, values in jax.vmap(function)(point + jnp.outer(jnp.array([0, -1, 1]) / root, direction)).items():
            here, away = values[0].astype(float), values[1:].astype(float)
            changes = ~jnp.all(jnp.abs(away - here) <= root * jnp.abs(here), 0) & jnp.isfinite(here)
            flags[name] |= changes & jnp.all(jacobians[name] * direction == 0, -1)
    return loadings, flags


def reach(
    graph: Graph,
    move: Callable[[Array], Outcome],
    emit: Callable[[State], Outcome],
    point: Array,
    loading: Loading,
    first: bool,
) -> Reach:
    """Propagate a diffuse loading through the two blocks of a row.

    `move` takes the previous row's integrated elements or, at the `first` row, the initial noise. `point` is the value
    of that argument and `loading` is its loading.
    """
    part, state = partition(graph), move(point).state
    matrix = jax.jacfwd(lambda x: pick(graph, move(x).state, part.state))(point)
    own, integrated = loading.mapped(matrix) if first else loading.moved(matrix), pick(graph, state, part.state)
    affine = all(r.name in affine_reports(graph) for r in (*graph.transition.reports, *graph.observation.reports))

    def seen(x: Array) -> Outcome:
        return emit(place(graph, state, part.state, x))

    early = _dependence(lambda x: move(x).derived, point, loading, affine)
    late = _dependence(lambda x: seen(x).derived, integrated, own, affine)
    observed = _dependence(lambda x: {name: seen(x).values[name] for name in part.observed}, integrated, own, True)[1]
    nothing = {name: jnp.zeros(var.shape, bool) for name, var in graph.state.items()}
    flags = Undetermined(
        place(graph, nothing, part.state, own.undetermined()),
        {name: flag == 1 for name, flag in derived_at_row(graph, early[1], late[1]).items()},
        observed,
    )
    return Reach(own, early[0] | late[0], flags)


def _noise_loading(graph: Graph) -> Loading:
    flat = flat_noise(graph, partition(graph))
    return Loading.exact(jnp.eye(len(flat))[:, flat])


def filtered_reach(step: GaussianStep, before: Belief | None, after: Belief, left: Loading) -> Reach:
    """The `Reach` of a filtered row. `left` is the loading of the previous diffuse variables d on those that remain."""
    graph, part = step.system.graph, step.part

    def move(x: Array) -> Outcome:
        if before is None:
            return step.advance(None, jnp.zeros(0), x)
        return step.advance(before.state, x, jnp.zeros(len(part.noise["transition"])))

    def emit(state: State) -> Outcome:
        return step.emit(after.state, pick(graph, state, part.state), jnp.zeros(len(part.noise["observation"])))

    start = _noise_loading(graph) if before is None else before.loading
    point = jnp.zeros(len(start.matrix)) if before is None else pick(graph, before.state, part.state)
    return reach(graph, move, emit, point, start.through(left), before is None)


def simulated_reach(system: System, state: State | None, loading: Loading | None, row: Row, stream: Stream) -> Reach:
    """The `Reach` of the row that `simulate_row` draws with these arguments."""
    graph, part = system.graph, partition(system.graph)

    def move(x: Array) -> Outcome:
        if state is not None:
            return move_row(system, place(graph, state, part.state, x), row, stream.child(MOVE_STREAM))
        noise = fresh_noise(stream.child(MOVE_STREAM), normal_size(graph.initial))
        return GaussianStep(system, part, row, (noise, noise)).advance(None, jnp.zeros(0), x)

    loading = _noise_loading(graph) if loading is None else loading
    point = jnp.zeros(len(loading.matrix)) if state is None else pick(graph, state, part.state)
    return reach(
        graph,
        move,
        lambda new: observe_row(system, new, row, stream.child(OBSERVE_STREAM)),
        point,
        loading,
        state is None,
    )


def undetermined_onward(
    system: System, start: State, loading: Loading, rows: Row, stream: Stream, run: Simulated
) -> Undetermined:
    """The flags for each of the rows that `simulate_rows` drew as `run`.

    A row that reads an undetermined observation is undetermined as a whole, and so are all later ones.
    """
    graph = system.graph
    lags = [read for read in graph.reads.values() if read.kind == "previous" and read.column in graph.observed]

    def step(carry: tuple[State, Loading, State, Array], item: tuple[Row, Simulated]) -> tuple[Any, Undetermined]:
        (state, loading, last, all_undetermined), (row, drawn) = carry, item
        found = simulated_reach(system, state, loading, row._replace(reads=row.reads | last), stream.child(row.number))
        flags = jax.tree.map(lambda flag: flag | all_undetermined, found.flags)
        last = {read.key: drawn.observed[read.column].reshape(read.shape).astype(float) for read in lags}
        last |= {f"known:{read.name}": jnp.ones(read.shape, bool) for read in lags}
        for read in lags:
            all_undetermined |= jnp.any(flags.observed.get(read.column or "", jnp.array(False)))
        return (drawn.state, found.state, last, all_undetermined), flags

    known = {key: rows.take(0).reads[key] for read in lags for key in (read.key, f"known:{read.name}")}
    return lax.scan(step, (start, loading, known, jnp.array(False)), (rows, run))[1]
