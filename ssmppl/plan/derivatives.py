"""The score and the observed information of a target, on its unconstrained scale."""

import jax.numpy as jnp
from jax import Array, lax

from ssmppl.data.series import Row
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.system import System
from ssmppl.plan.target import Target
from ssmppl.scores.base import Estimate, Score


def derivatives(
    target: Target, position: Array, stream: Stream, estimator: Score, information: bool, singular: bool = True
) -> Estimate:
    parameters = target.parameters
    if not parameters.units:
        return estimator.estimate(target.filter, target.system, position, target.rows, stream, singular, information)
    shared, own = (jnp.asarray(block) for block in parameters.blocks)

    def add(total: Estimate, unit: tuple[Row, Array]) -> tuple[Estimate, None]:
        rows, number = unit
        used = jnp.concatenate([shared, own[number]])

        def build(theta: Array) -> System:
            params = parameters.constrain(position.at[used].set(theta))[0]
            return System.at(target.graph, {n: v[number] if parameters.per_unit(n) else v for n, v in params.items()})

        found = estimator.estimate(
            target.filter, build, position[used], rows, stream.child(number), singular, information
        )
        matrix = None if total.information is None else total.information.at[jnp.ix_(used, used)].add(found.information)
        return Estimate(
            total.log_likelihood + found.log_likelihood, total.score.at[used].add(found.score), matrix
        ), None

    position = jnp.asarray(position)
    zero = Estimate(jnp.zeros(()), 0 * position, jnp.zeros((target.size, target.size)) if information else None)
    rows = target.rows.take(slice(parameters.units))
    return lax.scan(add, zero, (rows, jnp.arange(parameters.units)))[0]
