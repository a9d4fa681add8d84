import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from filtrax.core.scores import normal_scores
from filtrax.distributions import (
    Categorical,
    ChiMixture,
    Gridded,
    Mixture,
    MultivariateNormal,
    Normal,
    Poisson,
    StudentT,
)
from filtrax.distributions.chi import Perturbed
from filtrax.distributions.gridded import trapezoid_widths
from tests.support import close

pytestmark = pytest.mark.oldest

LEVELS = np.array([1e-12, 0.05, 0.5, 0.9, 1 - 1e-9])


def test_normal():
    law = Normal(jnp.array([1.0, -2.0]), jnp.array([4.0, 0.25]))
    peer = stats.norm([1, -2], [2, 0.5])
    close(law.quantile(LEVELS), peer.ppf(LEVELS[:, None]))
    for x in (-70.0, 0.3, 52.0, 54.0, 90.0):
        close((law.log_prob(x), *law.log_tails(x)), (peer.logpdf(x), peer.logcdf(x), peer.logsf(x)))
    assert [float(one.mean) for one in law] == [1, -2]


def test_multivariate_normal_marginalises_what_is_missing():
    mean = np.array([1.0, 2, 3])
    cov = np.array([[2, 0.5, 0.3], [0.5, 1, -0.2], [0.3, -0.2, 1.5]])
    law = MultivariateNormal(jnp.array(mean), jnp.array(cov))
    close(law.log_prob([0, 1, 5]), stats.multivariate_normal(mean, cov).logpdf([0, 1, 5]))
    close(law.log_prob([0, np.nan, 5]), stats.multivariate_normal(mean[::2], cov[::2, ::2]).logpdf([0, 5]))
    close(law.quantile(0.9), stats.norm(mean, np.sqrt(np.diag(cov))).ppf(0.9))


def test_categorical():
    law = Categorical(jnp.array([0, 0.25, 0, 0.75]))
    close((law.mean, law.var, law.mode, law.log_prob(1), law.cdf(2)), (2.5, 0.75, 3, np.log(0.25), 0.25))
    assert law.quantile([0, 0.25, 0.26, 1]).tolist() == [1, 1, 3, 3] and law.log_prob(0.5) == -np.inf


def mixture(shift=0.0):
    return Mixture(jnp.array([0.3, 0.7]), Normal(jnp.array([-2.0, shift + 3]), jnp.array([1.0, 0.25])))


def test_mixture_quantiles_invert_the_distribution_function():
    x = np.asarray(mixture().quantile(LEVELS))
    np.testing.assert_allclose(
        0.3 * stats.norm.cdf(x, -2) + 0.7 * stats.norm.cdf(x, 3, 0.5), LEVELS, rtol=1e-10
    )
    assert mixture().quantile([0, 1]).tolist() == [-np.inf, np.inf]
    close((mixture().mean, mixture().var), (1.5, 0.3 + 0.7 * 0.25 + 0.21 * 25))


def test_mixture_quantiles_are_differentiable():
    def quantile(shift):
        return mixture(shift).quantile(0.29)

    close(jax.grad(quantile)(-3.0), (quantile(-3 + 1e-5) - quantile(-3 - 1e-5)) / 2e-5, 1e-7)


def test_scores_stay_accurate_far_into_the_tails():
    y = jnp.array([-500.0, -40, -7.7, 0, 1e-3, 9, 37.6, 1e4, jnp.nan])
    close(normal_scores(Normal(jnp.zeros(9), jnp.ones(9)), y, jax.random.key(0)), y)


def test_student_t():
    df = np.array([0.7, 1.5, 5, 39, 41, 1e4])
    law = StudentT(jnp.array(df), jnp.full(6, 1.0), jnp.full(6, 2.0))
    peer = stats.t(df, 1, 2)
    for x in (-30.0, 1.0, 1.001, 4.0):
        close((law.log_prob(x), *law.log_tails(x)), (peer.logpdf(x), peer.logcdf(x), peer.logsf(x)))
    close(law.quantile([0.001, 0.5, 0.8]), peer.ppf([[0.001], [0.5], [0.8]]), 1e-8)
    assert np.isnan(law.mean[0]) and law.var[1] == np.inf
    close(law.var[2:], peer.var()[2:])


def test_poisson():
    rates = np.array([0.1, 4, 900])
    law = Poisson(jnp.array(rates))
    peer = stats.poisson(rates)
    close((law.log_prob(3), law.cdf(3.5)), (peer.logpmf(3), peer.cdf(3)))
    close(law.quantile([0.01, 0.5, 0.999]), peer.ppf([[0.01], [0.5], [0.999]]), 0)
    grid = np.arange(1200)
    expected = grid[(peer.cdf(grid[:, None]) @ [0.2, 0.5, 0.3] >= 0.6).argmax()]
    assert Mixture(jnp.array([0.2, 0.5, 0.3]), law).quantile(0.6) == expected


def test_poisson_keeps_its_digits_at_large_rates(float32):
    counts = 1e7 + np.array([-5000, 0, 3000])
    close(Poisson(jnp.array(1e7)).log_prob(counts), stats.poisson.logpmf(counts, 1e7), 1e-3)


