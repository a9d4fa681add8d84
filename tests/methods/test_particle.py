import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import filtrax as fx
from filtrax.distributions import Categorical, Custom, Normal, Poisson
from filtrax.methods.resampling import systematic
from tests.methods.examples import Boxed, Growth
from tests.support import close

MODEL = fx.LinearGaussian(0.8, 0.5, 1.2, 0.4, 0.3, 1.5)
Y = np.array([0.4, -0.9, np.nan, 1.7, 2.1, 0.2, -0.5, 0.1])
KEYS = jax.random.split(jax.random.key(0), 400)


def optimal(model, x, y, t):
    var = 1 / (1 / model.process_cov + model.observation**2 / model.observation_cov)
    return Normal(
        var * (model.transition * x / model.process_cov + model.observation * y / model.observation_cov), var
    )


def within_monte_carlo_error(draws, expected):
    draws = np.asarray(draws)
    assert (np.abs(draws.mean(0) - expected) <= 4 * draws.std(0) / np.sqrt(len(draws)) + 1e-12).all()


@pytest.mark.parametrize("proposal", [None, optimal], ids=["bootstrap", "guided"])
def test_likelihood_and_its_gradient_are_unbiased(proposal):
    """Weighted by the likelihood estimate, the gradient has no bias even with few particles."""
    exact, slope = jax.value_and_grad(fx.loglik)(MODEL, Y)
    run = jax.vmap(
        lambda key: jax.value_and_grad(fx.loglik)(MODEL, Y, method=fx.Particle(100, key, proposal))
    )
    values, gradients = jax.jit(run)(KEYS)
    weights = np.exp(values - exact)
    within_monte_carlo_error(weights, 1)
    assert weights.std() < (0.25 if proposal else 0.6)
    within_monte_carlo_error(
        weights[:, None] * np.transpose(jax.tree.leaves(gradients)), np.array(jax.tree.leaves(slope))
    )


def test_finite_states_and_their_gradient():
    model = fx.HMM([0.3, 0.7], [[0.9, 0.1], [0.2, 0.8]], fx.emissions.Gaussian([-1, 1], [1, 1]))
    exact, slope = jax.value_and_grad(fx.loglik)(model, Y)
    values, gradients = jax.jit(
        jax.vmap(lambda key: jax.value_and_grad(fx.loglik)(model, Y, method=fx.Particle(100, key)))
    )(KEYS)
    within_monte_carlo_error(
        np.exp(values - exact)[:, None, None] * gradients.transition, np.asarray(slope.transition)
    )
    close(
        fx.smooth(model, Y, method=fx.Particle(5000, KEYS[0])).smoothed.probs,
        fx.smooth(model, Y).smoothed.probs,
        0.04,
    )


def test_filter_and_smoother_approach_kalmans():
    exact = fx.smooth(MODEL, Y)
    result = fx.smooth(MODEL, Y, method=fx.Particle(20_000, KEYS[0]))
    for law in ("predicted", "filtered", "smoothed"):
        ours = getattr(result, law)
        theirs = getattr(exact, law)
        close(
            (ours.mean, ours.var, ours.quantile(0.8)), (theirs.mean, theirs.var, theirs.quantile(0.8)), 0.03
        )
    sizes = np.asarray(result.filtered.effective_size)
    assert (
        sizes.min() > 1000
        and sizes.max() < 20_001
        and (np.asarray(result.predicted.effective_size) >= 10_000).all()
    )


def test_backward_sampling_does_not_collapse_onto_a_few_ancestors():
    _, y = fx.simulate(MODEL, KEYS[0], 300)
    paths = fx.sample_paths(MODEL, y, KEYS[1], 200, method=fx.Particle(200, KEYS[2]))
    assert len(np.unique(paths[:, 0])) > 30


def test_systematic_resampling_gives_each_its_share():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        weights = rng.dirichlet(np.full(50, 0.3)) * (rng.random(50) > 0.3)
        offset = rng.random()
        expected = np.searchsorted(np.cumsum(weights / weights.sum()), (np.arange(50) + offset) / 50, "right")
        assert systematic(jnp.array(weights), offset).tolist() == expected.tolist()


def test_vanishing_weights_are_reported_with_their_step():
    model = Boxed(0.5)
    y = jnp.array([0.0, 0.5, 30, 0])
    method = fx.Particle(100, KEYS[0])
    result = jax.jit(lambda y: fx.filter(model, y, method=method))(y)
    assert (
        result.status.step == 2
        and "weight has vanished" in result.status.message
        and result.loglik == -np.inf
    )


