"""Choosing a block for every unknown that has none."""

import dataclasses
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from ssmppl._src.analysis.densities import noise_free_site
from ssmppl._src.core.errors import MethodError, suggest
from ssmppl._src.core.runtime import precision
from ssmppl._src.data.table import as_table
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.variants import TIED
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import check_names
from ssmppl._src.parameters.gibbs.base import Block, state_positions
from ssmppl._src.parameters.gibbs.conjugate import Conjugate
from ssmppl._src.parameters.gibbs.current import own_key, sites_of
from ssmppl._src.parameters.gibbs.discrete import Enumerate, ForwardBackward, state_levels
from ssmppl._src.parameters.gibbs.gaussian import Gaussian, SpikeSlab, any_truncated
from ssmppl._src.parameters.gibbs.layout import Token, layout
from ssmppl._src.parameters.gibbs.metropolis import Metropolis
from ssmppl._src.parameters.gibbs.paths import GaussianPath, ParticlePath
from ssmppl._src.parameters.gibbs.proofs import gaussian_terms, own_use, uses

_LARGEST_JOINT_DRAW = 200
"""The most elements that the plan puts in one Gaussian draw."""


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The blocks of a sweep, in order, each with the reason for it."""

    blocks: tuple[Block, ...]
    reasons: tuple[str, ...]

    def __repr__(self) -> str:
        width = min(max(len(str(block)) for block in self.blocks), 44)
        return "\n".join(f"{b!s:<{width}}  {why}" for b, why in zip(self.blocks, self.reasons, strict=True))


def _require_fit(graph: Graph, block: Block, fixed: Collection[str]) -> None:
    known = [*sites_of(graph), *graph.state]
    for name in block.names:
        if name not in known:
            raise MethodError(f"{block} names {name!r}, which is not an unknown of the model. {suggest(name, known)}")
        if name in fixed:
            raise MethodError(f"{block} names {name!r}, which is in fixed=. Leave it out of one.")
    if not block.names and not isinstance(block, GaussianPath | ParticlePath):
        raise MethodError(f"{block} names no unknown.")
    if reason := block.refusal(graph):
        kinds = (Gaussian, Conjugate, Enumerate, ForwardBackward, Metropolis, GaussianPath, ParticlePath)
        others: list[Block] = [kind(block.names) for kind in kinds] if block.names else [GaussianPath()]
        others += [ParticlePath()] * all(name not in graph.params for name in block.names)
        fitting = ", ".join(f"gibbs.{other}" for other in others if other.refusal(graph) is None)
        raise MethodError(f"{block} does not fit this model: {reason}. These fit: {fitting or 'none'}.")


def _first_fit(graph: Graph, *options: Block) -> Block | None:
    return next((block for block in options if block.refusal(graph) is None), None)


def _path_options(graph: Graph, left: set[Token]) -> Iterator[Block | None]:
    """Blocks for the latent draws, exact ones first. `left`, the draws with no block, shrinks as they are taken."""
    found, levels = layout(graph), state_levels(graph)
    yield _first_fit(graph, GaussianPath())
    for name, var in graph.state.items():
        if set(positions := state_positions(graph, (name,))) <= levels.keys() and found.tokens(positions) & left:
            yield _first_fit(graph, ForwardBackward(name), ForwardBackward(name, each=len(var.shape)))
    for name in sorted({token[1] for token in left if token[0] == "observation"}):
        yield _first_fit(graph, Enumerate(name), Conjugate(name), Gaussian(name), Metropolis(name))
    # If every latent draw is left, conditional SMC on the whole path is used, since it can integrate some out.
    if left and left != found.tokens():
        names = [name for name in graph.state if found.tokens(state_positions(graph, (name,))) & left]
        positions = state_positions(graph, tuple(names))
        group = [k for k, position in enumerate(positions) if found.tokens([position]) & left]
        groups = None if len(group) == len(positions) else [group]
        yield _first_fit(graph, ParticlePath(names, groups=groups)) if names else None


def _path_blocks(graph: Graph, left: set[Token]) -> list[Block]:
    chosen = []
    for block in _path_options(graph, left) if left else ():
        if block is not None and block.covers(graph) & left:
            chosen.append(block)
            left -= block.covers(graph)
    if left and (reason := ParticlePath().refusal(graph)):
        raise MethodError(f"No block can draw {min(left)[1]!r}, and particles cannot, because {reason}.")
    return [ParticlePath()] if left else chosen


def _switches(graph: Graph, indicator: str, slab: str) -> bool:
    """Whether the indicator sets the slab's prior, or multiplies it."""
    errors = (error for error, _ in gaussian_terms(graph, (indicator, slab)).values())
    return own_key(graph, slab) in uses(graph, indicator) or any(
        (nonlinearity.left & 1 and nonlinearity.right & 2) or (nonlinearity.left & 2 and nonlinearity.right & 1)
        for error in errors
        for nonlinearity in error.nonlinearities
    )


