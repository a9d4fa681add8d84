import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax.distributions import Normal
from tests.methods.examples import Dosed, Simulated
from tests.methods.test_particle import KEYS, MODEL, Y, optimal, within_monte_carlo_error
from tests.support import close


def predictive(model, x, y, t):
    var = model.observation**2 * model.process_cov + model.observation_cov
    return Normal(model.observation * model.transition * x, var).log_prob(y)


def blinkered(model, x, y, t):
    """It rules out particles that could well have led to `y`."""
    return jnp.where(x > 0, 0, -jnp.inf)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("proposal", "lookahead"),
    [(None, predictive), (optimal, blinkered)],
)
def test_likelihood_and_its_gradient_are_unbiased(proposal, lookahead):
    exact, slope = jax.value_and_grad(fx.loglik)(MODEL, Y)

    def estimate(key):
        return jax.value_and_grad(fx.loglik)(MODEL, Y, method=fx.Particle(200, key, proposal, 0.8, lookahead))

    values, gradients = jax.jit(jax.vmap(estimate))(KEYS)
    weights = np.exp(values - exact)
    within_monte_carlo_error(weights, 1)
    assert weights.std() < 0.6
    within_monte_carlo_error(
        weights[:, None] * np.transpose(jax.tree.leaves(gradients)), np.array(jax.tree.leaves(slope))
    )


def test_laws_approach_kalmans():
    exact = fx.smooth(MODEL, Y)
    result = fx.smooth(MODEL, Y, method=fx.Particle(20_000, KEYS[0], optimal, 1.0, predictive))
    for name in ("predicted", "filtered", "smoothed"):
        found, expected = getattr(result, name), getattr(exact, name)
        close((found.mean, found.var), (expected.mean, expected.var), 0.03)
    close(result.loglik, exact.loglik, 0.003)
    # Fully adapted, the weights differ only by the tenth of the ancestors that is chosen blindly.
    assert np.asarray(result.filtered.effective_size)[1:].min() > 18_000


@pytest.mark.slow
@pytest.mark.exhaustive
def test_looking_ahead_lessens_the_noise_beyond_what_a_proposal_does():
    model = fx.LinearGaussian(0.95, 0.3, 1.0, 1.0, 0.0, 1.0)
    y = 1.5 * fx.simulate(model, KEYS[0], 50)[1]

    def spread(*options):
        run = jax.vmap(lambda key: fx.loglik(model, y, method=fx.Particle(100, key, *options)))
        return jax.jit(run)(KEYS).std()

    assert spread(optimal, 1.0, predictive) < 0.9 * spread(optimal, 1.0) < 0.9 * spread(None, 1.0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_simulator_with_gaps_and_forecasts():
    model = Simulated(0.3, 0.8, 0.7)
    method = fx.Particle(40_000, KEYS[0], None, 1.0, lambda m, x, y, t: Normal(m.slope * x, 1.5).log_prob(y))
    found, exact = fx.smooth(model, Y, method=method), fx.smooth(model.linear(), Y)
    close((found.loglik, found.smoothed.mean), (exact.loglik, exact.smoothed.mean), 0.02)
    found, exact = fx.forecast(model, Y, 3, method=method), fx.forecast(model.linear(), Y, 3)
    close((found.state.mean, found.observation.var), (exact.state.mean, exact.observation.var), 0.03)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_stream_with_inputs_and_times():
    def lookahead(model, x, y, t, u, dt):
        moved = model.transition_law(x, t - 1, u, dt)
        return Normal(moved.mean, moved.var + model.noise**2).log_prob(y)

    model = Dosed(0.5, 0.4)
    inputs, times = np.cos(np.arange(8.0)), np.arange(8.0) ** 1.5
    method = fx.Particle(20_000, KEYS[0], resample_below=1.0, lookahead=lookahead)
    whole = fx.filter(model, Y, inputs=inputs, times=times, method=method)
    close(whole.loglik, fx.loglik(model, Y, inputs=inputs, times=times), 0.005)
    state = fx.init(model, method=method)
    for y, u, time in zip(Y, inputs, times, strict=True):
        state, row = fx.step(model, state, y, inputs=u, time=time)
    close((state.loglik, row.filtered.mean), (whole.loglik, whole.filtered.mean[-1]))


def test_a_lookahead_must_be_a_function_that_gives_a_number():
    with pytest.raises(ValueError, match=r"lookahead is True.*function"):
        fx.Particle(10, KEYS[0], lookahead=True)
    with pytest.raises(ValueError, match="lookahead returns a Normal"):
        fx.loglik(MODEL, Y, method=fx.Particle(10, KEYS[0], lookahead=optimal))
