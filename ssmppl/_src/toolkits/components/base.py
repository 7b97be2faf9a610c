"""What a component is, how components add up, and how they become a model's blocks."""

import abc
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from ssmppl._src.language.syntax.arguments import refuse
from ssmppl._src.language.syntax.blocks import initial, observation, transition
from ssmppl._src.language.syntax.words import derived

State = Mapping[str, Array]
Parts = dict[str, Array]


class Component(abc.ABC):
    """Some named parts of a dict state, and the value that they contribute at each row."""

    name: str

    @abc.abstractmethod
    def initial(self) -> Parts:
        """This component's parts at the first row."""

    @abc.abstractmethod
    def transition(self, state: State) -> Parts:
        """This component's parts one step on. `state` may hold other parts too."""

    def value(self, state: State) -> Array:
        """What the component contributes to the observation."""
        return state[self.name]

    @property
    def terms(self) -> tuple["Component", ...]:
        return (self,)

    def __add__(self, other: Any) -> "Component":
        if not isinstance(other, Component):
            refuse("A component adds only to another component. Add anything else to its value, in the observation.")
        return Sum((*self.terms, *other.terms))

    def __radd__(self, other: Any) -> "Component":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other


class Sum(Component):
    """Several components, each with its own parts of the state. The value is the sum of theirs."""

    def __init__(self, terms: Iterable[Component]) -> None:
        self._terms = tuple(terms)
        names = [term.name for term in self._terms]
        for name in names:
            if names.count(name) > 1:
                refuse(f"Two components are named {name!r}. Give one of them another name=.")
        self.name = " + ".join(names)

    @property
    def terms(self) -> tuple[Component, ...]:
        return self._terms

    def initial(self) -> Parts:
        return _merged(term.initial() for term in self.terms)

    def transition(self, state: State) -> Parts:
        return _merged(term.transition(state) for term in self.terms)

    def value(self, state: State) -> Array:
        first, *rest = (term.value(state) for term in self.terms)
        return sum(rest, jnp.asarray(first))


def _merged(groups: Iterable[Parts]) -> Parts:
    merged: Parts = {}
    for parts in groups:
        for name in parts.keys() & merged.keys():
            refuse(f"Two components have a state named {name!r}. Give one of them another name=.")
        merged |= parts
    return merged


def observing(*components: Component) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Declare a model's three blocks at once, for a state that is made of components alone.

    The decorated function is the observation block, and receives the value of each argument. A component
    that is in several arguments is in the state once. Each one's value is reported under its name.
    """
    if not components or not all(isinstance(component, Component) for component in components):
        refuse("@observing takes components, as in @observing(Level(sd) + Seasonal(12)).")
    whole = Sum({id(term): term for component in components for term in component.terms}.values())

    def declare(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            inspect.signature(function).bind(*components)
        except TypeError:
            refuse(f"The function under @observing must take {len(components)} argument(s): one for each value.")

        def observe_values(state: State) -> None:
            for term in whole.terms:
                if term.name not in state:
                    derived(term.name, term.value(state))
            function(*(component.value(state) for component in components))

        initial(whole.initial)
        transition(whole.transition)
        observation(observe_values)
        return function

    return declare
