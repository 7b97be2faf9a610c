"""How the latent draws of a row make up its state.

A *held* draw is stored by value, and is often copied unchanged into the state. Gaussian noise written as `mean + sd *
sample(...)` is instead *solved* for: the elements of the state that it affects replace it as unknowns, and are treated
as Gaussian draws themselves.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from scipy.sparse import csr_matrix

from ssmppl._src.analysis.forms import follow
from ssmppl._src.analysis.powers import COPY, FREE, ZERO
from ssmppl._src.analysis.structure import BLOCKS, flat, origins_of, per_graph, structure
from ssmppl._src.analysis.terms import Terms, joined
from ssmppl._src.analysis.transitions import transition_density
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.system import System

Token = tuple[str, str, int]
"""One unknown: (block, draw, element) at every row, or ("param", name, 0) for a whole parameter."""


class Cluster(NamedTuple):
    """Sets of solved elements, all of one size, that share no noise with any others."""

    positions: np.ndarray
    """Their positions in the flattened state, shaped (set, element)."""
    noises: np.ndarray
    """The indices of their noise among the solved normals, shaped (set, noise)."""


@dataclasses.dataclass(frozen=True)
class DrawLayout:
    solved: tuple[Site, ...]
    clusters: dict[str, Cluster]
    constant_scale: bool
    """Whether the noise scale of the solved elements depends neither on the previous state nor on any other draw."""
    places: dict[str, dict[str, np.ndarray]]
    """By block, and by held draw or cluster: where each element lies in the flattened state, or -1."""
    obstacles: dict[int, str]
    """Why an element of the state cannot be given a value of its own."""
    moving: frozenset[str]
    """The parameters that change the state even when the draws are held fixed."""
    parts: dict[str, np.ndarray]
    """The positions of each part of the state."""

    def tokens(self, positions: Any = None) -> set[Token]:
        """The latent draws that lie at these positions of the state, or all of them."""
        return {
            (block, name, element)
            for block, found in self.places.items()
            for name, places in found.items()
            for element, place in enumerate(places.flat)
            if positions is None or place in positions
        }

    def drawn(self, block: str) -> list[int]:
        """The positions in the state that are draws of this block."""
        return sorted(int(place) for places in self.places[block].values() for place in places.flat if place >= 0)


def blank_rows(graph: Graph, *length: int) -> Row:
    def zeros(var: Any, dtype: Any) -> Any:
        return jnp.zeros((*length, *var.shape), dtype)

    return Row(
        jnp.zeros(length, jnp.int32),
        {key: zeros(read, read.dtype) for key, read in graph.reads.items()},
        {name: zeros(site, site.value.dtype) for name, site in graph.observed.items()},
        {name: zeros(site, bool) for name, site in graph.observed.items()},
    )


def _copies(graph: Graph, block: str, site: Site) -> np.ndarray:
    """Which elements of the state either do not depend on this draw or are copies of one of its elements."""
    program, found = graph.blocks[block], {}

    def like(var: Any, dtype: Any) -> Any:
        return jax.ShapeDtypeStruct(var.shape, dtype)

    def examine(system: System, parent: Any, row: Row, feeds: dict[str, Any]) -> None:
        def visit(site: Site, args: Any, feed: Any) -> Any:
            return args[0] if site.family.name == "Delta" else feed, None

        def state(value: Any) -> Any:
            return system.interpret(program, parent, row, visit, feeds | {site.name: value})[0]

        for name, tag in follow(state, feeds[site.name]).items():
            found[name] = bool(tag and tag.static and tag.forms and tag.forms <= {COPY, FREE, ZERO})

    jax.eval_shape(
        examine,
        System(graph, tuple(like(var, var.dtype) for var in graph.setup.outputs), {}),
        None if block == "initial" else {name: like(var, var.dtype) for name, var in graph.state.items()},
        jax.eval_shape(lambda: blank_rows(graph)),
        {own.name: like(own, own.value.dtype) for own in program.sites},
    )
    return np.array([found[name] for name, var in graph.state.items() for _ in range(var.size)], bool)


def _places(graph: Graph, block: str, site: Site, made: Terms) -> np.ndarray:
    noise = structure(graph).noise[block][site.name]
    copies: Any = np.flatnonzero(_copies(graph, block, site)) if len(made) else []
    where = {made[i].origins: i for i in copies[::-1] if not made[i].nonlinearities}
    return np.array([where.get(term.origins, -1) for term in noise.flat], int).reshape(noise.shape)


def _clusters(made: Terms, gaussian: tuple[int, ...], noises: Terms) -> dict[str, Cluster]:
    if not gaussian:
        return {}
    pattern = csr_matrix([[int(bool(made[i].origins & noise.origins)) for noise in noises] for i in gaussian])
    count, labels = scipy.sparse.csgraph.connected_components(pattern @ pattern.T)
    by_size: dict[tuple[int, int], list[Any]] = {}
    for label in range(count):
        own = np.array(gaussian)[labels == label], np.unique(pattern[labels == label].indices)
        by_size.setdefault((len(own[0]), len(own[1])), []).append(own)
    return {f"~{k}": Cluster(*map(np.array, zip(*sets, strict=True))) for k, sets in enumerate(by_size.values())}


@per_graph
def layout(graph: Graph) -> DrawLayout:
    facts, density = structure(graph), transition_density(graph)
    solved = tuple(site for site in graph.transition.draws if site.name in density.solved)
    made = {
        "initial": flat(facts.held["initial"].outputs),
        "transition": flat(facts.flow("transition", facts.state, held=density.held).outputs),
        "observation": flat([]),
    }
    places = {
        block: {
            site.name: _places(graph, block, site, made[block])
            for site in graph.blocks[block].draws
            if site.family.name != "Delta" and site not in solved
        }
        for block in BLOCKS
    }
    noises = flat([facts.noise["transition"][site.name] for site in solved])
    clusters = _clusters(made["transition"], density.gaussian, noises)
    places["transition"] |= {name: cluster.positions for name, cluster in clusters.items()}
    ends = np.cumsum([var.size for var in graph.state.values()], dtype=int)
    parts = {
        name: np.arange(end - var.size, end).reshape(var.shape)
        for (name, var), end in zip(graph.state.items(), ends, strict=True)
    }
    active = origins_of(noises)
    nonlinearities = joined([made["transition"]]).nonlinearities
    others = (facts.random | facts.all_noise) & ~active
    constant_scale = not any(
        both & active and both & others
        for both in (nonlinearity.left | nonlinearity.right for nonlinearity in nonlinearities)
    )
    found = DrawLayout(solved, clusters, constant_scale, places, {}, frozenset(), parts)
    own, random, used = flat(facts.state), facts.random | facts.all_noise, 0
    for block in BLOCKS[:2]:
        drawn = found.drawn(block)
        for i in sorted(set(range(len(own))) - set(drawn)):
            name, origins = facts.describe(own[i].origins)[0], made[block][i].origins
            used |= origins
            if origins & random:
                found.obstacles[i] = f"the {block} block computes {name} from draws or states, and does not draw it"
            for k in drawn if block == "initial" else range(len(own)):
                copied = made[block][k].origins & facts.all_noise if k in drawn and k not in density.gaussian else 0
                if origins & random & (own[k].origins | (made[block][k].origins if block == "initial" else copied)):
                    source = facts.describe(own[k].origins)[0]
                    found.obstacles.setdefault(k, f"the {block} block computes {name} from {source}")
    return dataclasses.replace(found, moving=frozenset(n for n, term in facts.params.items() if term.origins & used))
