"""The laws that users write models in, against SciPy's."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

from filtrax import distributions as laws
from tests.support import all_finite, close

pytestmark = [pytest.mark.slow, pytest.mark.oldest]
POINTS = np.array([-1.0, 0, 0.5, 1, 2, 7, 12, 13, 40])
PAIRS = {
    "binomial": (lambda: laws.Binomial(12, 0.3), stats.binom(12, 0.3)),
    "negative binomial": (lambda: laws.NegativeBinomial(4.0, 0.7), stats.nbinom(0.7, 0.7 / 4.7)),
    "gamma": (lambda: laws.Gamma(2.5, 0.5), stats.gamma(2.5, scale=2)),
    "log-normal": (lambda: laws.LogNormal(0.5, 0.8), stats.lognorm(0.8, scale=np.exp(0.5))),
    "uniform": (lambda: laws.Uniform(0.5, 12.5), stats.uniform(0.5, 12)),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_law_equals_scipys(name):
    law = PAIRS[name][0]()
    peer = PAIRS[name][1]
    close(law.log_prob(POINTS), (peer.logpmf if hasattr(peer, "logpmf") else peer.logpdf)(POINTS))
    with np.errstate(divide="ignore"):
        close(
            law.log_tails(POINTS),
            (peer.logcdf(np.floor(POINTS)), peer.logsf(np.floor(POINTS)))
            if hasattr(peer, "logpmf")
            else (peer.logcdf(POINTS), peer.logsf(POINTS)),
        )
    levels = [1e-6, 0.3, 0.9, 1 - 1e-7]
    close((law.mean, law.var, law.quantile(levels)), (peer.mean(), peer.var(), peer.ppf(levels)), 1e-8)
    draws = np.asarray(law.sample(jax.random.key(0), (20_000,)))
    close((draws[:, None] <= POINTS).mean(0), peer.cdf(POINTS), 0.015)


@pytest.mark.parametrize(
    ("law", "x", "value", "slope"),
    [
        (lambda p: laws.Binomial(5, p), 0, 0, -5),
        (lambda p: laws.Binomial(5, 1 - p), 5, 0, -5),
        (lambda p: laws.Binomial(0, p + 0.5), 0, 0, 0),
        (lambda mean: laws.NegativeBinomial(mean, 2.0), 0, 0, -1),
        (lambda rate: laws.Gamma(1.0, rate + 2), 0, np.log(2), 0.5),
    ],
)
def test_the_gradient_at_an_edge_is_its_limit(law, x, value, slope):
    close(jax.value_and_grad(lambda at: law(at).log_prob(x))(0.0), (value, slope))


@pytest.mark.parametrize("name", PAIRS)
def test_outside_the_support_the_gradient_is_finite(name):
    assert all_finite(
        eqx.filter_grad(lambda law: jax.numpy.exp(law.log_prob(POINTS)).sum())(PAIRS[name][0]())
    )


@pytest.mark.parametrize(
    ("count", "prob"), [(25, 0.45), (60, 0.8), (10**6, 0.3), (10**7, 1e-7), (9, -0.0), (9, 1.0)]
)
def test_binomial_draws_have_their_law(count, prob):
    draws = np.asarray(laws.Binomial(count, prob).sample(jax.random.key(0), (100_000,)))
    values, seen = np.unique(draws, return_counts=True)
    assert np.abs(seen.cumsum() / len(draws) - stats.binom.cdf(values, count, prob)).max() < 0.005


def test_extreme_shapes_keep_their_tails():
    close(laws.Gamma(0.01, 1.0).quantile(0.5) / stats.gamma.ppf(0.5, 0.01), 1.0)
    close(laws.NegativeBinomial(5.0, 1e12).cdf(5), stats.poisson.cdf(5, 5))


def test_large_counts_keep_their_digits_in_float32(float32):
    close(laws.Binomial(10**6, 0.25).log_prob(250_500), stats.binom.logpmf(250_500, 10**6, 0.25), 1e-4)
    close(laws.NegativeBinomial(5.0, 1e7).log_prob(3), stats.poisson.logpmf(3, 5), 1e-4)


def test_independent_components_mix():
    parts = laws.Poisson([1.0, 6.0]), laws.Normal([0.0, 3.0], 1.0)
    weights = np.array([0.3, 0.7])
    law = laws.Mixture(weights, laws.Independent(parts))
    densities = stats.poisson.pmf(2, [1, 6]), stats.norm.pdf(1, [0, 3])
    close(
        law.log_prob([[2, 1.0], [np.nan, 1.0]]),
        np.log([weights @ np.prod(densities, 0), weights @ densities[1]]),
    )
    close(law.quantile(0.4), [laws.Mixture(weights, part).quantile(0.4) for part in parts])
    close(law.cov, np.cov(np.asarray(law.sample(jax.random.key(0), (50_000,))).T), 0.03)
