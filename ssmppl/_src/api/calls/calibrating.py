"""`ssm.calibrate`: simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018)."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from ssmppl._src.api.calls.fitting import fit
from ssmppl._src.api.calls.simulation import simulate
from ssmppl._src.api.results import diagnostics, drawing
from ssmppl._src.api.results.calibration import Calibration
from ssmppl._src.api.results.posterior import Posterior
from ssmppl._src.api.results.simulation import Simulation
from ssmppl._src.core.errors import DataError, InferenceWarning, MethodError, require_count, require_probability
from ssmppl._src.core.lazy import pd
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import phase, public_call
from ssmppl._src.core.runtime import host_generator, precision, stream_of
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import Parameters, Params
from ssmppl._src.lowering.system import System
from ssmppl._src.parameters.samplers.base import PosteriorSampler
from ssmppl._src.plan.choose import candidates, for_pilot
from ssmppl._src.states.filters.base import Filter

_RANKED_DRAWS = 24
_FEWEST_RUNS = 20


def _log_likelihood_and_derived(
    graph: Graph, method: Filter, rows: Row, stream: Stream, params: Params
) -> tuple[Array, Params]:
    system = System.at(graph, params)
    return method.log_likelihood(system, rows, stream), system.derived


def _quantities(posterior: Posterior, truth: Simulation) -> dict[str, np.ndarray]:
    """For each scalar quantity that is ranked, its true value followed by evenly spaced posterior draws.

    A sampler that ignored the data would pass on the parameters alone, so the log-likelihood is ranked too (Modrák
    and others, 2025). With its random numbers held fixed, a filter's estimate is as valid a test quantity as the
    exact value.
    """
    problem, shape = posterior.problem, posterior.stats["lp"].shape
    chosen = np.unravel_index((2 * np.arange(_RANKED_DRAWS) + 1) * math.prod(shape) // (2 * _RANKED_DRAWS), shape)
    kept = [name for name in problem.graph.params if name in posterior.draws]
    found = {name: np.concatenate([truth.params[name][None], posterior.draws[name][chosen]]) for name in kept}
    if problem.graph.params.keys() <= found.keys() | posterior.fixed.keys():
        held = {name: np.broadcast_to(x, (_RANKED_DRAWS + 1, *np.shape(x))) for name, x in posterior.fixed.items()}
        with precision(problem.dtype):
            fixed = (problem.graph, for_pilot(candidates(problem.graph)[0], problem.graph), problem.rows, stream_of(0))
            log_likelihood, derived = drawing.for_each_draw(_log_likelihood_and_derived, fixed, (found | held,))
        found |= derived | {"log-likelihood": log_likelihood}
    return {
        diagnostics.element_label(name, index): np.where(np.isnan(values), -np.inf, values)[(..., *index)]
        for name, values in diagnostics.fixed_size(found).items()
        for index in np.ndindex(values.shape[1:])
    }


def _require_drawable(posterior: Posterior) -> None:
    if names := Parameters(posterior.problem.graph, posterior.fixed, None, True).conditioned:
        raise MethodError(f"The prior of the fixed {names[0]!r} depends on a free parameter, so fix both or neither.")


@public_call
def calibrate(
    model: Model,
    steps: int,
    method: PosteriorSampler | Filter | None = None,
    runs: int = 200,
    chains: int = 1,
    draws: int = 500,
    fixed: Mapping[str, Any] | None = None,
    *,
    seed: Any = 0,
    data: Any = None,
    time: Any = None,
    false_alarm: float = 0.01,
    progress: bool | None = None,
    dtype: Any = "float64",
) -> Calibration:
    """Check a sampler on a model: `runs` times, draw parameters from the prior, simulate `steps` rows, and fit them.

    `data` and `time` are as for `ssm.simulate`, and the rest as for `ssm.fit`. A correct sampler fails the check with
    a probability of about `false_alarm`, or up to three times that with fewer than 50 runs.
    """
    require_count("runs", runs, _FEWEST_RUNS)
    require_count("chains", chains)
    require_count("draws", draws, -(-_RANKED_DRAWS // chains))
    require_probability("false_alarm", false_alarm)
    with precision(dtype):
        generator = host_generator(stream_of(seed))
    ranks, sizes = [], []
    warned: dict[int, tuple[str, ...]] = {}
    with phase("runs", runs) as bar:
        for run in range(runs):
            seeds = generator.integers(2**31, size=2).tolist()
            try:
                truth = simulate(model, steps, fixed, seed=seeds[0], data=data, time=time, dtype=dtype)
                with warnings.catch_warnings(action="ignore", category=InferenceWarning):
                    posterior = fit(model, truth, method, chains, draws, fixed, seed=seeds[1], dtype=dtype)
            except (DataError, MethodError) as error:
                error.add_note(
                    f"This was data set {run}: ssm.simulate with seed={seeds[0]}, ssm.fit with seed={seeds[1]}."
                )
                raise
            _require_drawable(posterior)
            # Ties, as between whole numbers, are broken at random.
            ranks.append(
                {
                    name: np.sum(values[1:] < values[0]) + generator.integers(np.sum(values[1:] == values[0]) + 1)
                    for name, values in _quantities(posterior, truth).items()
                }
            )
            # The effective sample size of a chain that never moved is NaN, and counts as 1.
            sizes.append(np.nan_to_num(posterior.summary()["ess_bulk"].min(), nan=1.0))
            warned |= {run: posterior.warnings} if posterior.warnings else {}
            bar.update()
    return Calibration(model.name, pd.DataFrame(ranks), _RANKED_DRAWS + 1, np.array(sizes), warned, false_alarm)
