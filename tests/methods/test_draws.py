"""The particle filter's random numbers, and its route on an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import filtrax as fx
from filtrax.core import draws
from filtrax.distributions import Binomial, Categorical, Custom, NegativeBinomial, Normal, Poisson
from filtrax.methods.resampling import multinomial, systematic
from tests.conformance.hazards import hazards
from tests.methods.examples import Counts
from tests.support import as_accelerator, close

KEY = jax.random.key(2)
Y = np.sin(np.arange(50.0) ** 2)
COUNTS = np.array([1, 0, np.nan, 3, 2])
KEYS = {
    "typed": lambda: KEY,
    "legacy": lambda: jax.random.PRNGKey(2),
    "rbg": lambda: jax.random.key(2, impl="rbg"),
}


@pytest.fixture
def accelerator():
    with as_accelerator():
        yield


def both(key, shape, dtype):
    return [
        [random.uniform(folded, shape, dtype), random.normal(folded, shape, dtype)]
        for random in (draws, jax.random)
        for folded in [random.fold_in(key, jnp.int32(-7))]
    ]


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize(("shape", "dtype"), [((), np.float64), ((70, 3), np.float64), ((99,), np.float32)])
def test_draws_are_jaxs(kind, shape, dtype):
    ours, theirs = jax.jit(both, static_argnums=(1, 2))(KEYS[kind](), shape, dtype)
    close(ours, theirs, 1e-13 if dtype == np.float64 else 0)
    assert ours[1].dtype == dtype


@pytest.mark.parametrize("name", ["jax_threefry_partitionable", "jax_legacy_random_uniform"])
def test_draws_follow_jaxs_settings(name):
    if not hasattr(jax.config, name):
        pytest.skip("this JAX has no such setting")
    both(KEY, (9,), np.float32)
    jax.config.update(name, False)
    try:
        close(*both(KEY, (9,), np.float32), 0)
    finally:
        jax.config.update(name, True)


def test_the_normal_quantile_is_accurate_to_the_last_draw():
    x = np.r_[1 - np.geomspace(2.0**-53, 0.5, 2000), np.geomspace(1e-16, 0.5, 500)]
    expected = np.where(x > 0.5, -special.ndtri((1 - x) / 2), np.sqrt(2) * special.erfinv(x))
    np.testing.assert_allclose(
        jax.jit(draws.signed_quantile)(np.r_[x, -x]), np.r_[expected, -expected], 2e-15
    )


def test_a_key_gives_the_first_releases_results():
    """Its checkpoints are recognised by them."""
    result = fx.filter(fx.StochasticVolatility(0.5, 0.9, 0.4, 0.5), Y, method=fx.Particle(300, KEY))
    close((result.loglik, result.filtered.mean[-1]), (-59.346198880280994, 0.9064312132926138), 1e-12)


def test_many_particles_are_resampled_as_a_search_would():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(1001, 0.3)) * (rng.random(1001) > 0.3)
    levels = (np.arange(1001) + 0.3) / 1001
    expected = np.searchsorted(np.cumsum(weights / weights.sum()), levels, "right").tolist()
    assert jax.jit(systematic)(weights, 0.3).tolist() == expected
    assert jax.jit(multinomial)(weights, levels).tolist() == expected


class Herd(fx.StateSpace):
    """It starts on labels, and is seen through JAX's own sampler."""

    growth: jax.Array

    def initial_law(self):
        return Categorical(jnp.array([0, 0.5, 0.5]))

    def transition_law(self, x, t):
        return Poisson(self.growth * x + 1)

    def observation_law(self, x, t):
        return Custom(lambda key: jax.random.poisson(key, x + 0.1), Poisson(x + 0.1).log_prob)


class Thinned(Herd):
    def transition_law(self, x, t):
        return Binomial(x + 3, self.growth)

    def observation_law(self, x, t):
        return Poisson(x + 0.1)


class Clumped(Thinned):
    def transition_law(self, x, t):
        return NegativeBinomial(self.growth * x + 1, 3.0)


@pytest.mark.parametrize("model", [Counts(0.7, 0.5), Herd(0.5), Thinned(0.5), Clumped(0.5)], ids=type)
def test_no_step_waits_for_the_host(model):
    def verbs(model, y, key):
        method = fx.Particle(300, key)
        ahead = None if type(model) is Herd else fx.forecast(model, y, 3, method=method)
        return fx.smooth(model, y, method=method), ahead

    assert hazards(verbs, model, COUNTS, KEY) == []


@pytest.mark.slow
def test_an_accelerator_filters_as_a_cpu_does(request):
    class Labelled(Thinned):
        def observation_law(self, x, t):
            return Normal(x, 0.5)

    def results():
        method = fx.Particle(300, KEY)
        slope = jax.grad(fx.loglik)(Counts(0.7, 0.5), 4 * COUNTS, method=method)
        return fx.smooth(Labelled(0.5), COUNTS, method=method), slope

    expected = jax.jit(lambda: results())()
    request.getfixturevalue("accelerator")
    close(jax.jit(lambda: results())(), expected)


def follows(sample, law):
    """By a chi-squared test on about fifty bins."""
    edges = np.unique(law.ppf(np.r_[1e-4, 1e-3, np.linspace(0.02, 0.98, 49), 0.999, 0.9999]))
    edges = edges[law.sf(edges) > 0]
    counts = np.bincount(np.searchsorted(edges, sample), minlength=len(edges) + 1)
    expected = len(sample) * np.diff(np.r_[0, law.cdf(edges), 1])
    return sample.min() >= 0 and stats.chisquare(counts, expected).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_accelerators_counts_have_their_laws(accelerator, dtype):
    rates = np.array([0.05, 3, 10, 10.5, 14, 200, 1e5], dtype)
    for sample, rate in zip(np.asarray(Poisson(rates).sample(KEY, (20_000,))).T, rates, strict=True):
        assert follows(sample, stats.poisson(float(rate)))
    cases = (5, 0.3), (20, 0.5), (21, 0.5), (10_000, 0.001), (10_000, 0.9)
    counts, probs = np.array(cases, dtype).T
    for sample, case in zip(np.asarray(Binomial(counts, probs).sample(KEY, (20_000,))).T, cases, strict=True):
        assert follows(sample, stats.binom(*case))
    clumped = NegativeBinomial(jnp.array(12, dtype), jnp.array(0.5, dtype)).sample(KEY, (20_000,))
    assert follows(np.asarray(clumped), stats.nbinom(0.5, 0.5 / 12.5))


def test_poisson_takes_any_key():
    rates = jnp.array([0, -1, np.nan, np.inf, 30])
    sample = np.asarray(Poisson(rates).sample(KEYS["rbg"](), (20_000,)))
    assert (sample[:, :4] == [0, -1, -1, -1]).all()
    assert follows(sample[:, 4], stats.poisson(30))


@pytest.mark.parametrize("law", [Poisson, lambda x: Binomial(30, x), lambda x: NegativeBinomial(x, x)])
def test_a_loop_that_draws_with_one_key_has_a_gradient(law):
    def end(scale):
        return jax.lax.scan(lambda x, _: (scale * x + law(x).sample(KEY), None), 0.5, length=2)[0]

    assert jax.eval_shape(jax.grad(end), 0.5).shape == ()


def test_a_cpus_poisson_draws_are_jaxs():
    rates = jnp.array([0.5, 9, 40])
    close(Poisson(rates).sample(KEY, (50,)), jax.random.poisson(KEY, rates, (50, 3)), 0)
