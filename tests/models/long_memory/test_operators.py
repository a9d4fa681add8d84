import jax
import numpy as np
import pytest

import filtrax as fx
from tests.models.long_memory.oracle import operator, true_weight
from tests.support import close

Y = np.random.default_rng(0).normal(size=(40, 2))


def test_any_order_equals_the_dense_operator():
    for order in (-2.0, -1.3, 0.0, 0.4, 1.0, 3.7):
        close(fx.fractional.integrate(Y, order), operator(order, 40) @ Y)
        close(fx.fractional.difference(fx.fractional.integrate(Y, order), order), Y, 1e-8)


def test_the_derivative_in_the_order_is_right_at_whole_orders():
    for order in (0.0, -1.0):
        expected = (operator(order + 1e-6, 40) - operator(order - 1e-6, 40)) @ Y / 2e-6
        close(jax.jacfwd(fx.fractional.integrate, 1)(Y, order), expected, 1e-7)


def test_the_bank_is_within_its_stated_error():
    lags = np.unique(np.geomspace(1, 1e6, 300).round())
    for memory in np.r_[-0.999, np.linspace(-0.95, 0.95, 39), 0.999]:
        poles, coefficients = map(np.asarray, fx.fractional.memory_bank(memory))
        assert (
            len(poles) == 53
            and np.abs(poles ** (lags[:, None] - 1) @ coefficients - true_weight(memory, lags)).max() < 2e-7
        )


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"memory is 1\.2.*difference the data first"):
        fx.FractionalLinear.noise(1, 1.2)
    with pytest.raises(ValueError, match=r"y\[1\] is nan"):
        fx.fractional.difference([1, np.nan], 0.3)


def test_a_traced_order_keeps_the_early_times():
    w = np.random.default_rng(0).normal(size=2000)
    integrate = jax.jit(fx.fractional.integrate)
    for order in (4.4, -3.6, 26.3):
        close(integrate(w, order)[:5], operator(order, 5) @ w[:5])
    assert np.isnan(integrate(w, 1e9)).all()
    close(jax.grad(lambda y: integrate(y, 2.4)[-1, 0])(Y)[:, 0], operator(2.4, 40)[-1])
