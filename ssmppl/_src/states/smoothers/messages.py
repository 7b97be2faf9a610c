"""The backward information filter, in square-root form.

Given the draws that are not integrated out, the likelihood of the later rows, as a function of the integrated block x,
is that of one pseudo-observation: `target = matrix x + e`, with e standard normal. The matrix may be singular.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.numerics.conditioning import Joint, condition
from ssmppl._src.core.numerics.linalg import product, solve_lower, square_factor
from ssmppl._src.lowering.gaussian import Belief, GaussianStep, linearise
from ssmppl._src.lowering.system import State, pick


class Message(NamedTuple):
    matrix: Array
    target: Array

    @staticmethod
    def empty(size: int) -> "Message":
        return Message(jnp.zeros((size, size)), jnp.zeros(size))

    def before(self, step: GaussianStep, parent: State) -> "Message":
        """The message to the row before `step`'s. `parent` gives the parts of that state which are not integrated."""
        graph, part, size = step.system.graph, step.part, len(self.target)
        moving, seen = len(part.noise["transition"]), step.vector(step.row.seen, bool)

        def readings(integrated: Array, noise: Array) -> tuple[Array, Array]:
            state = step.advance(parent, integrated, noise[:moving]).state
            integrated = pick(graph, state, part.state)
            observed = step.vector(step.emit(state, integrated, noise[moving:]).values)
            vector = jnp.concatenate([jnp.where(seen, observed, 0.0), product(self.matrix, integrated)])
            return vector, vector

        matrix, loading, mean = linearise(readings, jnp.zeros(size), moving + len(part.noise["observation"]))
        # A missing element becomes an observation of pure noise.
        factor = square_factor(jnp.column_stack([loading, jnp.diag(jnp.append(~seen, jnp.ones(size)))]))
        values = jnp.append(jnp.where(seen, step.vector(step.row.values), 0.0), self.target)
        upper = square_factor(solve_lower(factor, jnp.column_stack([matrix, values - mean])).T).T
        return Message(upper[:size, :size], upper[:size, size])

    def log_density(self, mean: Array, belief: Belief) -> Array:
        """The log density of the later rows under this belief, up to a term that depends only on the later draws."""
        size = len(self.target)
        factor = jnp.column_stack([product(self.matrix, belief.factor), jnp.eye(size)])
        law = Joint(product(self.matrix, mean), factor, belief.loading.mapped(self.matrix))
        return jnp.sum(condition(law, self.target, jnp.ones(size, bool))[1].log_density)
