"""`ssm.track`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ssmppl._src.analysis.densities import noise_free_site
from ssmppl._src.api.results.health import by_site, unmet_conditions
from ssmppl._src.core.errors import MethodError, warn
from ssmppl._src.core.progress import phase, public_call
from ssmppl._src.core.runtime import precision, stream_of, to_numpy
from ssmppl._src.data.clock import Clock
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import checked
from ssmppl._src.plan.memory import require_room, row_size
from ssmppl._src.toolkits.tracking.cluster import ClusterPHD
from ssmppl._src.toolkits.tracking.phd import PHD, Tracked, run_tracker
from ssmppl._src.toolkits.tracking.result import Tracks
from ssmppl._src.toolkits.tracking.scans import read_scans
from ssmppl._src.toolkits.tracking.scene import Scene, refuse_rate, require_target_model

_FEW_PARTICLES = 5


def _warnings(rows: Tracked, clock: Clock, lead: int) -> list[str]:
    found = []
    for label, counts in by_site(rows.invalid).items():
        if counts.any():
            where = clock.name(max(int(np.argmax(counts > 0)) - lead, 0))
            if ":" not in label:
                raise refuse_rate(label, where)
            found.append(
                f"The arguments of {label.partition(':')[2]!r} were out of range for {counts.sum()} particles, first "
                f"at {where}. They were given zero likelihood. {unmet_conditions(rows.invalid, label)}".rstrip()
            )
    if len(impossible := np.flatnonzero(rows.log_likelihood == -np.inf)):
        found.append(
            f"Neither clutter nor any particle explains the scan at {clock.name(impossible[0] - lead)}, so the "
            "unexplained detections were ignored. Check the values, and the scene's births, detection and clutter."
        )
    sizes = rows.effective_size[rows.probability > 0.5]
    if len(sizes) and np.median(sizes) < _FEW_PARTICLES:
        found.append(f"Most targets have an effective sample size below {_FEW_PARTICLES}. Raise particles and births.")
    return found


@public_call
def track(
    model: Model,
    data: Any,
    scene: Scene,
    params: Mapping[str, Any] | None = None,
    method: PHD | None = None,
    *,
    seed: Any = 0,
    time: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Tracks:
    """How many targets there are at each scan and where, when `model` describes one and `scene` all the rest.

    An observed column is a list with an array of detections for each scan (None if the sensor was off), or such an
    array padded with NaN. With `time`, it may instead hold one detection per row, and those of one time form a scan.
    """
    with precision(dtype):
        graph, series, scan = read_scans(model, data, time)
        require_target_model(graph, scene)
        values, width = checked(graph, params, "params"), scan.present.shape[1]
        method = (PHD() if scene.points is None else ClusterPHD()) if method is None else method
        if not isinstance(method, PHD):
            raise MethodError(f"method must be tracking.PHD() or tracking.ClusterPHD(), not {method!r}.")
        if site := noise_free_site(graph):
            raise MethodError(f"{site} observes a continuous value without noise, which no particle would match.")
        if reason := method.refusal(scene, width):
            raise MethodError(f"tracking.{type(method).__name__}() does not fit: {reason}.")
        require_room({"particles": (method.particles + method.births) * (3.0 * row_size(graph) + method.size(width))})
        scan = scan._replace(log_clutter=scene.log_clutter(graph, scan.values))
        with phase("filtering", method=f"{type(method).__name__} with {method.particles} particles"):
            run = run_tracker(method, graph, values, scene.lowered(), series.rows._replace(guide=scan), stream_of(seed))
            cloud, rows = to_numpy(run)
    warnings = _warnings(rows, series.clock, series.lead)
    for message in warnings:
        warn(message)
    rows = jax.tree.map(lambda column: column[series.lead :], rows)
    order = (np.arange(len(rows.mass))[:, None], np.argsort(-rows.probability, axis=1, kind="stable"))
    probability = rows.probability[order]

    def ranked(values: np.ndarray) -> np.ndarray:
        return np.where((probability > 0).reshape(probability.shape + (1,) * (values.ndim - 2)), values[order], np.nan)

    increments = rows.log_likelihood - scene.clutter * scan.taken[series.lead :]
    return Tracks(
        name=graph.name,
        count=rows.mass,
        chance=probability,
        mean=jax.tree.map(ranked, rows.mean),
        variance=jax.tree.map(ranked, rows.variance),
        effective_size=ranked(rows.effective_size),
        log_likelihood=float(increments.sum()),
        increments=increments,
        particles=cloud.particles,
        weights=cloud.weights * rows.mass[-1],
        index=series.clock.labels,
        warnings=tuple(warnings),
        method=method,
    )
