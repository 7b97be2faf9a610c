"""Draws of whole paths, for any filter."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.analysis.densities import diffuse_site
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.streams import BACKWARD, Stream
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.system import State, System
from ssmppl._src.lowering.undetermined import Undetermined, blanked
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.kalman import Kalman
from ssmppl._src.states.filters.particle import ParticleFilter
from ssmppl._src.states.smoothers.backward import density_for, sample_backward
from ssmppl._src.states.smoothers.gaussian import ForwardPass
from ssmppl._src.states.smoothers.history import Genealogy, record
from ssmppl._src.states.smoothers.trace import quantities

METROPOLIS_STEPS = 3
# Up to this many paths, the exact backward kernel costs no more than the filter did.
_FEW_PATHS = 2
# The children of the backward stream, for paths that follow a particle's ancestry.
_LAST_PARTICLE, _INTEGRATED_STATE = range(2)


def backward_stream(stream: Stream) -> Stream:
    """The stream of the backward pass. A filter indexes its children by row, and no row number reaches this one."""
    return stream.child(BACKWARD)


def run_forward(method: ParticleFilter, system: System, rows: Row, stream: Stream) -> Genealogy:
    model, prepared = method.lower(system, rows)
    return record(model, method.settings, prepared, stream)


def by_ancestry(system: System, rows: Row, history: Genealogy, stream: Stream, count: int) -> tuple[State, Array]:
    """Paths, and the particle that each passes through at each row."""
    indices = history.lineage(history.last_indices(stream.child(_LAST_PARTICLE), count)).T
    paths = jax.lax.map(
        lambda item: history.path(system, rows, item[0], stream.child(_INTEGRATED_STATE).at(item[1])),
        (indices, jnp.arange(count, dtype=jnp.uint32)),
        # Each Rao-Blackwellised path keeps a Kalman filter's whole record, so few are made at once.
        batch_size=math.gcd(count, 8) if history.marginalised else count,
    )
    return paths, indices


def by_backward_sampling(
    system: System, rows: Row, history: Genealogy, stream: Stream, count: int, steps: int | None
) -> tuple[State, Array]:
    traces, indices = sample_backward(system, rows, history, stream, count, steps, proper=True)
    paths = jax.vmap(lambda trace: quantities(system, rows, trace))(traces)
    if history.marginalised and diffuse_site(system.graph):

        def flags(lineage: Array) -> State:
            return ForwardPass.over(system, rows, *history.draws_along(lineage)).undetermined().quantities

        # Which elements the data determine seldom depends on the draws, so the first path's answer is used for all.
        paths = blanked(paths, flags(indices[0]))
    return paths, indices


def particle_paths(system: System, rows: Row, history: Genealogy, stream: Stream, count: int) -> State:
    """By backward sampling if the transition has a density, and otherwise by ancestry."""
    if not system.graph.state or density_for(system.graph, history.marginalised).obstacle:
        return by_ancestry(system, rows, history, stream, count)[0]
    steps = None if count <= _FEW_PATHS else METROPOLIS_STEPS
    return by_backward_sampling(system, rows, history, stream, count, steps)[0]


def gaussian_paths(forward: ForwardPass, stream: Stream, count: int) -> State:
    return jax.vmap(lambda lane: forward.path(stream.at(lane)))(jnp.arange(count, dtype=jnp.uint32))


def proper_path(method: Filter, system: System, rows: Row, stream: Stream, back: Stream) -> tuple[State, Undetermined]:
    """One path of a model with a diffuse start, and flags for the elements that the data leave undetermined.

    In the path, whatever stays diffuse is left at its mean.
    """
    if isinstance(method, ParticleFilter):
        history = run_forward(method, system, rows, stream)
        lineage = history.lineage(history.last_indices(back.child(_LAST_PARTICLE), 1))[:, 0]
        forward = ForwardPass.over(system, rows, *history.draws_along(lineage))
    else:
        forward = ForwardPass.over(system, rows._replace(live=None))
    return forward.draw(back.child(_INTEGRATED_STATE))[1], forward.undetermined()


def path_refusal(method: Filter) -> str | None:
    """Why paths cannot be drawn with this filter, or None if they can."""
    if isinstance(method, Kalman | ParticleFilter) or hasattr(method, "draw_paths"):
        return None
    return f"filters.{type(method).__name__}() has no backward pass, so it cannot draw paths"


def draw_paths(
    method: Filter, system: System, rows: Row, stream: Stream, count: int, back: Stream | None = None
) -> State:
    """The parts of the state and the derived quantities given all rows, shaped (count, rows, ...).

    A particle filter runs forward with the random numbers of `method.log_likelihood(system, rows, stream)`. So
    with the parameters and the stream that a pseudo-marginal chain accepted, each path is an exact joint draw.
    `back` gives the backward pass random numbers of its own.
    """
    back = backward_stream(stream) if back is None else back
    if reason := path_refusal(method):
        raise MethodError(f"{reason}. Use filters.Kalman() or a particle filter.")
    if isinstance(method, ParticleFilter):
        return particle_paths(system, rows, run_forward(method, system, rows, stream), back, count)
    own: Any = getattr(method, "draw_paths", None)
    rows = rows._replace(live=None)  # these filters treat padding as rows with nothing observed
    if own is not None:
        return own(system, rows, stream, count)
    assert isinstance(method, Kalman)
    return gaussian_paths(ForwardPass.of(method, system, rows), back, count)
