"""The score and the observed information of a target, on its unconstrained scale."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.plan.target import Target
from ssmppl._src.states.scores.base import Estimate, Score
from ssmppl._src.states.scores.conditions import Builder, Use


def derivatives(
    target: Target,
    position: Array,
    stream: Stream,
    estimator: Score,
    information: bool,
    singular: bool = True,
    use: Use = "series",
) -> Estimate:
    """The log-likelihood, the score and, with `information`, the observed information at a position.

    A deterministic filter's gradient is that of its own likelihood, which can then judge a step along it. Such a
    gradient need only meet the conditions for a proposal.
    """
    parameters = target.parameters

    def builder(params: Callable[[Array], Params]) -> Builder:
        return Builder(
            target.graph, parameters.free, target.filter, use if target.filter.random else "proposal", params
        )

    if not parameters.units:
        build = builder(lambda position: parameters.constrain(position)[0])
        return estimator.estimate(target.filter, build, position, target.rows, stream, singular, information)
    shared, own = (jnp.asarray(block) for block in parameters.blocks)

    def add(total: Estimate, unit: tuple[Row, Array]) -> tuple[Estimate, None]:
        rows, number = unit
        used = jnp.concatenate([shared, own[number]])

        def of_unit(theta: Array) -> Params:
            params = parameters.constrain(position.at[used].set(theta))[0]
            return {n: v[number] if parameters.per_unit(n) else v for n, v in params.items()}

        found = estimator.estimate(
            target.filter, builder(of_unit), position[used], rows, stream.child(number), singular, information
        )
        matrix = None if total.information is None else total.information.at[jnp.ix_(used, used)].add(found.information)
        return Estimate(
            total.log_likelihood + found.log_likelihood, total.score.at[used].add(found.score), matrix
        ), None

    position = jnp.asarray(position)
    zero = Estimate(jnp.zeros(()), 0 * position, jnp.zeros((target.size, target.size)) if information else None)
    rows = target.rows.take(slice(parameters.units))
    return lax.scan(add, zero, (rows, jnp.arange(parameters.units)))[0]
