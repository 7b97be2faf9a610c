"""Whether a transition has a density, which is what lets a smoother give a state a new parent.

Some draws are *held*: they keep their values, and their densities are evaluated at the new parent. The other
draws are Gaussian and *solved*: the state is affine in their noise, so they make it Gaussian. A density exists
when the state depends on its parent in no other way.
"""

import dataclasses

import numpy as np
import scipy
from scipy.sparse import csr_matrix

from ssmppl._src.analysis.densities import noise_free_site
from ssmppl._src.analysis.flow import Flow
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.analysis.structure import Structure, flat, origins_of, per_graph, structure
from ssmppl._src.analysis.terms import bits, joined
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site


@dataclasses.dataclass(frozen=True)
class Density:
    held: tuple[str, ...]
    solved: tuple[str, ...] = ()
    gaussian: tuple[int, ...] = ()
    """The positions in the flattened state that are Gaussian given the parent and the held draws."""
    integrated: tuple[int, ...] = ()
    """The positions at which the parent is itself Gaussian."""
    obstacle: str | None = None
    """Why there is no density, in plain words; None when there is one."""

    def __str__(self) -> str:
        return "the transition has " + (f"no density: {self.obstacle}" if self.obstacle else "a density")


def _random_draws(graph: Graph) -> list[Site]:
    return [site for site in graph.transition.draws if site.family.name != "Delta"]


def _no_density(graph: Graph, obstacle: str) -> Density:
    return Density(tuple(site.name for site in _random_draws(graph)), obstacle=obstacle)


def _not_affine(flow: Flow, held: list[str], active: int) -> tuple[int, int]:
    """The active origins that are certainly nonlinear, and all those that are involved in a nonlinearity.

    A factor of a product is among the latter, but becomes affine if the other factor is held fixed.
    """
    certain = sum(set().union(*(bits(flow.arguments[name].origins & active) for name in held)))
    possible = 0
    for nonlinearity in joined([*flow.outputs, *flow.values.values()]).nonlinearities:
        if nonlinearity.within(active):
            certain |= nonlinearity.left & nonlinearity.right & active
            possible |= (nonlinearity.left | nonlinearity.right) & active
    return certain, possible


def _gaussian_part(facts: Structure, flow: Flow, active: int) -> tuple[tuple[int, ...], str | None]:
    """The Gaussian elements of the state, and the reason why the state has no density, if it has none."""
    made, own = flat(flow.outputs), flat(facts.state)
    gaussian = tuple(i for i, term in enumerate(made) if term.origins & active)
    if tied := [own[i] for i, term in enumerate(made) if i not in gaussian and term.origins & facts.random]:
        names = ", ".join(facts.describe(origins_of(tied)))
        return gaussian, f"{names} is computed from the previous state, and not drawn or given Gaussian noise"
    pattern = np.array([[bool(made[i].origins & bit) for bit in bits(active)] for i in gaussian])
    if gaussian and scipy.sparse.csgraph.structural_rank(csr_matrix(pattern)) < len(gaussian):
        names = ", ".join(facts.describe(origins_of([own[i] for i in gaussian])))
        return gaussian, f"the elements of {names} outnumber the noise variables that drive them"
    return gaussian, None


def _density(graph: Graph, solved: list[Site], integrated: tuple[int, ...] = (), keep: int = 0) -> Density:
    """Hold one more site fixed at a time, until the state is affine in the rest. Noise in `keep` is never held."""
    facts = structure(graph)
    if site := next((site for site in graph.transition.draws if site.family.moving_atoms), None):
        return _no_density(graph, f"{site} has a point mass whose position is not a constant")
    noise = {name: origins_of(terms) for name, terms in facts.noise["transition"].items()}
    while True:
        names = tuple(site.name for site in solved)
        held = [site.name for site in _random_draws(graph) if site.name not in names]
        flow = facts.flow("transition", facts.state, held=held)
        active = sum(noise[name] for name in names) | origins_of(flat(facts.state)[list(integrated)])
        certain, possible = _not_affine(flow, held, active)
        if not certain | possible:
            gaussian, obstacle = _gaussian_part(facts, flow, active)
            return _no_density(graph, obstacle) if obstacle else Density(tuple(held), names, gaussian, integrated)
        blamed = [site for site in solved if noise[site.name] & (certain or possible) and not noise[site.name] & keep]
        if not blamed:
            return _no_density(graph, "one draw has both integrated elements and elements that act nonlinearly")
        solved = [site for site in solved if site is not blamed[0]]


def _gaussian_draws(graph: Graph) -> list[Site]:
    return [site for site in _random_draws(graph) if site.family.gaussian]


@per_graph
def transition_density(graph: Graph) -> Density:
    """The density of a state given the one before."""
    direct = _density(graph, [])
    return direct if direct.obstacle is None else _density(graph, _gaussian_draws(graph))


@per_graph
def marginal_density(graph: Graph) -> Density:
    """The density of a state given a Rao-Blackwellised particle at the row before."""
    facts, part = structure(graph), partition(graph)
    if site := noise_free_site(graph):
        return _no_density(graph, f"{site} fixes part of the state exactly")
    for site in graph.observation.draws:
        if origins_of(facts.noise["observation"][site.name]) & part.origins:
            return _no_density(graph, f"the draw {site} is integrated out, but is not part of the state")
    return _density(graph, _gaussian_draws(graph), part.state, part.origins)
