"""Every analysis trusts the table of primitives, so each entry is checked against what JAX computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from ssmppl._src.language.graph import primitives
from ssmppl._src.language.graph.convert import program_of
from ssmppl._src.language.graph.ir import Op
from ssmppl._src.language.syntax import extension

INDEX = np.array([2, 0])
MESH = jax.sharding.Mesh(jax.devices()[:1], "x")
COPYING = {
    "broadcast_in_dim": lambda x: jnp.broadcast_to(x, (2, 3, 4)),
    "concatenate": lambda x: jnp.concatenate([x, x]),
    "copy": jnp.copy,
    "dynamic_slice": lambda x: lax.dynamic_slice(x, (1, 1), (2, 2)),
    "dynamic_update_slice": lambda x: lax.dynamic_update_slice(x, x[:2, :2], (1, 1)),
    "gather": lambda x: x[INDEX],
    "name": lambda x: checkpoint_name(x, "kept"),
    "pad": lambda x: jnp.pad(x, 1),
    "reshape": lambda x: x.reshape(2, 6),
    "rev": lambda x: x[::-1],
    "scatter": lambda x: x.at[INDEX].set(x[:2]),
    "select_n": lambda x: jnp.where(np.eye(3, 4, dtype=bool), x, x[::-1]),
    "sharding_constraint": lambda x: lax.with_sharding_constraint(x, jax.NamedSharding(MESH, jax.P())),
    "slice": lambda x: x[1:, ::2],
    "split": lambda x: jnp.split(x, 2, axis=1),
    "squeeze": lambda x: x[None].squeeze(0),
    "stack": lambda x: jnp.stack([x, x]),
    "tile": lambda x: jnp.tile(x, 2),
    "transpose": lambda x: x.T,
    "unstack": jnp.unstack,
}


def operation(name, function):
    program, _ = program_of(jax.make_jaxpr(function)(np.zeros((3, 4), np.float32)))
    return next(node for node in program.nodes if isinstance(node, Op) and node.name == name)


@pytest.mark.parametrize("name", sorted(primitives.COPIED_OPERANDS))
def test_the_result_is_made_of_the_elements_of_the_copied_operands(name):
    op, random = operation(name, COPYING[name]), np.random.default_rng(0)
    copied = primitives.copied_operands(op)
    assert [var.dtype.kind == "f" for var in op.inputs] == [position in copied for position in range(len(op.inputs))]
    args = [jnp.asarray(random.uniform(0, 2, var.shape), var.dtype) for var in op.inputs]
    pool = np.concatenate([np.ravel(args[position]) for position in copied])
    assert all(np.isin(result, pool).all() for result in extension.apply(op.equation, args))


def test_a_scatter_that_applies_a_function_copies_nothing():
    assert not primitives.copied_operands(operation("scatter", lambda x: x.at[INDEX].apply(jnp.sin)))


def test_every_elementwise_primitive_commutes_with_a_permutation():
    special = {"and": "bitwise_and", "or": "bitwise_or", "not": "bitwise_not", "xor": "bitwise_xor"}
    others = {"add_any", "convert_element_type", "integer_pow", "select_n", *primitives.IDENTITIES}
    random, order = np.random.default_rng(0), np.array([2, 0, 3, 1])

    def results(values):
        for name in sorted(primitives.ELEMENTWISE - others):
            function = getattr(lax, special.get(name, name))
            code = getattr(function, "__wrapped__", function).__code__
            count = code.co_argcount - len(getattr(function, "__wrapped__", function).__defaults__ or ())
            yield function(*(values[:count] > 0.5 if name in special else values[:count] + (name == "acosh")))

    table = jax.jit(lambda values: jnp.array(list(results(values)), jnp.float32))
    values = random.uniform(0.1, 0.9, (3, 4)).astype(np.float32)
    assert np.isfinite(table(values)).all()
    np.testing.assert_allclose(table(values[:, order]), table(values)[:, order], rtol=1e-5)
