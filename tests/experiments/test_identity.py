import jax
import jax.numpy as jnp
import pytest

import filtrax as fx
from filtrax.experiments.runner import Runner

WRAPPERS = {
    "plain": lambda draw: draw,
    "jit": jax.jit,
    "cond": lambda draw: lambda key: jax.lax.cond(jax.random.bernoulli(key), jax.jit(draw), draw, key),
}


def drawing_from(y):
    return lambda key: jax.random.choice(key, y)


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_the_hash_covers_closed_over_arrays(wrap):
    y = jnp.arange(1000.0)
    first, same, other = (
        Runner(wrap(drawing_from(one)), jax.random.key(0)).program() for one in (y, y + 0, y.at[500].set(0))
    )
    assert first == same != other


def test_the_probe_is_compared_even_if_the_hashes_agree(tmp_path, monkeypatch):
    monkeypatch.setattr(Runner, "program", lambda _: "same")
    fx.monte_carlo(lambda _: 1.0, jax.random.key(0), 4, checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="another experiment"):
        fx.monte_carlo(lambda _: 2.0, jax.random.key(0), 4, checkpoint=tmp_path / "c")
