"""Particle marginal Metropolis-Hastings and particle MALA."""

import dataclasses

import numpy as np

from ssmppl._src.core.checkpoint import Checkpoint
from ssmppl._src.core.errors import MethodError, suggest
from ssmppl._src.core.numerics.streams import BLOCKS, Stream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.parameters.samplers import chain
from ssmppl._src.parameters.samplers.base import Job, Sampled
from ssmppl._src.parameters.samplers.curvature import HessianMALA
from ssmppl._src.parameters.samplers.driver import MCMC
from ssmppl._src.parameters.samplers.metropolis import PseudoMarginal
from ssmppl._src.parameters.samplers.panel import PanelKernel
from ssmppl._src.parameters.samplers.particle_count import FEWEST, Tuned, tune_correlated, tune_particles
from ssmppl._src.parameters.samplers.pooled import MOST_PARAMETERS, Pooled
from ssmppl._src.parameters.samplers.rounds import kept_latent
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.particle import Default, ParticleFilter
from ssmppl._src.states.filters.twisted import Twisted
from ssmppl._src.states.scores.base import Score, require_score, score_refusal
from ssmppl._src.states.scores.conditions import gradient_obstacle
from ssmppl._src.states.scores.kernel import Kernel

_SCREENS = ("auto", "gaussian", "laplace", None)


