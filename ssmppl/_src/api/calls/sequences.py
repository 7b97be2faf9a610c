"""`ssm.targets` and `ssm.anneal`."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssmppl import smc
from ssmppl._src.api.calls.planning import plan_filter
from ssmppl._src.api.results.mode import Mode
from ssmppl._src.core.errors import MethodError, require_count, suggest
from ssmppl._src.core.progress import public_call
from ssmppl._src.core.runtime import precision, stream_of
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.parameters.smc.growing import growing
from ssmppl._src.parameters.smc.posteriors import ModelSequence, PosteriorPowers, Tempered
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.base import Filter

_SEQUENCES: dict[str, Any] = {"tempering": Tempered, "rows": growing, "annealing": PosteriorPowers}


def targets(
    model: Model,
    data: Any,
    by: str = "tempering",
    fixed: Mapping[str, Any] | None = None,
    *,
    filter: Filter | None = None,
    seed: Any = 0,
    time: str | None = None,
    unit: str | None = None,
    dtype: Any = "float64",
) -> ModelSequence:
    """A sequence of target distributions from a model's prior to its posterior, for `smc.run` and `smc.check`.

    `by` is "tempering", "rows" for more and more of the data, or "annealing" for powers of the posterior above 1. The
    sequence offers a `.schedule` and a `.kernel`, and `.params(run.values)` gives the particles on the natural scale.
    """
    if by not in _SEQUENCES:
        raise MethodError(f"There are no targets by {by!r}. {suggest(by, _SEQUENCES)}")
    with precision(dtype):
        problem = Problem.of(model, data, time, unit)
        held = problem.checked(fixed, "fixed", complete=False)
        if held.keys() == problem.graph.params.keys():
            raise MethodError("The model has no free parameter. Use ssm.filter or ssm.smooth for its states.")
        chosen = plan_filter(problem, filter, held, stream_of(seed)).filter
        return _SEQUENCES[by](problem.target(held, chosen, jumps=True))


def best_particle(sequence: PosteriorPowers, population: smc.Population) -> tuple[Any, Params]:
    best = jax.tree.map(lambda leaf: leaf[jnp.argmax(population.particles.memo.more)], population.particles)
    return best.memo.more, sequence.natural(best.value)


@public_call
def anneal(
    model: Model,
    data: Any,
    particles: int = 512,
    power: float = 1000.0,
    fixed: Mapping[str, Any] | None = None,
    *,
    kernel: smc.Kernel | None = None,
    steps: int | None = None,
    filter: Filter | None = None,
    seed: Any = 0,
    time: str | None = None,
    unit: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Mode:
    """Search for the posterior's highest mode, by SMC on its powers up to `power` (Peters, 2005, section 3.5.3).

    Parameters may be discrete or collections. The likelihood must not be random. `kernel` and `steps` are as in
    `samplers.SMC`.
    """
    require_count("particles", particles, 8)
    if not 1 <= power < math.inf:
        raise MethodError(f"power must be finite and at least 1, not {power}.")
    sequence = targets(model, data, "annealing", fixed, filter=filter, seed=seed, time=time, unit=unit, dtype=dtype)
    settings = smc.Settings(particles, kernel=kernel or sequence.kernel, steps=steps, resample_below=1.0)
    run = smc.run(sequence, smc.Adaptive(0.0, power, 0.7), settings, best_particle, seed=seed, dtype=dtype, quiet=True)
    log_posteriors, params = run.history.observed
    if log_posteriors.max() == -np.inf:
        raise MethodError(f"The likelihood was zero at all {particles} draws from the prior. Narrow the priors.")
    best = {name: params[name][log_posteriors.argmax()] for name in sequence.target.graph.params}
    return Mode(best, float(log_posteriors.max()), run)
