"""The reader of CUDA exports finds each kind of hazard, and passes its harmless neighbour."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.conformance.hazards import hazards

pytestmark = pytest.mark.oldest

X = np.ones((5, 3, 3), np.float32)


def at_each_time(step):
    """The step is a function of its own in the module, so the reader has to follow the call."""
    return lambda x: lax.map(jax.jit(step), x)


def branch(a):
    return lax.cond(a.sum() > 0, jnp.sin, jnp.cos, a)


def halve(a):
    return lax.while_loop(lambda a: a.sum() > 1, lambda a: a / 2, a)


def halved(a, start, stop):
    return lax.fori_loop(start, stop, lambda _, a: a / 2, a)


def sum_of_first(x):
    return lax.fori_loop(0, x.argmax(), lambda t, a: a + x[t], x[0])


def places(x):
    return x[:, 0, 0].astype(jnp.int32)


def gathered(x):
    return jax.grad(lambda row: (row[places(x)] ** 2).sum())(x[0, 0])


# fmt: off
HAZARDOUS = {
    "branch": ("branch", at_each_time(branch)),
    "while": ("uncounted loop", at_each_time(halve)),
    "count from data": ("uncounted loop", at_each_time(lambda a: halved(a, 0, a.argmax()))),
    "start from data": ("uncounted loop", at_each_time(lambda a: halved(a, a.argmax(), 5))),
    "length from data": ("uncounted scan", sum_of_first),
    "qr": ("solver", at_each_time(jnp.linalg.qr)),
    "eigh": ("solver", at_each_time(jnp.linalg.eigh)),
    "svd": ("solver", at_each_time(lambda a: jnp.linalg.svd(a, compute_uv=False))),
    "product": ("loose product", lambda x: x @ x),
    "scatter": ("scatter-add", lambda x: x[0].at[places(x)].add(x[:, 0])),
    "gradient of a gather": ("scatter-add", gathered),
    "batch of them": ("scatter-add", lambda x: jax.vmap(gathered)(jnp.stack([x, 2 * x]))),
}
HARMLESS = {
    "outside any loop": lambda x: (branch(x), halve(x), jnp.linalg.qr(x)),
    "rejection for all times at once": lambda x: jax.random.gamma(jax.random.key(0), x),
    "counted": at_each_time(lambda a: halved(a, 0, 4)),
    "on a CPU alone": at_each_time(lambda a: lax.platform_dependent(a, cpu=branch, default=jnp.sin)),
    "batched solver": at_each_time(jnp.linalg.cholesky),
    "precise product": lambda x: jnp.matmul(x, x, precision="highest"),
    "integer scatter": lambda x: jnp.bincount(places(x), length=3),
    "one index": lambda x: x.at[x.argmax()].add(1),
    "one index for each row": lambda x: jax.vmap(lambda a: a.at[a.argmax()].add(1))(x),
    "distinct indices": lambda x: x.at[places(x).argsort()].add(x, unique_indices=True),
}
# fmt: on


@pytest.mark.parametrize("name", HAZARDOUS)
def test_it_is_found_with_its_line(name):
    kind, function = HAZARDOUS[name]
    found = hazards(function, X)
    assert found and all(one.startswith(kind) and "test_hazard_reader.py:" in one for one in found)


@pytest.mark.parametrize("name", HARMLESS)
def test_it_passes(name):
    assert hazards(HARMLESS[name], X) == []


def test_a_callback_does_not_export():
    with pytest.raises(ValueError, match="platform"):
        hazards(lambda x: jax.pure_callback(np.sin, x, x), X)
