"""The package's two primitives, where `jax.custom_jvp` would put the batch on the wrong axis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from filtrax.core.batching import map_rows
from filtrax.core.derivatives import with_value
from filtrax.core.rules import with_rules
from tests.support import close

pytestmark = pytest.mark.oldest

YS = np.random.default_rng(0).normal(size=(5, 5))


def plain(arguments):
    """Under `vmap` a scan leaves the batch second, and the last output is not batched at all."""
    a, y = arguments
    return jax.lax.scan(lambda total, y_t: (jnp.sin(a * total + y_t),) * 2, 0.0 * a, y)[1], a**3


def with_both_rules(arguments):
    return with_rules(plain, arguments, derivative=lambda _, jvp: jvp(plain), batch=map_rows)


def by_value(arguments):
    rows, cube = plain(arguments)
    return with_value(rows, rows[None][0]), with_value(cube + 0 * rows[0], cube)


def loss_of(function):
    def loss(a):
        rows, cubes = jax.vmap(jax.jit(lambda a, y: function((a, y))), (None, 0))(a, YS)
        return (rows * YS).sum() + cubes.sum()

    return loss


@pytest.mark.parametrize("function", [with_both_rules, by_value])
@pytest.mark.parametrize(
    "transform",
    [
        jax.value_and_grad,
        lambda loss: jax.grad(jax.grad(loss)),
        lambda loss: lambda a: jax.vmap(jax.jacfwd(jax.checkpoint(loss)))(jnp.stack([a, -a])),
    ],
    ids=["grad", "grad of grad", "vmap of jacfwd of checkpoint"],
)
def test_a_square_batch_is_not_transposed(function, transform):
    close(jax.jit(transform(loss_of(function)))(0.7), jax.jit(transform(loss_of(plain)))(0.7), 1e-12)


def test_each_rule_is_used_for_its_transform():
    def marked(x):
        return with_rules(
            jnp.sin,
            x,
            derivative=lambda _, jvp: jvp(lambda x: 2 * x),
            batch=lambda function, rows, shared: 3 * rows,
        )

    close(marked(jnp.ones(())), float(np.sin(1)))
    close(jax.vmap(marked)(jnp.ones(2)), [3, 3])
    close(jax.grad(lambda x: jax.vmap(marked)(x).sum())(jnp.ones(2)), [2, 2])


def test_an_unread_output_is_not_compiled():
    first = jax.jit(lambda x: with_rules(lambda x: (jnp.sin(x), jnp.tanh(x)), x)[0])
    text = first.lower(jnp.ones(3)).as_text()
    assert "sine" in text and "tanh" not in text
