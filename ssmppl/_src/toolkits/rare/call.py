"""`ssm.rare_event`."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

from ssmppl._src.analysis.structure import structure
from ssmppl._src.analysis.terms import joined
from ssmppl._src.api.calls.simulation import require_simulable
from ssmppl._src.core.errors import MethodError, require_count, warn
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import phase, public_call
from ssmppl._src.core.runtime import precision, stream_of, substream
from ssmppl._src.data.series import build_series
from ssmppl._src.data.table import simulation_inputs
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.language.graph.formula import Formula
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import checked
from ssmppl._src.plan.memory import require_room
from ssmppl._src.toolkits.rare.base import Crude, Method, Replication, Stages
from ssmppl._src.toolkits.rare.cross_entropy import CrossEntropy
from ssmppl._src.toolkits.rare.diagnostics import doubts, is_collapsed
from ssmppl._src.toolkits.rare.event import Event
from ssmppl._src.toolkits.rare.interacting import Interacting
from ssmppl._src.toolkits.rare.noise import NoiseLayout
from ssmppl._src.toolkits.rare.result import RareEvent
from ssmppl._src.toolkits.rare.sampler import Sampler
from ssmppl._src.toolkits.rare.splitting import AdaptiveSplitting
from ssmppl._src.toolkits.rare.subset import SubsetSimulation

LONGEST_PATH = 100_000
_LARGE_RELATIVE_ERROR = 0.4
_AMPLE_FOUNDERS = 100
_MOST_NORMALS = 2000
"""The default does not fall back on subset simulation for paths with more normals, since that would take minutes."""


def _has_gaussian_score(event: Event) -> bool:
    """Whether the score is proved to be linear in Gaussian draws. A soft constraint is then the more accurate."""
    graph, name, facts = event.graph, event.score.function, structure(event.graph)
    if (
        event.until
        or graph.params.keys() - event.given.keys()
        or any(r.kind == "previous" for r in graph.reads.values())
    ):
        return False
    made = joined(array for flow in facts.drawn.values() for array in (*flow.outputs, *flow.values.values()))
    return (
        isinstance(name, str)
        and name in (*graph.state, *graph.observed)
        and not made.nonlinearity_within(facts.random | facts.all_noise)
    )


def _checked_method(method: object, event: Event) -> Method:
    if method is None:
        method = AdaptiveSplitting() if event.ever else Sampler() if _has_gaussian_score(event) else SubsetSimulation()
    if not isinstance(method, Method):
        raise MethodError(f"method must be one of ssmppl.rare, such as rare.Sampler(), not {method!r}.")
    if reason := method.refusal(event):
        others = [
            kind
            for kind in (Sampler, SubsetSimulation, AdaptiveSplitting, Interacting, CrossEntropy, Crude)
            if not kind().refusal(event)
        ]
        names = ", ".join(f"rare.{kind.__name__}()" for kind in others)
        raise MethodError(f"rare.{type(method).__name__}() does not fit: {reason}. These do: {names}.")
    return method


def _run(method: object, event: Event, stream: Stream, count: int) -> tuple[Method, list[Replication]]:
    """Splitting never redraws a step once taken. If it collapses for that, the default moves whole paths instead."""
    chosen = _checked_method(method, event)
    require_room({"particles": chosen.particles * chosen.size(event)})
    with phase("runs", method=f"{type(chosen).__name__} with {chosen.particles} particles"):
        runs = chosen.runs(event, stream, count)
    if (
        method is None
        and is_collapsed(runs, _AMPLE_FOUNDERS)
        and not SubsetSimulation().refusal(event)
        and NoiseLayout(event).size <= _MOST_NORMALS
    ):
        return _run(SubsetSimulation(), event, substream(stream, count), count)
    return chosen, runs


def _reached(stages: Any) -> Stages:
    return Stages(*(part[~np.isnan(stages.scores[:, 0])] for part in stages))


def _warnings(event: Event, runs: list[Replication], result: RareEvent) -> list[str]:
    found = []
    if fault := max(int(run.fault) for run in runs):
        sites = list(event.sites.values())
        what = "The score was NaN" if fault == 1 else f"The arguments of {sites[fault - 2]} were out of range"
        found.append(f"{what} on some paths, which were counted as outside the event.")
    if any(run.unfinished for run in runs):
        paths = f"Some paths neither stopped nor reached the threshold in {LONGEST_PATH:,} rows, or the" * event.endless
        found.append(f"{paths or 'The'} method reached its limit on the number of levels. The estimate may be too low.")
    if result.log_probability == -math.inf:
        found.append(
            "No path reached the event. Check that it can happen; then use more particles or a smoother score."
        )
        return found
    found += doubts(result.method, event, runs)
    if result.relative_error > _LARGE_RELATIVE_ERROR:
        found.append(
            f"The runs disagree (standard error {result.relative_error:.0%}), and such an estimate is more often too "
            "low than too high. Use more particles, a smoother score or another method."
        )
    return found


@public_call
def rare_event(
    model: Model,
    score: str | Callable[..., Any],
    threshold: float,
    steps: int | None = None,
    params: Mapping[str, Any] | None = None,
    method: Method | None = None,
    *,
    when: str | None = None,
    until: Callable[..., Any] | None = None,
    runs: int = 10,
    seed: Any = 0,
    data: Any = None,
    time: Any = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> RareEvent:
    """The probability that `score` is at least `threshold` on a path of `steps` rows, as `ssm.simulate` makes them.

    `score` is a name, or a function of a dict with one row's parameters, states, derived quantities and observations.
    `when` is "end" for the last row or "ever" for any. A path stops at the first row at which `until` holds, and that
    row does not count; with `until`, `when` defaults to "ever" and `steps` may be left out.
    """
    when = when or ("end" if until is None else "ever")
    if when not in ("end", "ever"):
        raise MethodError(f'when must be "end" or "ever", not {when!r}.')
    if (
        not isinstance(threshold, numbers.Real | np.ndarray | jax.Array)
        or np.ndim(threshold)
        or not np.isfinite(threshold)
    ):
        raise MethodError(f"threshold must be one finite number, not {threshold!r}.")
    require_count("runs", runs, 2)
    table, time = simulation_inputs(data, time)
    with precision(dtype):
        graph = graph_of(model, table.shapes, unobserved=True)
        endless = steps is None and until is not None and when == "ever" and not table.columns
        steps = LONGEST_PATH if endless else 1 if steps is None and not graph.state else steps
        if steps is None:
            raise MethodError("Give the number of rows of a path as steps=, or say where a path stops with until=.")
        require_count("steps", steps)
        series, given = build_series(graph, table, time, blank=steps), checked(graph, params, "params", complete=False)
        require_simulable(graph, given)
        rows = jax.device_put(series.rows)
        stop = None if until is None else Formula("until", until)
        event = Event(
            graph, Formula("score", score), stop, given, rows, jnp.asarray(threshold, float), when == "ever", endless
        )
        chosen, done = _run(method, event, stream_of(seed), runs)
    points, log_masses = jax.tree.map(lambda *parts: np.concatenate(parts), *(run[:2] for run in done))
    kept = log_masses > -np.inf
    values = {"score": points.score, "row": points.number - series.lead, **points.params, **points.state}
    result = RareEvent(
        name=graph.name,
        threshold=float(threshold),
        log_estimates=np.array([logsumexp(run.log_masses) for run in done], float),
        log_path_sampling=None if done[0].log_path_sampling is None else np.array([r.log_path_sampling for r in done]),
        samples={name: value[kept] for name, value in values.items()},
        weights=softmax(log_masses[kept].astype(float)) if kept.any() else np.zeros(0),
        warnings=(),
        method=chosen,
        _stages=None if done[0].stages is None else [_reached(run.stages) for run in done],
    )
    with precision(dtype):
        warnings = _warnings(event, done, result)
    for message in warnings:
        warn(message)
    return dataclasses.replace(result, warnings=tuple(warnings))
