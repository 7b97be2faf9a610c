"""The two ways in which a sampler can treat the states, and what each needs before it can run.

A marginal scheme has a filter integrate the states out, and samples the parameters alone. A joint scheme keeps the
path of the states in the chain (data augmentation; Tanner and Wong, 1987).
"""

import abc
import enum
from typing import Any

from jax.sharding import Mesh

from ssmppl._src.api.calls.planning import default_sampler, plan_filter, search, start_position, steering
from ssmppl._src.core.checkpoint import Checkpoint
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import cores
from ssmppl._src.core.runtime import substream
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters.gibbs.starts import checked_start
from ssmppl._src.parameters.samplers.base import PosteriorSampler
from ssmppl._src.plan.choose import candidates, for_pilot, require_fit
from ssmppl._src.plan.memory import filter_size, require_room
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.search import Start
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import Filter


class FitStream(enum.IntEnum):
    """The children of a fit's random stream."""

    SEARCH = 0
    PILOTS = 1
    SAMPLER = 2
    SECOND_SEARCH = 3
    UNITS = 4
    STEERING = 5


class Scheme(abc.ABC):
    """How a fit treats the states. The constructor checks the user's arguments against the model, and runs nothing."""

    problem: Problem
    sampler: PosteriorSampler
    parameters: Parameters
    start: Any
    """The user's starting values, after validation."""
    separate: bool = False
    """Whether the data are a panel whose series are best sampled one by one."""

    @property
    @abc.abstractmethod
    def methods(self) -> list[Any]:
        """What a checkpoint records of the method."""

    def require_memory(self, chains: int, draws: int) -> None:
        """Refuse a run that would not fit in memory. By default that is left to the sampler."""
        return

    @abc.abstractmethod
    def target_and_starts(
        self, chains: int, mesh: Mesh | None, stream: Stream, saved: Checkpoint
    ) -> tuple[Target, list[Start]]: ...


class _Joint(Scheme):
    def __init__(self, problem: Problem, sampler: PosteriorSampler, fixed: Any, start: Any) -> None:
        self.problem, self.sampler = problem, sampler
        held, series = problem.checked(fixed, "fixed", complete=False), problem.series
        self.parameters = Parameters(problem.graph, held, problem.units, jumps=True)
        self.start = checked_start(problem.graph, start, held, series.rows.length - series.lead, series.lead)

    @property
    def methods(self) -> list[Any]:
        return [self.sampler]

    def target_and_starts(
        self, chains: int, mesh: Mesh | None, stream: Stream, saved: Checkpoint
    ) -> tuple[Target, list[Start]]:
        # The sampler finds its own starts. The filter is used only by the result, for forecasts and the like.
        return self.problem.target(self.parameters.fixed, candidates(self.problem.graph)[0], jumps=True), []


class _Marginal(Scheme):
    def __init__(self, problem: Problem, method: PosteriorSampler | Filter | None, fixed: Any, start: Any) -> None:
        self.problem = problem = problem.integrating(fixed, spare=True)
        graph, held = problem.graph, problem.checked(fixed, "fixed", complete=False)
        jumps = any(site.jumps for name, site in graph.params.items() if name not in held)
        self.asked = method.filter if isinstance(method, PosteriorSampler) else method
        first = candidates(graph)[0] if self.asked is None else require_fit(self.asked, graph)
        self.sampler = method if isinstance(method, PosteriorSampler) else default_sampler(first, jumps)
        name = f"samplers.{type(self.sampler).__name__}()"
        if (reason := self.sampler.refusal(graph, first)) is not None:
            fitting = "samplers.SMC() fits" if jumps else "samplers.PMMH() and samplers.SMC() fit"
            raise MethodError(f"{name} does not fit this model: {reason}. {fitting}.")

        self.parameters = Parameters(graph, held, problem.units, jumps and self.sampler.jumps)
        if not self.parameters.size:
            raise MethodError("The model has no free parameter to fit. Use ssm.filter or ssm.smooth for its states.")
        self.pilot = for_pilot(first, graph, problem.series.rows.length)
        """The filter used in the search for starting points."""
        # With particles, the kernel for panels already lets each series accept its own proposals.
        self.separate = self.parameters.separate and not first.random

        self.searches = self.sampler.needs_starts(self.pilot) and not jumps
        if start and jumps:
            raise MethodError("With discrete parameters or collections, a fit starts from the prior. Leave out start=.")
        if start and not self.searches:
            raise MethodError(f"{name} starts from the prior. Leave out start=.")
        self.start = start_position(self.parameters, problem.checked(start, "start", complete=False))

    @property
    def methods(self) -> list[Any]:
        return [self.sampler, self.asked, getattr(self.pilot, "tunable", None)]

    def require_memory(self, chains: int, draws: int) -> None:
        size = self.parameters.size
        together = self.parameters.of_unit(0).size if self.separate else size
        require_room(
            {
                "draws or chains": chains * draws * (2.0 * size + 8),
                "the filter's particles": filter_size(self.problem.graph, self.pilot) * min(chains, cores()),
                "the number of parameters": 4.0 * together**2,
            }
        )

    def target_and_starts(
        self, chains: int, mesh: Mesh | None, stream: Stream, saved: Checkpoint
    ) -> tuple[Target, list[Start]]:
        """Search for starting points of high posterior density, and then choose the filter by pilot runs there.

        The Laplace approximation does the search if it can, and where it is close there is no filter to choose.
        """
        problem, fixed = self.problem, self.parameters.fixed

        def starts_for(target: Target, child: FitStream) -> list[Start]:
            return search(problem, target, chains, substream(stream, child), self.start) if self.searches else []

        target = self.sampler.prepared(problem.target(fixed, self.pilot, mesh, self.parameters.jumps))
        steered = None
        if self.searches and self.sampler.can_be_steered(target, saved):
            steered = steering(target, self.asked, substream(stream, FitStream.STEERING), self.start)
        starts = steered.starts(chains) if steered else starts_for(target, FitStream.SEARCH)
        if steered and steered.target:
            return steered.target, starts
        plan = plan_filter(problem, self.asked, fixed, substream(stream, FitStream.PILOTS), starts, mesh, target.probe)
        target = self.sampler.prepared(target.using(for_pilot(plan.filter, problem.graph, target.length)))
        return target, starts_for(target, FitStream.SECOND_SEARCH) if plan.needs_new_search else starts


def scheme_for(problem: Problem, method: Any, fixed: Any, start: Any) -> Scheme:
    """The scheme for a user's `method=`. A filter alone means the default sampler with that filter."""
    if method is not None and not isinstance(method, PosteriorSampler | Filter):
        raise MethodError(f"method must be a sampler such as samplers.PMMH(), or a filter, not {method!r}.")
    if isinstance(method, PosteriorSampler) and not method.filters:
        return _Joint(problem, method, fixed, start)
    return _Marginal(problem, method, fixed, start)
