"""The one walk over a program. Running a model and proving a fact about it differ only in the domain of the values.

With arrays as values the walk computes. With abstract values, such as the set of whole numbers that an array can hold,
it is an abstract interpretation (Cousot and Cousot, 1977).
"""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from ssmppl._src.language.graph.ir import Branch, Loop, Node, Op, Program, Report, Site, Var

Value = TypeVar("Value")


class Place(NamedTuple):
    """The context of a node during a walk."""

    scope: Mapping[Var, Any]
    position: tuple[int, ...]
    """The iteration of each unrolled loop around the node."""


class Walker(abc.ABC, Generic[Value]):
    """A domain says what each kind of node does to its values. For a loop it can use `unrolled` or `fixed_point`."""

    @abc.abstractmethod
    def unbound(self, var: Var) -> Value:
        """The value of a constant, or of a variable from outside that was given none."""

    @abc.abstractmethod
    def operation(self, op: Op, args: list[Value], place: Place) -> Sequence[Value]: ...

    @abc.abstractmethod
    def site(self, site: Site, args: list[Value], place: Place) -> Value: ...

    @abc.abstractmethod
    def loop(self, loop: Loop, args: list[Value], place: Place) -> Sequence[Value]: ...

    @abc.abstractmethod
    def branch(self, branch: Branch, index: Value, place: Place) -> Sequence[Value]: ...

    def report(self, report: Report, value: Value) -> None:
        return

    def node(self, node: Node, args: list[Value], place: Place) -> Sequence[Value]:
        """The values of a node's outputs. A domain overrides this for what it does at every kind of node."""
        if isinstance(node, Op):
            return self.operation(node, args, place)
        if isinstance(node, Site):
            return [self.site(node, args, place)]
        if isinstance(node, Loop):
            return self.loop(node, args, place)
        if isinstance(node, Branch):
            return self.branch(node, args[0], place)
        assert isinstance(node, Report)
        self.report(node, args[0])
        return ()

    def value(self, var: Var, scope: Mapping[Var, Value]) -> Value:
        return scope[var] if var in scope else self.unbound(var)

    def scope_after(
        self, program: Program, outer: Mapping[Var, Value], position: tuple[int, ...] = ()
    ) -> dict[Var, Value]:
        """The values of all the program's variables, given those of its inputs and of the variables around it."""
        scope = dict(outer)
        place = Place(scope, position)
        for node in program.nodes:
            args = [self.value(var, scope) for var in node.inputs]
            scope.update(zip(node.outputs, self.node(node, args, place), strict=True))
        return scope

    def run(
        self, program: Program, outer: Mapping[Var, Value], inputs: Sequence[Value] = (), position: tuple[int, ...] = ()
    ) -> list[Value]:
        """The values of the program's outputs."""
        scope = self.scope_after(program, {**outer, **dict(zip(program.inputs, inputs, strict=True))}, position)
        return [self.value(var, scope) for var in program.outputs]

    def cases(self, branch: Branch, place: Place) -> list[tuple[Value, ...]]:
        """For each output of a branch, its value in each case."""
        return list(zip(*(self.run(case, place.scope, (), place.position) for case in branch.cases), strict=True))

    def element(self, value: Value, index: int) -> Value:
        """What one iteration of a loop sees of an input. By default a value covers all the elements of its array."""
        return value

    def unrolled(self, loop: Loop, args: list[Value], place: Place) -> tuple[list[Value], list[list[Value]]]:
        """Walk every iteration. Gives the last carry, and for each stacked output its values in order."""
        carry, made = args[: loop.carried], {}
        for index in range(loop.length)[:: -1 if loop.reverse else 1]:
            sliced = [self.element(arg, index) for arg in args[loop.carried :]]
            made[index] = self.run(loop.body, place.scope, [*carry, *sliced], (*place.position, index))
            carry = made[index][: loop.carried]
        stacked = range(loop.carried, len(loop.outputs))
        return carry, [[made[index][output] for index in range(loop.length)] for output in stacked]

    def widened(self, old: Value, new: Value) -> Value:
        """An abstract value that covers both. It must be `old` itself if that does. Only `fixed_point` needs it."""
        raise NotImplementedError

    def fixed_point(
        self, program: Program, outer: Mapping[Var, Value], carry: Sequence[Value], others: Sequence[Value] = ()
    ) -> tuple[list[Value], list[Value]]:
        """Analyse a program that is run any number of times on its own first outputs, as a transition is.

        Gives values that cover the carry at every run, and the outputs from those. It ends provided that a value can
        be widened only finitely often.
        """
        while True:
            outputs = self.run(program, outer, [*carry, *others])
            wider = [self.widened(old, new) for old, new in zip(carry, outputs, strict=False)]
            if all(new is old for old, new in zip(carry, wider, strict=True)):
                return wider, outputs
            carry = wider
