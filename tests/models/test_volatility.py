"""Leverage and Student-t noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import filtrax as fx
from filtrax.distributions.student_t import normal_score
from tests.support import close

pytestmark = pytest.mark.slow


def test_the_normal_score_and_its_slope_in_the_degrees():
    t, df = (part.ravel() for part in np.meshgrid([-300.0, -8, -1, -1e-5, 0, 0.3, 4, 30], [0.8, 3, 20, 1e4]))

    def expected(df):
        return np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), df))

    sound = np.isfinite(expected(df))
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(normal_score, 1)))(t, df)
    close(value[sound], expected(df)[sound])
    with np.errstate(invalid="ignore"):
        close(
            slope[sound], ((expected(df * (1 + 1e-5)) - expected(df * (1 - 1e-5))) / (2e-5 * df))[sound], 1e-6
        )


@pytest.mark.parametrize("df", [None, 5.0])
def test_leverage_equals_quadrature_over_the_shocks(df):
    """Written the other way round: each return given the shock that follows it."""
    y = np.array([-2.5, np.nan, 1.2])
    nodes, weights = special.roots_hermitenorm(40)
    shocks = np.stack(np.meshgrid(*[nodes] * 3, indexing="ij"))
    first = 0.2 + 0.4 / 0.6 * shocks[0]
    last = 0.2 + 0.8 * (0.8 * (first - 0.2) + 0.4 * shocks[1]) + 0.4 * shocks[2]
    noise = stats.norm() if df is None else stats.t(df)
    sizes = 0.9 * np.exp(first / 2), 0.9 * np.exp(last / 2)
    score = stats.norm.ppf(noise.cdf(y[0] / sizes[0]).clip(1e-300))
    copula = np.exp(stats.norm.logpdf(score, -0.6 * shocks[1], 0.8) - stats.norm.logpdf(score))
    density = copula * noise.pdf(y[0] / sizes[0]) / sizes[0] * noise.pdf(y[2] / sizes[1]) / sizes[1]
    joint = np.einsum("i,j,k->ijk", *[weights / weights.sum()] * 3) * density
    model = fx.StochasticVolatility(0.2, 0.8, 0.4, 0.9, rho=-0.6, df=df)
    expected = np.log(joint.sum()), (joint * first).sum() / joint.sum()
    for method, tolerance in ((None, 1e-7), (fx.Particle(50_000, jax.random.key(0)), 0.02)):
        result = fx.smooth(model, y, method=method)
        close((result.loglik, result.smoothed.mean[0]), expected, tolerance)


@pytest.mark.optimised
def test_a_fit_finds_the_leverage():
    truth = fx.StochasticVolatility(0.0, 0.9, 0.4, 0.01, rho=-0.7)
    x, y = fx.simulate(truth, jax.random.key(0), 500)
    close(np.corrcoef((y * jnp.exp(-x / 2))[:-1], x[1:] - 0.9 * x[:-1])[0, 1], -0.7, 0.05)
    fit = fx.fit(fx.StochasticVolatility.from_data(y, leverage=True), y, method=fx.Grid(90))
    assert abs(fit.model.rho + 0.7) < 3 * fit.stderr.rho < 0.5


def test_the_quick_density_is_the_laws_and_a_subclass_keeps_its_own():
    class Wider(fx.StochasticVolatility):
        def observation_law(self, x, t):
            return fx.distributions.Normal(0.0, 4 * self.beta**2 * jnp.exp(x))

    y = [0.3, 0.0, np.nan, -4.0]
    close(fx.loglik(Wider(0.2, 0.9, 0.4, 0.5), y), fx.loglik(fx.StochasticVolatility(0.2, 0.9, 0.4, 1.0), y))
