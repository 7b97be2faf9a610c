"""Which part of a model is linear and Gaussian, given the rest."""

import dataclasses
import functools
from collections.abc import Iterator

import jax.numpy as jnp

from ssmppl._src.analysis.structure import BLOCKS, Structure, flat, made_by, origins_of, per_graph, structure
from ssmppl._src.analysis.terms import Nonlinearity, Term, bits, joined
from ssmppl._src.language.graph.graph import Graph


@dataclasses.dataclass(frozen=True)
class Partition:
    """The variables that a Kalman filter can integrate out, once all the others are drawn."""

    state: tuple[int, ...]
    """Positions in the flattened state."""
    noise: dict[str, tuple[int, ...]]
    """For each block, positions among the standard normals of its Gaussian sites, observations included."""
    pinned: tuple[int, ...]
    """Elements of the state that are drawn, but whose law involves integrated variables."""
    observed: tuple[str, ...]
    """The observations that update the integrated variables. The others only add their density."""
    origins: int
    obstacle: str | None
    """Why some variable must be drawn; None when the model is linear and Gaussian."""


def _results(facts: Structure) -> Iterator[Term]:
    """Everything that must be affine: the next state, and the values of the observations and non-Gaussian draws."""
    for block in BLOCKS:
        flow = facts.drawn[block]
        yield joined(flow.outputs)
        for site in facts.graph.blocks[block].sites:
            if site.kind == "observe" or not site.family.gaussian:
                yield joined([flow.values[site.name]])
            if site.family.name == "Delta" and not site.family.gaussian:
                yield flow.arguments[site.name].nonlinear(f"the whole number {site.name!r}", site.source)


def _gaussian_noise(facts: Structure, block: str) -> list[Term]:
    sites = [site for site in facts.graph.blocks[block].sites if site.family.gaussian and site.family.uses_normals]
    return list(flat([facts.noise[block][site.name] for site in sites]))


def _not_gaussian(facts: Structure) -> str | None:
    for block in BLOCKS:
        for site in facts.graph.blocks[block].draws:
            if not site.family.gaussian and site.family.name != "Delta":
                return f"the draw {site} is not Gaussian"
    return non_gaussian_observation(facts.graph)


def _obstacle(facts: Structure, nonlinearities: frozenset[Nonlinearity]) -> str | None:
    if reason := _not_gaussian(facts):
        return reason
    random = facts.random | _latent_noise(facts)
    measured = origins_of([term for block in BLOCKS for term in _gaussian_noise(facts, block)])
    nonlinearity = Term(0, nonlinearities).nonlinearity_within(random | measured)
    return None if nonlinearity is None else f"{nonlinearity} is not linear"


def _latent_noise(facts: Structure) -> int:
    return joined(facts.noise[b][site.name] for b in BLOCKS for site in facts.graph.blocks[b].draws).origins


def _largest_affine_set(candidates: int, nonlinearities: frozenset[Nonlinearity], keep: int, state: int) -> int:
    """Drop candidates until no nonlinearity lies within the rest, sparing `keep` where there is a choice.

    A product excludes one of its two factors: the one with fewer elements of the `state`. Any candidate that can be
    restored afterwards is restored, so the set is maximal. Finding the largest such set is NP-hard.
    """
    pairs = sorted(
        {
            (nonlinearity.left & candidates, nonlinearity.right & candidates)
            for nonlinearity in nonlinearities
            if nonlinearity.within(candidates)
        }
    )
    chosen = candidates & ~functools.reduce(int.__or__, (left & right for left, right in pairs), 0)
    for left, right in pairs:
        sides = (left & chosen, right & chosen)
        if all(sides):
            chosen &= ~min(sides, key=lambda side: (bool(side & keep), (side & state).bit_count(), side.bit_count()))
    for origin in bits(candidates & ~chosen):
        if not any(left & (chosen | origin) and right & (chosen | origin) for left, right in pairs):
            chosen |= origin
    return chosen


@per_graph
def partition(graph: Graph) -> Partition:
    facts = structure(graph)
    nonlinearities = frozenset().union(*(term.nonlinearities for term in _results(facts)))
    noise = {block: _gaussian_noise(facts, block) for block in BLOCKS}
    all_noise = origins_of([term for block in BLOCKS for term in noise[block]])
    measurement = all_noise & ~_latent_noise(facts)
    continuous = [
        t for t, v in zip(facts.state, graph.state.values(), strict=True) if jnp.issubdtype(v.dtype, jnp.floating)
    ]
    random = joined(continuous).origins & facts.random
    weights = joined(t for t, name in zip(facts.state, graph.state, strict=True) if name in graph.functions).origins
    chosen = _largest_affine_set(random | all_noise, nonlinearities, measurement | weights, random)
    state = facts.reached(all_noise & chosen, facts.drawn, within=chosen)

    # Noise that is never combined with an integrated variable is simply drawn. The noise of a pinned element is
    # integrated out: if it were known, the element would determine the integrated variables exactly.
    made, before = made_by(facts.drawn), -1
    kept = state | chosen & (origins_of(made[list(facts.positions(state))]) | origins_of(noise["observation"]))
    while kept != before:
        before = kept
        kept |= chosen & all_noise & origins_of([term for term in made if term.origins & kept])
    chosen = kept & (state | all_noise)
    values = facts.drawn["observation"].values
    return Partition(
        state=facts.positions(state),
        noise={b: tuple(i for i, term in enumerate(noise[b]) if term.origins & chosen) for b in BLOCKS},
        pinned=tuple(i for i, term in enumerate(made) if term.origins & chosen and i not in facts.positions(state)),
        observed=tuple(
            n for n, site in graph.observed.items() if site.family.gaussian and origins_of(values[n]) & chosen
        ),
        origins=chosen,
        obstacle=_obstacle(facts, nonlinearities),
    )


def informative(graph: Graph) -> set[str]:
    """The observations that involve an integrated element of the state."""
    facts = structure(graph)
    origins = partition(graph).origins & origins_of(flat(facts.state))
    return {name for name in graph.observed if facts.drawn["observation"].arguments[name].origins & origins}


def affine_reports(graph: Graph) -> set[str]:
    """The derived quantities that are affine in the integrated variables, in every block that has them."""
    facts, origins = structure(graph), partition(graph).origins
    found = [(name, term) for flow in facts.drawn.values() for name, term in flow.derived.items()]
    return {name for name, _ in found} - {name for name, term in found if term.nonlinearity_within(origins)}


@per_graph
def everything(graph: Graph) -> Partition:
    """The partition that approximate filters use: all random elements form one Gaussian vector, linear or not."""
    facts = structure(graph)
    noise = {block: _gaussian_noise(facts, block) for block in BLOCKS}
    return Partition(
        state=facts.positions(facts.random),
        noise={block: tuple(range(len(noise[block]))) for block in BLOCKS},
        pinned=(),
        observed=tuple(name for name, site in graph.observed.items() if site.family.gaussian),
        origins=facts.random | origins_of([term for block in BLOCKS for term in noise[block]]),
        obstacle=_not_gaussian(facts),
    )


def non_gaussian_observation(graph: Graph) -> str | None:
    """An observation that depends on something random and is not Gaussian, if there is one."""
    facts = structure(graph)
    random = facts.random | _latent_noise(facts)
    for name, site in graph.observed.items():
        if not site.family.gaussian and facts.drawn["observation"].arguments[name].origins & random:
            return f"the observation {site} is not Gaussian"
    return None