@dataclasses.dataclass(frozen=True)
class PMMH(MCMC):
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010). Every setting leaves it exact.

    Warm-up fits one mixture to the posterior, by importance sampling with `warmup` runs of the filter for each chain.
    A fraction `independent` of the proposals is drawn from it and evaluated in batches, and the rest are local steps.

    With `independent=0`, a `screen` or a `correlation`, each chain is an adaptive random walk that runs its filters in
    turn. `screen` rejects proposals before the filter runs (delayed acceptance), by a mixture ("gaussian") or by the
    Laplace approximation of the likelihood ("laplace"). `correlation` is the fraction of the filter's random numbers
    that a proposal keeps. `PMMH(independent=0, screen=None, correlation=0)` is the plain random walk.
    """

    independent: float | None = dataclasses.field(default=None, kw_only=True)
    screen: str | None = dataclasses.field(default="auto", kw_only=True)
    correlation: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.independent is not None and not 0 <= self.independent <= 1:
            raise MethodError(f"independent is a fraction of the proposals, from 0 to 1, not {self.independent}.")
        if self.correlation is not None and not 0 <= self.correlation < 1:
            raise MethodError(f"correlation must be at least 0 and below 1, not {self.correlation}.")
        if self.screen not in _SCREENS:
            raise MethodError(f"screen must be 'auto', 'gaussian', 'laplace' or None, not {self.screen!r}.")
        if self.warmup == 0 and (self.independent or self.screen not in ("auto", None)):
            raise MethodError("independent= and screen= are set up in warm-up, so warmup cannot be 0.")

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        if self.screen == "laplace" and (reason := Twisted().refusal(graph)):
            return f"there is no Laplace approximation to screen by, because {reason}"
        if self.correlation and not isinstance(method, ParticleFilter):
            return f"correlation is between the runs of a particle filter, and {type(method).__name__} is not one"
        return None

    def _blocks(self, target: Target) -> int:
        return BLOCKS if isinstance(target.filter, ParticleFilter) and not target.parameters.units else 0

    def chain_kernel(self, target: Target) -> chain.ChainKernel:
        if target.parameters.units and (self.screen == "laplace" or self.correlation):
            raise MethodError("correlation= and screen='laplace' serve one series, not a panel. Leave them out.")
        if not target.parameters.blocks[1].size:
            return PseudoMarginal(screen=self.screen, blocks=self._blocks(target))
        if self.independent or self.screen == "gaussian":
            raise MethodError("Per-unit parameters take random-walk steps only. Leave out independent= and screen=.")
        return PanelKernel()

    def _pools(self, target: Target) -> bool:
        """Whether the proposals are evaluated in batches. The other settings need a chain that is compiled whole."""
        plain = self.screen in ("auto", None) and not self.correlation and self.independent != 0
        learnable = target.size <= MOST_PARAMETERS and (self.warmup is None or self.warmup >= 50 * target.size)
        return plain and learnable and not target.parameters.blocks[1].size

    def can_be_steered(self, target: Target, checkpoint: Checkpoint) -> bool:
        begun_whole = checkpoint.holds("window 0") and not checkpoint.holds("pool 0")  # as by release 0.1.0
        return self._pools(target) and not begun_whole

    def sample(self, job: Job) -> Sampled:
        if self.screen == "auto" and not job.target.parameters.units and kept_latent(job.checkpoint, job.chains):
            return dataclasses.replace(self, screen="laplace").sample(job)  # release 0.1.0 chose it for long series
        if not self.can_be_steered(job.target, job.checkpoint):
            return super().sample(job)
        pooled = Pooled(job, self.warmup, self.thin, self.independent)
        if (sampled := pooled.sample()) is not None:
            return sampled
        sampled = super().sample(pooled.remaining_job())
        return sampled._replace(tuning=sampled.tuning | {"changes": pooled.changes})

    def prepared(self, target: Target) -> Target:
        return target if self._pools(target) else self.probed(target)

    def probed(self, target: Target) -> Target:
        kernel = self.chain_kernel(target)
        usable = isinstance(kernel, PseudoMarginal) and kernel.blocks and kernel.score is None
        return dataclasses.replace(target, probe=kernel) if usable else target

    def tune_filter(self, target: Target, positions: np.ndarray, stream: Stream) -> Tuned:
        if target.probe is None or self.correlation == 0:
            return Tuned(*tune_particles(target, positions, stream), self.correlation or 0.0)
        return tune_correlated(target, positions, stream, self.correlation)

    def independent_share(self, kernel: chain.ChainKernel) -> float | None:
        return 0.0 if isinstance(kernel, PanelKernel) else self.independent


@dataclasses.dataclass(frozen=True)
class PMALA(PMMH):
    """Particle MALA (Nemeth, Sherlock and Fearnhead, 2016): local steps follow the estimated gradient.

    With `curvature` they are also shaped by the estimated information. The parameters named in `walk` ignore the
    gradient; left out, those are the ones that are rounded or that move a threshold or a support.
    """

    independent: float | None = dataclasses.field(default=0.0, kw_only=True)
    screen: None = dataclasses.field(default=None, init=False, repr=False)
    correlation: float = dataclasses.field(default=0.0, init=False, repr=False)
    score: Score = dataclasses.field(default=Kernel(), kw_only=True)
    curvature: bool = dataclasses.field(default=False, kw_only=True)
    walk: tuple[str, ...] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_score(self.score)
        if self.curvature and self.independent != 0:
            raise MethodError("With curvature every proposal is local, so independent must be 0.")
        if self.walk is not None:
            object.__setattr__(self, "walk", (self.walk,) if isinstance(self.walk, str) else tuple(self.walk))

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        for name in set(self.walk or ()) - graph.params.keys():
            return f"walk names {name!r}, which is not a parameter. {suggest(name, graph.params)}".rstrip(".")
        return score_refusal(self.score, graph, method)

    def _pools(self, target: Target) -> bool:
        return False

    def probed(self, target: Target) -> Target:
        return target

    def tune_filter(self, target: Target, positions: np.ndarray, stream: Stream) -> Tuned:
        method = target.filter
        if isinstance(method, ParticleFilter) and method.tunable and method.particles < FEWEST:
            # With a close approximation the likelihood needs few particles, but the score needs more.
            target = target.using(method.with_particles(Default(FEWEST)))
        return super().tune_filter(target, positions, stream)

    def chain_kernel(self, target: Target) -> chain.ChainKernel:
        if reason := self.refusal(target.graph, target.filter):
            raise MethodError(f"With {target.filter}, {reason}.")
        walk = self.walk
        if walk is None:
            walk = tuple(
                name for name in target.parameters.free if gradient_obstacle(target.graph, (name,), target.filter)
            )
        return HessianMALA(self.score, walk) if self.curvature else PseudoMarginal(self.score, walk)
