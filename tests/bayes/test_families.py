"""Every family has a log density, and laws that can be averaged over draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax.bayes import predictive
from filtrax.core.parameters import leaves
from filtrax.core.shell import Call
from filtrax.distributions import Normal
from tests.conformance.cases import CASES
from tests.conformance.subject import stacked
from tests.support import close

# Its states are on a grid, and its observations a mixture.
ALWAYS = ("volatility-grid",)
each_case = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in ALWAYS else pytest.mark.exhaustive) for name in CASES]
)
pytestmark = pytest.mark.slow


def prepared(name):
    case = CASES[name]
    model = case.model()
    given = {"inputs": case.inputs, "times": case.times}
    y = fx.simulate(model, jax.random.key(0), 8, **given)[1]
    priors = {leaf.name: Normal(0.0, 25.0) for leaf in leaves(model) if leaf.trainable and leaf.value.any()}
    held = [leaf.name for leaf in leaves(model) if leaf.trainable and leaf.name not in priors]
    given["method"] = case.method()
    return model, y, given, fx.log_density(model, y, priors, fixed=held, **given)


def check_mixture(found, parts):
    weights = np.full(len(parts), 1 / len(parts))
    mean = np.average([part.mean for part in parts], 0, weights)
    var = np.average([part.var + (part.mean - mean) ** 2 for part in parts], 0, weights)
    # A grid's laws are moved to a common one.
    tolerance = 2e-3 if isinstance(found, fx.distributions.Gridded) else 1e-8
    close(found.mean, mean, tolerance)
    close(found.var, var, tolerance)
    found.to_pandas()
    if found.mean.ndim == 1 and type(found).__name__ != "RegimeMixture":
        point = found.quantile(0.8)
        close(found.cdf(point), np.mean([part.cdf(point) for part in parts], 0), tolerance)
        assert (found.cdf(point) > 0.8 - 1e-6).all()


@each_case
def test_laws_averaged_over_draws_are_the_mixture_of_each_one_s(name):
    model, y, given, (position, function, to_model) = prepared(name)
    points = [position + 0.1 * np.random.default_rng(seed).normal(size=len(position)) for seed in range(3)]
    assert jnp.isfinite(function(points[0]))
    models = [to_model(point) for point in points]
    method = given.pop("method")
    each = [(one, None if method is None else method._redrawn(np.int32(i))) for i, one in enumerate(models)]
    call = Call(model, y, given["inputs"], given["times"], method)
    if "state" in CASES[name].laws:
        found = predictive.forecast(call, stacked(models), 2)
        parts = [fx.forecast(one, y, 2, method=own, **given) for one, own in each]
        check_mixture(found.state, [part.state for part in parts])
        check_mixture(found.observation, [part.observation for part in parts])
    if "smoothed" in CASES[name].laws:
        parts = [fx.smooth(one, y, method=own, **given).smoothed for one, own in each]
        check_mixture(predictive.smooth(call, stacked(models)).smoothed, parts)


def test_thinning_many_draws_components_keeps_their_mixture():
    model = fx.StochasticVolatility(0.0, 0.9, 0.4, 1.0)
    y = [0.5, -2.0, 1.0]
    found = predictive.forecast(Call(model, y, None, None, None), stacked([model] * 400), 2).observation
    exact = fx.forecast(model, y, 2).observation
    assert found.weights.shape[1] < 400 * exact.weights.shape[1] / 4
    close(found.quantile([0.001, 0.975]), exact.quantile([0.001, 0.975]), 2e-3)