def _discrete_block(graph: Graph, name: str, left: list[str]) -> Block:
    site = graph.params[name]
    for slab in left if site.collection is None else ():
        if slab != name and SpikeSlab([name, slab]).refusal(graph) is None and _switches(graph, name, slab):
            return SpikeSlab([name, slab])
    if block := _first_fit(graph, *[ForwardBackward(name)] * bool(site.loops), Enumerate(name)):
        return block
    raise MethodError(
        f"No block can draw {site}, which does not have a few known values. Give it a value in fixed= or a "
        "gibbs.Custom kernel, or use samplers.SMC() or samplers.ReversibleJump()."
    )


def _gaussian_blocks(graph: Graph, names: list[str]) -> list[Block]:
    """As few Gaussian blocks as the parameters allow, since their correlation does not slow a joint draw."""
    blocks: list[Any] = []
    for name in names:
        size = graph.params[name].size
        pieces = np.array_split(np.arange(size), math.ceil(size / _LARGEST_JOINT_DRAW))
        whole = size <= _LARGEST_JOINT_DRAW or Gaussian(name).independent(graph)
        if (alone := Gaussian(name, groups=None if whole else pieces)).refusal(graph):
            continue
        for k, other in enumerate(blocks):
            both = Gaussian([*other.names, name])
            small = sum(graph.params[n].size for n in both.names) <= _LARGEST_JOINT_DRAW
            if small and not any_truncated(graph, both.names) and both.refusal(graph) is None:
                blocks[k] = both
                break
        else:
            blocks.append(alone)
    return blocks


def _may_be_gaussian(graph: Graph, name: str) -> bool:
    return own_use(graph, name).law in ("Normal", "MultivariateNormal", "Flat")


def _why_not_exact(graph: Graph, name: str) -> str | None:
    return (Gaussian(name) if _may_be_gaussian(graph, name) else Conjugate(name)).refusal(graph)


def _parameter_blocks(graph: Graph, left: list[str]) -> list[Block]:
    blocks: list[Block] = []

    def remaining() -> list[str]:
        return [name for name in left if not any(name in block.names for block in blocks)]

    for name in left:
        if graph.params[name].jumps:
            blocks.append(_discrete_block(graph, name, remaining()))
    blocks += _gaussian_blocks(graph, [name for name in remaining() if _may_be_gaussian(graph, name)])
    blocks += [Conjugate(name) for name in remaining() if Conjugate(name).refusal(graph) is None]
    blocks += [Metropolis(name) for name in remaining() if Metropolis(name).independent(graph)]
    if names := remaining():
        blocks.append(Metropolis(names, steps=int(np.clip(3 * sum(graph.params[n].size for n in names), 5, 30))))
        _require_fit(graph, blocks[-1], ())
    return blocks


def planned(graph: Graph, given: Sequence[Block], fixed: Collection[str]) -> Plan:
    """The planned blocks for the path, then those given, then the planned ones for the parameters."""
    if site := noise_free_site(graph):
        raise MethodError(
            f"samplers.Gibbs() does not fit this model: {site} observes a continuous value without noise, so the path "
            "has no density. samplers.PMMH() and samplers.NUTS() integrate the path out."
        )
    if TIED in graph.reads:
        raise MethodError(
            "samplers.Gibbs() does not fit these data: rows that share a time have one state, so the path has no "
            "density. Use samplers.ParticleGibbs(), samplers.PMMH() or samplers.NUTS()."
        )
    names = [*graph.params, *graph.state, *(site.name for site in graph.observation.draws)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise MethodError(f"Blocks find unknowns by name, and the model has two called {twice[0]!r}. Rename one.")
    for block in given:
        _require_fit(graph, block, fixed)
    covered = set().union(*(block.covers(graph) for block in given))
    first = _path_blocks(graph, layout(graph).tokens() - covered)
    last = _parameter_blocks(graph, [n for n in graph.params if n not in fixed and ("param", n, 0) not in covered])
    if not (blocks := (*first, *given, *last)):
        raise MethodError("The model has nothing to draw: every parameter is fixed, and nothing is latent.")

    def reason(block: Block) -> str:
        if block in given:
            return f"as asked: {block.reason(graph)}"
        why = [_why_not_exact(graph, name) for name in block.names] if isinstance(block, Metropolis) else []
        return block.reason(graph) + ", since " * any(why) + "; ".join(dict.fromkeys(filter(None, why)))

    return Plan(blocks, tuple(map(reason, blocks)))


def as_blocks(blocks: Any) -> tuple[Block, ...]:
    found = tuple(blocks) if isinstance(blocks, list | tuple) else (blocks,)
    for block in found:
        if not isinstance(block, Block):
            raise MethodError(f"blocks must be such as gibbs.Gaussian('w') or gibbs.Custom(names, f), not {block!r}.")
        try:
            hash(block)
        except TypeError:
            raise MethodError(
                f"{type(block).__name__} is compiled as a constant, so give it tuples, not arrays."
            ) from None
    return found


def plan(model: Model, data: Any, blocks: Any = (), fixed: Any = None, *, time: str | None = None) -> Plan:
    """What `samplers.Gibbs(blocks=blocks)` would do, and why. Nothing is compiled."""
    with precision("float64"):
        graph = graph_of(model, as_table(data, time).shapes)
        check_names(graph, fixed or {}, "fixed", complete=False)
        return planned(graph, as_blocks(blocks), fixed or {})
