"""`ssm.maximize`."""

from collections.abc import Mapping, Sequence
from typing import Any

from ssmppl import estimators
from ssmppl._src.api.calls.maxima import Maximiser, Task
from ssmppl._src.api.calls.starts import given_starts
from ssmppl._src.api.results.maximum import LISTED, Maximum
from ssmppl._src.api.results.separate_maxima import SeparateMaxima
from ssmppl._src.api.results.units import abridged
from ssmppl._src.core.errors import MethodError, require_count, warn
from ssmppl._src.core.progress import phase, public_call
from ssmppl._src.core.runtime import precision, stream_of
from ssmppl._src.core.scopes import depend_on
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters.estimators.ascent import OnScore
from ssmppl._src.parameters.estimators.base import Estimator
from ssmppl._src.plan.choose import candidates, require_fit
from ssmppl._src.plan.memory import filter_size, require_room
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.base import Filter, described
from ssmppl._src.states.filters.particle import Bootstrap
from ssmppl._src.states.filters.quasi import SQMC
from ssmppl._src.states.scores.backward import PaRIS
from ssmppl._src.states.scores.conditions import gradient_obstacle, warn_of

_MOST_FOR_NEWTON = 12


def _default_estimator(parameters: Parameters, method: Filter, requested: bool, prior: bool) -> Estimator:
    iterable = method.random and not (prior or estimators.IF2().refusal(parameters, method))
    if gradient_obstacle(parameters.graph, parameters.free, method):
        return estimators.IF2() if iterable else estimators.Annealed()
    if not method.random:
        return estimators.QuasiNewton()
    # A bootstrap filter's score tells less than the plain runs that it costs, unless it is consistent and long.
    plain = iterable and (type(method) is Bootstrap or (isinstance(method, SQMC) and not requested))
    if plain and parameters.size <= (LISTED if PaRIS().refusal(parameters.graph, method) else _MOST_FOR_NEWTON):
        return estimators.IF2()
    return estimators.Newton() if parameters.size <= _MOST_FOR_NEWTON else estimators.Gradient()


def _require_fit(estimator: Estimator, parameters: Parameters, method: Filter) -> None:
    if (reason := estimator.refusal(parameters, method)) is None:
        return
    fitting = []
    for name in estimators.__all__:
        if not issubclass(kind := getattr(estimators, name), Estimator):
            continue
        other = kind()
        own = other.default_filter(parameters.graph) or candidates(parameters.graph)[0]
        fitting += [] if own.refusal(parameters.graph) or other.refusal(parameters, own) else [f"estimators.{name}()"]
    raise MethodError(
        f"estimators.{type(estimator).__name__}() does not fit this model: {reason}. "
        f"With their defaults, these fit: {', '.join(fitting) or 'none'}."
    )


@public_call
def maximize(
    model: Model,
    data: Any,
    method: Estimator | Filter | None = None,
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    fixed: Mapping[str, Any] | None = None,
    *,
    starts: int | None = None,
    prior: bool = False,
    seed: Any = 0,
    time: str | None = None,
    unit: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Maximum:
    """Maximise the likelihood over the parameters that are not `fixed`.

    A parameter's prior supplies only its range and starting values. If every free parameter of a panel is `per_unit`,
    each series is fitted by itself.

    Args:
        model: A function decorated with `ssm.model`.
        data: The observations and covariates: a dict of arrays with time first, a data frame, or an xarray dataset. NaN
            marks a missing value.
        method: An estimator from `ssm.estimators`, or a filter from `ssm.filters` for the default estimator to use. By
            default both are chosen from the model's structure.
        start: Starting values by name, or a list of such dicts with one for each optimisation run.
        fixed: Values, by name, at which to hold some of the parameters.
        starts: The total number of runs. Those that `start` does not supply begin where a short random search ends.
            Left out, runs are added until they agree.
        prior: Whether to multiply the likelihood by the prior density, so that the estimate is the posterior mode.
        seed: An int or a JAX key. The same seed gives the same result.
        time: The name of the column of times or dates. Without it, the rows are at 0, 1, 2 and so on.
        unit: The name of the column that identifies each series of a panel.
        dtype: The precision, "float64" or "float32".
        progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

    Returns:
        A `Maximum`, with the estimate, its standard errors, and whether the runs converged.

    Examples:
        >>> import ssmppl as ssm
        >>> from ssmppl.models.autoregression import noisy_autoregression as model
        >>> truth = {"phi": 0.8, "sigma2": 0.25, "tau2": 1.0}
        >>> data = ssm.simulate(model, 100, truth)
        >>> maximum = ssm.maximize(model, data, fixed={"sigma2": 0.25, "tau2": 1.0})
        >>> print(maximum.converged, maximum.standard_errors["phi"] < 0.2)
        True True
    """
    if starts is not None:
        require_count("starts", starts)
    if method is not None and not isinstance(method, Estimator | Filter):
        raise MethodError(f"method must be an estimator such as estimators.Newton(), or a filter, not {method!r}.")
    with precision(dtype):
        depend_on(method)
        problem = Problem.of(model, data, time, unit).integrating(fixed)
        graph, held = problem.graph, problem.checked(fixed, "fixed", complete=False)
        parameters = Parameters(graph, held, problem.units, periodic=True)
        if not parameters.size:
            raise MethodError("The model has no free parameter. Use ssm.filter for its log-likelihood.")
        # The method is chosen for one series if each can be fitted alone.
        own = parameters.of_unit(0) if parameters.separate else parameters
        requested = method.filter if isinstance(method, Estimator) else method
        first = candidates(graph)[0] if requested is None else require_fit(requested, graph)
        estimator = method if isinstance(method, Estimator) else _default_estimator(own, first, bool(method), prior)
        if requested is None and (requested := estimator.default_filter(graph)) is not None:
            first = require_fit(requested, graph)
        _require_fit(estimator, own, first)
        if isinstance(estimator, OnScore):
            warn_of(gradient_obstacle(graph, own.free, first))
        if prior and not estimator.takes_prior:
            raise MethodError(f"estimators.{type(estimator).__name__}() takes no prior. Use estimators.Annealed().")
        require_room({"the filter's particles or the parameters": filter_size(graph, first) * (1.0 + own.size)})

        given = given_starts(problem, parameters, start, starts, 1 if own.size > LISTED else 2 if first.random else 4)
        maximiser = Maximiser(
            estimator, requested, first, bool(prior), estimator is not method, not (start or starts), stream_of(seed)
        )
        with phase("maximising", method=described(estimator, first)):
            if parameters.separate:
                tasks = [
                    Task(member, parameters.of_unit(number), [None if x is None else x[places] for x in given])
                    for number, (member, places) in enumerate(
                        zip(problem.members.values(), parameters.blocks[1], strict=True)
                    )
                ]
                members = dict(zip(problem.members, maximiser.separately(tasks), strict=True))
                result: Maximum = SeparateMaxima.of(problem, held, members)
            else:
                result = maximiser.alone(Task(problem, parameters, given))
    for message in abridged(result.warnings):
        warn(message)
    return result
