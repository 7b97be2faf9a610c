"""The No-U-Turn sampler over an exact likelihood, and how it changes course when it is the default."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ssmppl._src.core.errors import require_count, require_probability, warn
from ssmppl._src.core.numerics import mixing
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import current_precision, substream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.parameters.adaptation import FROZEN
from ssmppl._src.parameters.samplers.base import Job, Sampled
from ssmppl._src.parameters.samplers.chain import Record
from ssmppl._src.parameters.samplers.cuts import translated
from ssmppl._src.parameters.samplers.driver import MCMC, ChainStream, statistics
from ssmppl._src.parameters.samplers.hamiltonian import Hamiltonian
from ssmppl._src.parameters.samplers.learning import Learning
from ssmppl._src.parameters.samplers.resumed import Trajectories
from ssmppl._src.parameters.samplers.symmetry import Relabelling, relabelled
from ssmppl._src.plan.target import Target, evaluate_quickly
from ssmppl._src.states.filters.base import Filter

_CHECKED_DRAWS = 200
_ENOUGH_EFFECTIVE, _FEWEST_JUDGED = 400, 100
_GOALS = (0.95, 0.99)
"""The acceptance rates for the first change of course and for the second, which is the last."""
_MOST_THINNING, _MOST_EVALUATIONS = 6, 100
"""A change of course thins by at most so much, and not beyond so many gradients for a draw."""


class _Fault(NamedTuple):
    description: str
    diverged: bool
    shortfall: float
    """The factor by which the effective draws are too few."""


def _relabelling(learning: Learning, record: Record) -> Relabelling | None:
    """The draws in one labelling, if there is a sign of several modes and a symmetry explains them."""
    target, regions, positions = learning.chains.target, learning.cold, np.asarray(record.position, float)
    between, within = positions.mean(1).var(0), positions.var(1).mean(0)
    if len(regions.weights) == 1 and (between <= 0.05 * within).all():
        return None

    centers, slopes, _ = learning.warp.position(regions.centers, np)
    starts = list(zip(centers, slopes[..., None] * regions.factors, strict=True))
    if (between > 0.05 * within).any():
        starts += [(own[-1], np.diag(np.sqrt(within))) for own in positions[: len(starts) + 8]]
    return relabelled(target.parameters, learning.log_density, positions, starts)


def _fault(record: Record, relabelling: Relabelling | None, draws: int) -> _Fault | None:
    """What is wrong with these draws, which are the first of so many. A part of a run is judged more leniently."""
    chains, count = record.position.shape[:2]
    parts = relabelling.draws.values() if relabelling else [record.position]
    columns = np.concatenate([np.moveaxis(part.reshape(chains, count, -1), -1, 0) for part in parts])
    columns = columns[np.ptp(columns, axis=(1, 2)) > 0]
    wanted = min(_ENOUGH_EFFECTIVE, chains * draws / 10) * count / draws
    effective = min(map(mixing.bulk_size, columns), default=1.0)
    r_hat, diverging = max(map(mixing.r_hat, columns), default=np.inf), int(record.stats.diverging.sum())
    signs = {
        f"R-hat was {r_hat:.2f}": not r_hat < 1 + max(0.02, 2 * chains / wanted),
        f"only {effective:.0f} were effective": effective < wanted,
        f"{diverging} trajectories diverged": (
            diverged := diverging > mixing.MOST_DIVERGING * chains * (count + draws) / 2
        ),
    }
    if not any(signs.values()):
        return None
    found = " and ".join(sign for sign, seen in signs.items() if seen)
    return _Fault(f"After {count} draws of each chain, {found}", diverged, wanted / effective)


def _accurate(target: Target, positions: Any) -> bool:
    return not any(np.isnan(evaluate_quickly(target, position)[0]) for position in positions)


def _near_failure(learning: Learning, record: Record) -> bool:
    """Whether the draws come near to where the filter's quick form fails.

    The trajectories tolerate a loss of many more digits than the check does. So one that reaches a failure from a draw
    that passes the check has diverged for another reason.
    """
    declined = record.position[:, 1:][np.diff(record.notes[1], axis=1) > 0]
    return not _accurate(learning.chains.target, declined[:: len(declined) // _CHECKED_DRAWS + 1])


@dataclasses.dataclass(frozen=True)
class NUTS(MCMC):
    """The No-U-Turn sampler (Hoffman and Gelman, 2014). Needs a filter whose likelihood is not random.

    Warm-up fits a mixture to the posterior. Each component has a dense mass matrix, and independence proposals from the
    mixture, which cross between modes, alternate with the trajectories. `warmup` counts the trajectories of each chain.
    `acceptance` is their mean acceptance rate, and they have fewer than 2^`depth` steps.
    """

    thin: int | None = dataclasses.field(default=1, kw_only=True)
    acceptance: float = dataclasses.field(default=0.85, kw_only=True)
    depth: int = dataclasses.field(default=10, kw_only=True)
    by_default: bool = dataclasses.field(default=False, init=False, repr=False, compare=False)
    """Whether `fit` chose this sampler itself, in which case it changes course if its diagnostics fail."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("depth", self.depth)
        require_probability("acceptance", self.acceptance)

    @classmethod
    def default(cls) -> "NUTS":
        object.__setattr__(sampler := cls(), "by_default", True)
        return sampler

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        if method.random:
            return f"it needs an exact gradient, and {type(method).__name__}'s likelihood is a random estimate"
        return None

    def default_warmup(self, size: int) -> int:
        return 400 + 10 * size

    def chain_kernel(self, target: Target) -> Trajectories:
        return Trajectories(self.acceptance, self.depth)

    def prepared(self, target: Target) -> Target:
        # In float32 the trajectories' tolerance is too wide for the check of the starts.
        usable = target.has_quick_form and target.mesh is None and current_precision() == "float64"
        return dataclasses.replace(target, probe=Hamiltonian(self.depth, True) if usable else None)

    def sample(self, job: Job) -> Sampled:
        """By the filter's quick form, unless the posterior comes near to where that fails."""
        if job.checkpoint.holds("window 0"):
            return super().sample(job._replace(target=dataclasses.replace(job.target, probe=None)))
        target, starts = self.prepared(job.target), [start.position for start in job.starts]
        if target.probe is not None:
            quick = not any(np.isnan(target.probe.evaluate(target, start)[1]) for start in starts)
        else:
            quick = target.has_quick_form and target.mesh is None and _accurate(target, starts)
        if quick and (sampled := self._run(job, Hamiltonian(self.depth, True))) is not None:
            return sampled
        job = job._replace(checkpoint=job.checkpoint.under("robust")) if quick else job
        return self._run(job, Hamiltonian(self.depth, False))

    def _run(self, job: Job, kernel: Hamiltonian) -> Any:
        """Warm up and sample. Gives None if the quick form does not serve."""
        shared, own = job.target.parameters.blocks
        warmup = 200 + 5 * (len(shared) + own.shape[1]) if self.warmup is None else self.warmup
        learning = Learning(job, kernel, self.acceptance, substream(job.stream, ChainStream.WARMUP))
        if warmup:
            with phase("warm-up", warmup * job.chains) as bar:
                learning.warm_up(warmup, bar)
        chains, thin, changes = learning.chains, self.thin or 1, []

        def judged(record: Record, watching: bool) -> tuple[bool, Relabelling | None, _Fault | None]:
            if kernel.quick and _near_failure(learning, record):
                return True, None, None
            fault = _fault(record, None, job.draws) if watching else None
            if record.position.shape[1] < job.draws and fault is None:
                return False, None, None
            relabelling = _relabelling(learning, record)
            return False, relabelling, _fault(record, relabelling, job.draws) if watching and relabelling else fault

        def abandoned(watching: bool, record: Record) -> bool:
            verdicts.append(judged(record, watching))
            return verdicts[-1][0] or verdicts[-1][2] is not None

        for attempt, goal in enumerate((*_GOALS, None)):
            watching = self.by_default and goal is not None and job.draws >= _FEWEST_JUDGED
            verdicts: list[Any] = []
            first = max(job.draws // 4, _FEWEST_JUDGED)
            stream, iterations = substream(job.stream, ChainStream.SAMPLING, attempt), thin * learning.stride
            with phase("sampling", job.draws * iterations * job.chains) as bar:
                review = (first, functools.partial(abandoned, watching))
                record = chains.run(f"draws {attempt}", FROZEN, stream, job.draws, iterations, bar, True, review)
            stopped = bool(verdicts) and (verdicts[0][0] or verdicts[0][2] is not None)
            interrupted = not stopped and record.position.shape[1] < job.draws
            failing, relabelling, fault = verdicts[0] if stopped else judged(record, watching and not interrupted)
            if failing and not interrupted:
                return None
            if failing:
                warn("The interrupted run reached parameters that its filter could not evaluate. Do not rely on it.")
            if fault is None or goal is None:
                break
            affordable = max(int(thin * _MOST_EVALUATIONS / record.stats.evaluations.mean()), thin)
            longer = min(math.ceil(thin * min(1.5 * fault.shortfall, 3)), _MOST_THINNING, affordable)
            thin, learning.goal = max(longer, thin), goal if fault.diverged else learning.goal
            learning.learn_from(record)
            with phase("warm-up", warmup // 4 * job.chains) as bar:
                learning.finish(warmup // 4, bar)
            remedies = ["refitted its proposals", *[f"raised its acceptance rate to {goal}"] * fault.diverged]
            remedies += [f"thinned by {thin}"] * (thin > 1)
            changes.append(f"{fault.description}. So the sampler {', '.join(remedies)}, and began again.")

        tuning = {
            "warmup": learning.spent,
            "thin": thin,
            "step": math.exp(learning.log_step),
            "independent": 1 - 1 / learning.period,
            "correlation": 0.0,
            "screen": None,
            "log_likelihood_sd": 0.0,
            "iterations": thin * learning.stride,
            "components": len(learning.regions.weights),
            "acceptance_goal": learning.goal,
            "changes": changes,
            "missed_modes": 0 if relabelling else learning.missed_modes(np.asarray(record.position, float)),
        }
        positions = translated(record.position, chains.target.parameters, job.target.parameters)
        return Sampled(positions, statistics(record), job.target.filter, tuning, relabelling=relabelling)
