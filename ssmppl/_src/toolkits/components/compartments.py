"""Flows of individuals between compartments, by Euler-multinomial steps (Bretó, He, Ionides and King, 2009)."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ssmppl import dist
from ssmppl._src.core.errors import suggest
from ssmppl._src.language.syntax.arguments import refuse
from ssmppl._src.language.syntax.words import dt, sample
from ssmppl._src.toolkits.components.arguments import numbers
from ssmppl._src.toolkits.components.base import Parts, State

Flow = tuple[str, str]
"""A source and a destination. The empty string means outside the system."""


def _flow(text: Any, state: State) -> Flow:
    ends = [end.strip() for end in text.split("->")] if isinstance(text, str) else []
    if len(ends) != 2 or ends[0] == ends[1]:
        refuse(f"{text!r} is not a flow. Write 'S -> I', '-> S' for arrivals, or 'I ->' for departures.")
    for end in filter(None, ends):
        if end not in state:
            refuse(f"The flow {text!r} names {end!r}, which is not part of the state. {suggest(end, state)}")
    return ends[0], ends[1]


def _name(flow: Flow) -> str:
    return " -> ".join(flow).strip()


def _rate(flow: Flow, rate: Any, state: State) -> Array:
    rate, shapes = numbers(f"The rate of {_name(flow)!r}", rate), {jnp.shape(state[end]) for end in flow if end}
    if len(shapes) > 1:
        refuse(f"The compartments of {_name(flow)!r} differ in shape: {sorted(shapes)}.")
    (shape,) = shapes
    if rate.shape not in ((), shape):
        refuse(f"The rate of {_name(flow)!r} has shape {rate.shape}, but its compartments have shape {shape}.")
    return jnp.broadcast_to(rate, shape)


def _exits(count: Array, hazards: dict[Flow, Array]) -> dict[Flow, Array]:
    """A multinomial split of `count`, as one binomial for each exit among those who took no earlier one."""
    total = jnp.asarray(sum(hazards.values()))
    safe = jnp.where(total == 0, 1.0, total)
    per_hazard = jnp.where(total == 0, 1 - total / 2, -jnp.expm1(-safe) / safe)
    probabilities = [hazard * per_hazard for hazard in hazards.values()]
    moved = {}
    for position, flow in enumerate(hazards):
        # Summing what is left, rather than subtracting from 1, keeps the ratio within [0, 1] under rounding.
        left = probabilities[position] + sum(probabilities[position + 1 :], jnp.exp(-total)) if position else 1.0
        probability = (
            probabilities[position] / jnp.where(left == 0, 1.0, left) if len(hazards) > 1 else -jnp.expm1(-total)
        )
        moved[flow] = sample(_name(flow), dist.Binomial(count, jnp.where(probability > 1, 1.0, probability)))
        count = count - moved[flow]
    return moved


def flows(state: State, rates: Mapping[str, Any], tally: Mapping[str, str | Sequence[str]] | None = None) -> Parts:
    """The state after one step of length `ssm.dt()`. Parts that no flow names are returned as they are.

    `rates` maps "S -> I" to a rate for each individual in S. Exits from one compartment compete: with
    rates r and total R, an individual takes exit j with probability (1 - exp(-R dt)) r[j] / R. "I ->" leaves the
    system, and "-> S" is a Poisson number of arrivals at that total rate. `tally` maps a part of the state
    to the flow, or flows, whose individuals are added to it.
    """
    if not isinstance(state, Mapping) or not isinstance(rates, Mapping):
        refuse("flows takes a dict state and a dict of rates, as in flows(x, {'S -> I': rate}).")
    hazards: dict[Flow, Array] = {}
    for text, rate in rates.items():
        if (flow := _flow(text, state)) in hazards:
            refuse(f"The flow {_name(flow)!r} is given twice. Add its rates together.")
        hazards[flow] = _rate(flow, rate, state) * dt()
    moved = {flow: sample(_name(flow), dist.Poisson(hazard)) for flow, hazard in hazards.items() if not flow[0]}
    for source in dict.fromkeys(source for source, _ in hazards if source):
        moved |= _exits(state[source], {flow: hazard for flow, hazard in hazards.items() if flow[0] == source})

    after = dict(state)
    for flow, count in moved.items():
        for end, change in zip(flow, (-count, count), strict=True):
            if end:
                after[end] = after[end] + change
    for name, counted in (tally or {}).items():
        if name not in state or any(name in flow for flow in moved):
            refuse(f"The tally {name!r} must be a part of the state that is in no flow. Add it to the initial state.")
        for text in [counted] if isinstance(counted, str) else counted:
            if (flow := _flow(text, state)) not in moved:
                refuse(f"The tally {name!r} counts {text!r}, which has no rate. {suggest(text, map(_name, moved))}")
            after[name] = after[name] + moved[flow]
    return after