def test_chi_mixtures_are_accurate_in_both_tails():
    weights = np.array([0, 0.1, 0.6, 0.3])
    shapes = np.arange(4) + 0.5
    law = ChiMixture(jnp.array(weights), 2.0)
    x = np.array([0, 1e-9, 0.5, 4, 60, np.inf])
    peer = stats.chi(2 * shapes, scale=2)
    close(
        law.log_tails(x),
        [special.logsumexp(tail(x[:, None]), 1, weights) for tail in (peer.logcdf, peer.logsf)],
    )
    peer = stats.betaprime(shapes, 3, scale=2 * 1.5 * 4)
    squares = x[:, None] ** 2
    close(
        Perturbed(law, jnp.array(1.5), 3).log_tails(x),
        [special.logsumexp(tail(squares), 1, weights) for tail in (peer.logcdf, peer.logsf)],
    )


def gridded(peer, points):
    weights = peer.pdf(points) * np.asarray(trapezoid_widths(points))
    return Gridded(jnp.array(points), jnp.array(weights / weights.sum()))


def test_a_gaussian_on_an_uneven_grid_is_exact_between_the_points():
    peer = stats.norm(0.3, 1)
    x = np.array([-3.3, 0.1, 2.9])
    law = gridded(peer, 3 * np.sinh(np.linspace(-2, 2, 31)))
    close((law.log_prob(x), *law.log_tails(x)), (peer.logpdf(x), peer.logcdf(x), peer.logsf(x)))
    close(law.quantile([0.001, 0.5, 0.9]), peer.ppf([0.001, 0.5, 0.9]))
    close(jax.grad(law.quantile)(0.9), 1 / peer.pdf(peer.ppf(0.9)))
    assert law.cdf([-20, 20]).tolist() == [0, 1] and law.log_prob(20) == -np.inf


@pytest.mark.parametrize("peer", [stats.laplace(0.1), stats.gumbel_r(), stats.gamma(4), stats.t(8)])
def test_gridded_quantiles_with_kinks_edges_and_skew(peer):
    levels = [0.025, 0.5, 0.975]
    close(gridded(peer, np.linspace(-30, 30, 121)).quantile(levels), peer.ppf(levels), 0.01)


def test_laws_take_integer_arrays_and_name_a_misshapen_covariance():
    law = MultivariateNormal(jnp.array([1, 2]), jnp.eye(2, dtype=int))
    close(law.log_prob([1, 2]), -np.log(2 * np.pi))
    assert law.sample(jax.random.key(0)).dtype == float
    with pytest.raises(ValueError, match="vector of variances"):
        MultivariateNormal([0, 0], [1, 1])


def test_gridded_slopes_at_its_points_and_degenerate_grids():
    law = gridded(stats.norm(), np.linspace(-8, 8, 33))
    close((jax.grad(law.cdf)(0.0), jax.grad(law.log_prob)(2.0)), (stats.norm.pdf(0), -2))
    assert np.isnan(Gridded(law.points, law.weights * np.nan).quantile(0.5))
    assert np.isnan(jax.jit(lambda q: law.quantile(q))(np.nan))
    uniform = Gridded(jnp.array([0.0, 2.0]), jnp.array([0.5, 0.5]))
    close((uniform.cdf(0.5), uniform.quantile(0.75), uniform.log_prob(1)), (0.25, 1.5, -np.log(2)))


@pytest.mark.parametrize(
    ("law", "means"),
    [
        (Normal(3, [1, 4]), [3, 3]),
        (Normal([[0, 2], [10, 20]], [1, 4]), [[0, 2], [10, 20]]),
        (StudentT(5, [1, 2], 1), [1, 2]),
        (MultivariateNormal([[0, 2], [10, 20]], np.diag([1, 4])), [[0, 2], [10, 20]]),
        (Gridded(jnp.arange(3.0), jnp.array([[0.25, 0.5, 0.25], [0.5, 0.5, 0]])), [1, 0.5]),
        (Mixture([0.3, 0.7], Normal([[0, 2], [10, 20]], 1)), [1.4, 17]),
        (Mixture([[0.3, 0.7], [0.9, 0.1]], Poisson([1, 2])), [1.7, 1.1]),
        (Mixture([[0.3, 0.7], [0.9, 0.1]], Categorical([[1, 0], [0.5, 0.5]])), [0.35, 0.05]),
        (
            Mixture([[0.3, 0.7], [0.9, 0.1]], MultivariateNormal([[0, 2], [10, 20]], np.eye(2))),
            [[7, 14.6], [1, 3.8]],
        ),
    ],
)
def test_fields_that_a_batch_shares_belong_to_each_of_its_laws(law, means):
    close(np.broadcast_to(law.mean, np.shape(means)), means)
    close([one.mean for one in law], means)
    close([one.var for one in law], np.broadcast_to(law.var, np.shape(means)))
    if isinstance(law, Mixture):
        assert law.sample(jax.random.key(0), (3,)).shape == (3, *np.shape(means))
