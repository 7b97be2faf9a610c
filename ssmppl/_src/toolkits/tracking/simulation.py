"""Simulating a scene: its targets and their detections."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ssmppl._src.core.errors import DataError, require_count
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import host_generator, precision, stream_of, substream, to_numpy
from ssmppl._src.data.series import Row, build_series
from ssmppl._src.data.table import simulation_inputs
from ssmppl._src.language.families.table import draw_from
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import Params, checked
from ssmppl._src.lowering.simulator import observe_row, simulate_row
from ssmppl._src.lowering.system import State, System
from ssmppl._src.toolkits.tracking.scene import Rates, Scene, refuse_rate, require_target_model

_MOST_TARGETS = 10_000
# Children of the stream for one target at one row.
_TRANSITION, _OFFSPRING_STATE = range(2)


class SimulatedScene(dict[str, Any]):
    """For each observed column, a list with every row's detections in random order. Usable as `data`."""

    targets: list[dict[str, np.ndarray]]
    """The true states at each row, by name, with the targets along the first axis."""
    labels: list[np.ndarray]
    """At each row, the identifying number of each of those targets."""
    time_column: str | None


@jax.jit(static_argnums=(0, 1))
def _target(graph: Graph, spawned: bool, params: Params, rates: Rates, parent: Any, row: Row, stream: Stream) -> Any:
    """A target's state, its rates, and what was out of range."""
    moved = simulate_row(System.at(graph, params), parent, row, stream.child(_TRANSITION))
    state = rates.scatter(params, moved.state, stream.child(_OFFSPRING_STATE)) if spawned else moved.state
    names = [name for name in ("survival", "spawning", "detection", "points") if getattr(rates, name) is not None]
    invalid = {label: flag for label, flag in moved.invalid.items() if not label.startswith("observation:")}
    return state, {name: rates.at(name, params | state) for name in names}, invalid


@jax.jit(static_argnums=0)
def _detection(graph: Graph, params: Params, state: State, row: Row, stream: Stream) -> Any:
    outcome = observe_row(System.at(graph, params), state, row, stream)
    return {name: outcome.values[name] for name in graph.observed}, outcome.invalid


def _stacked(items: list[dict[str, Any]], like: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.array([item[name] for item in items]).reshape(-1, *part.shape) for name, part in like.items()}


def _refuse_invalid(invalid: Mapping[str, Any], where: str) -> None:
    if label := next((label for label, flag in invalid.items() if flag), None):
        raise DataError(f"The arguments of {label.rpartition(':')[2]!r} are out of range at {where}.")


def simulate(
    model: Model,
    scene: Scene,
    steps: int,
    params: Mapping[str, Any] | None = None,
    *,
    seed: Any = 0,
    data: Any = None,
    time: Any = None,
    dtype: Any = "float64",
) -> SimulatedScene:
    """Simulate `steps` scans. `data` holds the covariates. `time` names one of its columns, or is an array of times."""
    require_count("steps", steps)
    table, time = simulation_inputs(data, time)
    with precision(dtype):
        graph = graph_of(model, table.shapes)
        require_target_model(graph, scene)
        series, values = build_series(graph, table, time, blank=steps), checked(graph, params, "params")
        rates, root = scene.lowered(), stream_of(seed)
        generator, streams = host_generator(root), (substream(root, number) for number in itertools.count())
        laws = scene.clutter_laws(graph) if scene.clutter else {}
        draw_clutter = jax.jit(lambda stream: {n: draw_from(laws[n], stream.child(i)) for i, n in enumerate(laws)})
        result, new_labels = SimulatedScene({name: [] for name in graph.observed}), itertools.count()
        result.targets, result.labels, result.time_column = [], [], time
        alive: dict[int, Any] = {}
        for number in range(series.rows.length):
            row, where = series.rows.take(number), series.clock.name(max(number - series.lead, 0))
            sources = [
                (key, state, False) for key, (state, own) in alive.items() if generator.random() < own["survival"]
            ]
            for state, own in alive.values():
                sources += [(next(new_labels), state, True) for _ in range(generator.poisson(own.get("spawning", 0.0)))]
            births = generator.poisson(rates.births if number else rates.initial)
            if len(sources) + births > _MOST_TARGETS:
                raise DataError(f"There are over {_MOST_TARGETS:,} targets at {where}. Lower births or spawning.")
            alive, points = {}, []
            for key, parent, spawned in sources + [(next(new_labels), None, False) for _ in range(births)]:
                state, own, invalid = to_numpy(_target(graph, spawned, values, rates, parent, row, next(streams)))
                _refuse_invalid(invalid, where)
                if wrong := next((name for name, pair in own.items() if pair[1]), None):
                    raise refuse_rate(wrong, where)
                alive[key] = state, {name: pair[0] for name, pair in own.items()}
            if number < series.lead:
                continue
            for state, own in alive.values():
                detected = generator.random() < own["detection"]
                for _ in range(detected * (generator.poisson(own["points"]) if "points" in own else 1)):
                    point, invalid = _detection(graph, values, state, row, next(streams))
                    _refuse_invalid(invalid, where)
                    points.append(point)
            points += [draw_clutter(next(streams)) for _ in range(generator.poisson(scene.clutter))]
            shuffled = [points[i] for i in generator.permutation(len(points))]
            for name, found in _stacked(shuffled, graph.observed).items():
                result[name].append(found)
            result.targets.append(_stacked([state for state, _ in alive.values()], graph.state))
            result.labels.append(np.array(list(alive), int))
    inputs = {read.column for read in graph.reads.values() if read.column}
    result |= {name: table.numbers(name) for name in sorted(inputs)}
    if time is not None:
        result[time] = series.clock.labels.to_numpy()
    return result
