"""An order of a program's nodes in which binomial and Poisson draws come together, so that they can share a sampler."""

from typing import NamedTuple

from ssmppl._src.language.graph.ir import Node, Op, Program, Site, Var


class Drawable(NamedTuple):
    site: Site
    chained: bool
    """Whether its trials are the failures of the draw before it, as in a multinomial split."""


class DrawStage(NamedTuple):
    draws: list[Drawable]
    """The sites among `nodes` that can be drawn as soon as the earlier stages have run."""
    nodes: list[Node]


def _earlier_split(site: Site, makers: dict[Var, Node]) -> Site | None:
    """The binomial site whose trials, less its value, are the trials of this one."""

    def origin(var: Var) -> Var:
        maker = makers.get(var)
        widened = isinstance(maker, Op) and maker.name == "convert_element_type" and var.dtype == site.inputs[0].dtype
        return origin(maker.inputs[0]) if maker is not None and widened else var

    difference = makers.get(origin(site.inputs[0]))
    if site.family.name != "Binomial" or not (isinstance(difference, Op) and difference.name == "sub"):
        return None
    trials, value = map(origin, difference.inputs)
    other = makers.get(value)
    if not (isinstance(other, Site) and other.family.name == "Binomial" and origin(other.inputs[0]) is trials):
        return None
    return other if other.value.shape == site.value.shape else None


def stages(program: Program) -> list[DrawStage]:
    found = [DrawStage([], [])]
    made: dict[Var, int] = {}
    makers: dict[Var, Node] = {}

    def chain(site: Site) -> bool:
        """Put the site behind its earlier split, if that has no other and the probabilities are known by then."""
        if (earlier := _earlier_split(site, makers)) is None:
            return False
        draws = found[made[earlier.value]].draws
        behind = next((index + 1 for index, draw in enumerate(draws) if draw.site is earlier), None)
        if behind is None or any(draw.chained for draw in draws[behind : behind + 1]):
            return False
        if any(made.get(var, 0) >= made[earlier.value] for var in site.inputs[1:]):
            return False
        draws.insert(behind, Drawable(site, True))
        return True

    for node in program.nodes:
        number = max((made.get(var, 0) for var in node.uses), default=0)
        if isinstance(node, Op) and node.equation.effects:
            number = len(found) - 1  # effects keep their order
        if isinstance(node, Site) and node.kind == "sample" and node.family.binomial and not chain(node):
            number += 1
            found += [DrawStage([], [])] * (number == len(found))
            found[number].draws.append(Drawable(node, False))
        found[number].nodes.append(node)
        made |= dict.fromkeys(node.outputs, number)
        makers |= dict.fromkeys(node.outputs, node)
    return found
