"""`ssm.sde`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from ssmppl._src.core.errors import ModelError
from ssmppl._src.language.syntax import words
from ssmppl._src.language.syntax.extension import caller
from ssmppl._src.language.syntax.recording import active
from ssmppl._src.toolkits.continuous.fields import VectorField
from ssmppl._src.toolkits.continuous.integrators import Exact, Integrator, Interval
from ssmppl._src.toolkits.continuous.jumps import Jumps
from ssmppl._src.toolkits.continuous.layout import StateVector


def _check(name: Any, drift: Any, diffusion: Any, processes: list[Any], integrator: Any) -> None:
    problem = None
    if active("sde").block != "transition":
        problem = "ssm.sde belongs in the transition block."
    elif not isinstance(name, str) or not name:
        problem = 'ssm.sde takes a name first, as in ssm.sde("x", x, drift=lambda x: -x, diffusion=1.0).'
    elif drift is None and diffusion is None and not processes:
        problem = "ssm.sde needs a drift, a diffusion or jumps."
    elif not all(isinstance(process, Jumps) for process in processes):
        problem = "jumps must be an ssm.Jumps, or a list of them."
    elif not isinstance(integrator, Integrator):
        problem = f"integrator must be one such as ssm.integrators.Euler(), not {integrator!r}."
    elif drift is not None and not callable(drift):
        problem = "drift must be a function of the state, as in drift=lambda x: -theta * x."
    if problem:
        raise ModelError(problem, caller())


def sde(
    name: str,
    state: Any,
    drift: Callable[[Any], Any] | None = None,
    diffusion: Any = None,
    *,
    jumps: Jumps | Sequence[Jumps] = (),
    integrator: Integrator | None = None,
) -> Any:
    """The state after `ssm.dt()` of the Itô equation  dx = drift(x) dt + diffusion dW + jumps.

    `drift` is a function of the state. `diffusion` is a scale, or a function that gives one. For a dict, each gives a
    dict, and the parts that no drift, diffusion or jump names stay constant. The default `integrator` is the exact one.
    """
    processes = list(jumps) if isinstance(jumps, Sequence) else [jumps]
    integrator = Exact() if integrator is None else integrator
    _check(name, drift, diffusion, processes, integrator)

    def scale(state: Any) -> Any:
        return diffusion(state) if callable(diffusion) else diffusion

    terms = [drift, None if diffusion is None else scale, *(process.jump for process in processes)]
    layout = StateVector.of(state, [jax.eval_shape(lambda f=f: f(state)) for f in terms if f is not None])
    if clash := [process.age for process in processes if process.age in layout.moving]:
        raise ModelError(
            f"The age {clash[0]!r} advances automatically. Leave it out of the drift and diffusion.", caller()
        )
    vector, noisy = layout.vector(state, "state"), []

    def loadings(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = layout.loadings(scale(layout.rebuild(vector)))
        noisy.append(found.noisy)
        return found.own, found.shared

    drift_field = VectorField.of(
        lambda x: layout.vector({} if drift is None else drift(layout.rebuild(x)), "drift"), vector
    )
    diffusion_field = VectorField.of(loadings, vector)
    if named := [
        *drift_field.program.sites,
        *diffusion_field.program.sites,
        *drift_field.program.reports,
        *diffusion_field.program.reports,
    ]:
        raise ModelError("A drift or diffusion cannot draw or derive. Do that before ssm.sde.", named[0].source)
    arrivals = [process.arrive(state) for process in processes]
    fractions = [(process, own) for process, (own, _) in zip(processes, arrivals, strict=True)]
    step = Interval(
        name, layout, vector, words.time() - words.dt(), words.dt(), drift_field, diffusion_field, noisy[0], fractions
    )
    return layout.rebuild(integrator.advance(step), **{k: v for _, ages in arrivals for k, v in ages.items()})