def test_fitting_needs_a_stochastic_optimiser():
    _, y = fx.simulate(MODEL, KEYS[0], 100)
    fixed = ["process_cov", "observation", "observation_cov", "initial_mean", "initial_cov"]
    method = fx.Particle(300, KEYS[1])
    start = fx.LinearGaussian(0.2, 0.5, 1.2, 0.4, 0.3, 1.5)
    with pytest.raises(ValueError, match="optax"):
        fx.fit(start, y, fixed=fixed, method=method)
    fit = fx.fit(start, y, optax.adam(0.03), fixed, method=method, max_steps=80, tolerance=0)
    close(fit.model.transition, fx.fit(start, y, fixed=fixed).model.transition, 0.05)


@pytest.mark.filterwarnings("error")
def test_numpy_scalars_are_settings_like_any_other():
    assert type(fx.Particle(np.int64(5), jax.random.key(0)).count) is int
    assert fx.Exact(np.int64(5), np.float64(0.5)) == fx.Exact(5, 0.5)


class Drifting(fx.StateSpace):
    reach: jax.Array

    def initial_law(self):
        return Normal(0, 1)

    def transition_law(self, x, t):
        return Custom(
            lambda key: x + self.reach * jax.random.uniform(key),
            lambda to: jax.scipy.stats.uniform.logpdf(to, x, self.reach),
            reparameterised=True,
        )

    def observation_law(self, x, t):
        return Normal(x, 1)


def test_the_gradient_follows_a_moving_support():
    def exact(reach):
        return jnp.log((Normal(0, 2).cdf(2.0) - Normal(reach, 2).cdf(2.0)) / reach)

    def estimate(reach):
        return fx.loglik(Drifting(reach), [np.nan, 2.0], method=fx.Particle(50_000, KEYS[0]))

    close(jax.value_and_grad(estimate)(1.5), jax.value_and_grad(exact)(1.5), 0.01)


def test_a_custom_observation_law_leaves_the_state_forecast():
    ahead = fx.forecast(Boxed(0.5), [np.nan], 2, method=fx.Particle(20_000, KEYS[0]))
    close(ahead.state.var, [1.25, 1.3125], 0.03)
    for read in (lambda law: law.mean, lambda law: law.quantile(0.5), lambda law: law.log_prob(0)):
        with pytest.raises(NotImplementedError, match="observation_law"):
            read(ahead.observation)
    with pytest.raises(NotImplementedError, match="observation_law"):
        fx.residuals(Boxed(0.5), [0.0], method=fx.Particle(10, KEYS[0]))


def test_a_steep_transition_does_not_make_the_gradient_noisy():
    _, y = fx.simulate(Growth(25.0), KEYS[0], 30)
    slope = jax.grad(lambda reach, method: fx.loglik(Growth(reach), y, method=method))
    estimates = np.asarray(jax.vmap(lambda key: slope(22.0, fx.Particle(1000, key)))(KEYS[:20]))
    exact = slope(22.0, fx.Grid(np.linspace(-35, 35, 400)))
    within_monte_carlo_error(estimates, exact)
    assert estimates.std() < 0.15


def test_noise_with_no_density_is_differentiated_through_its_draws():
    def loglik(slope, method):
        model = fx.LinearGaussian([[slope, 1], [0, 0.5]], np.diag([0, 0.5]), [1, 0], 1, [0, 0], np.eye(2))
        return fx.loglik(model, Y, method=method)

    estimates = jax.vmap(lambda key: jax.grad(loglik)(0.7, fx.Particle(2000, key)))(KEYS[:20])
    within_monte_carlo_error(estimates, jax.grad(loglik)(0.7, None))
    assert np.std(estimates) < 0.5


class Colony(fx.StateSpace):
    growth: jax.Array

    def initial_law(self):
        return Categorical(jnp.array([0, 0.5, 0.5]))

    def transition_law(self, x, t):
        return Poisson(self.growth * x)

    def observation_law(self, x, t):
        return Poisson(x + 0.1)


def test_a_count_may_outgrow_its_first_labels():
    y = [2, 4, 9]
    counts = np.arange(60)
    probs = np.r_[0, 0.5, 0.5, np.zeros(57)] * stats.poisson.pmf(y[0], counts + 0.1)
    for seen in y[1:]:
        probs = probs @ stats.poisson.pmf(counts, 2 * counts[:, None]) * stats.poisson.pmf(seen, counts + 0.1)
    exact = Categorical(probs / probs.sum())
    result = fx.smooth(Colony(2.0), y, method=fx.Particle(40_000, KEYS[0]))
    for law in (result.filtered[-1], result.smoothed[-1]):
        close(
            (law.mean, law.var, law.cdf(7), law.log_prob(9)),
            (exact.mean, exact.var, exact.cdf(7), exact.log_prob(9)),
            0.04,
        )
        close(
            (law.mode, law.quantile(0.6), law.probs), (exact.mode, exact.quantile(0.6), exact.probs[:3]), 0.01
        )
    close(law.sample(KEYS[1], (300,)).mean(), exact.mean, 0.05)
    close(result.to_frame()["filtered_mean"].iloc[-1], exact.mean, 0.02)
