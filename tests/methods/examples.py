"""Models written as a user would write them."""

import jax
import jax.numpy as jnp

import filtrax as fx
from filtrax.distributions import Binomial, Custom, Independent, MultivariateNormal, Normal, Poisson


class Counts(fx.StateSpace):
    persistence: jax.Array = fx.parameter("correlation")
    noise: jax.Array = fx.parameter("positive")

    def initial_law(self):
        return Normal(0, 1)

    def transition_law(self, x, t):
        return Normal(self.persistence * x + 0.3 * jnp.cos(t / 3.0).astype(x.dtype), self.noise**2)

    def observation_law(self, x, t):
        return Poisson(3 * jnp.exp(x / 2))


def at_the_mean(model, x, y, t):
    """Pitt and Shephard's lookahead."""
    return model.observation_law(model.transition_law(x, t - 1).mean, t).log_prob(y)


class Pendulum(fx.StateSpace):
    gravity: jax.Array = fx.parameter()
    noise: jax.Array = fx.parameter("positive")

    def initial_law(self):
        return MultivariateNormal(jnp.array([0.5, 0.0]), 0.02 * jnp.eye(2))

    def transition_law(self, x, t):
        speed = 0.9 * x[1] - 0.3 * self.gravity * jnp.sin(x[0])
        return MultivariateNormal(jnp.stack([x[0] + 0.3 * speed, speed]), 0.005 * jnp.eye(2))

    def observation_law(self, x, t):
        return Normal(jnp.sin(x[0]), self.noise**2)


class Boxed(fx.StateSpace):
    """An autoregression by its own samplers, seen through uniform noise."""

    slope: jax.Array

    def initial_law(self):
        return Normal(0, 1)

    def transition_law(self, x, t):
        return Custom(lambda key: self.slope * x + jax.random.normal(key), Normal(self.slope * x, 1).log_prob)

    def observation_law(self, x, t):
        return Custom(
            lambda key: x + jax.random.uniform(key, minval=-1),
            lambda y: jnp.where(jnp.abs(y - x) <= 1, -jnp.log(2), -jnp.inf),
        )


class Growth(fx.StateSpace):
    """Gordon, Salmond and Smith's model."""

    reach: jax.Array

    def initial_law(self):
        return Normal(0.0, 5.0)

    def transition_law(self, x, t):
        return Normal(x / 2 + self.reach * x / (1 + x**2) + 8 * jnp.cos(1.2 * (t + 1)), 10.0)

    def observation_law(self, x, t):
        return Normal(x**2 / 20, 1.0)


class Tied(fx.Parametrised):
    """An autoregression of order two, in as much noise as drives it, with a regression."""

    phi: jax.Array = fx.parameter("stationary")
    var: jax.Array = fx.parameter("positive")
    slopes: jax.Array = fx.parameter()

    def build(self):
        transition = jnp.stack([self.phi, jnp.eye(2, dtype=self.phi.dtype)[0]])
        noise = jnp.stack([self.var, jnp.zeros_like(self.var)])
        return fx.LinearGaussian(
            transition, noise, [1, 0], self.var, observation_input=self.slopes, stationary=True
        )


class Outbreak(fx.StateSpace):
    """How many of twelve people are infected, of whom some are reported. The input raises contact."""

    contact: jax.Array = fx.parameter("positive")
    reporting: jax.Array = fx.parameter("unit")

    def initial_law(self):
        return Binomial(12, 0.3)

    def transition_law(self, x, t, u):
        return Binomial(12, -jnp.expm1(-self.contact * jnp.exp(u / 4) * (x + 1) / 12))

    def observation_law(self, x, t):
        return Binomial(x, self.reporting)


class Dosed(fx.StateSpace):
    """An Ornstein-Uhlenbeck process that is drawn towards its input."""

    pull: jax.Array = fx.parameter("positive")
    noise: jax.Array = fx.parameter("positive")

    def initial_law(self, u):
        return Normal(u, 1.0)

    def transition_law(self, x, t, u, dt):
        kept = jnp.exp(-self.pull * dt)
        return Normal(u + kept * (x - u), 1 - kept**2)

    def observation_law(self, x, t):
        return Normal(x, self.noise**2)

    def linear(self):
        return fx.ContinuousLinear(
            -self.pull, 2 * self.pull, 1, self.noise**2, drift_input=self.pull, stationary=True
        )


class Simulated(fx.StateSpace):
    """An autoregression in noise, of whose start and moves only samplers are known."""

    start: jax.Array = fx.parameter()
    slope: jax.Array = fx.parameter("correlation")
    noise: jax.Array = fx.parameter("positive")
    smooth = False

    def initial_law(self):
        return Custom(lambda key: self.start + jax.random.normal(key), None, self.smooth)

    def transition_law(self, x, t):
        return Custom(lambda key: self.slope * x + jax.random.normal(key), None, self.smooth)

    def observation_law(self, x, t):
        return Normal(x, self.noise**2)

    def linear(self):
        return fx.LinearGaussian(self.slope, 1, 1, self.noise**2, self.start, 1)


class Lorenz96(fx.StateSpace):
    """One Runge-Kutta step of 0.05 between observations, each of every variable in unit noise."""

    forcing: jax.Array = fx.parameter()
    start: jax.Array = fx.parameter(trainable=False)

    def initial_law(self):
        return Independent(Normal(self.start, 1.0))

    def transition_law(self, x, t):
        return Custom(lambda key: self.advanced(x), reparameterised=True)

    def observation_law(self, x, t):
        return Independent(Normal(x, 1.0))

    def advanced(self, x):
        def slope(x):
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + self.forcing

        a = slope(x)
        b = slope(x + 0.025 * a)
        c = slope(x + 0.025 * b)
        return x + 0.05 / 6 * (a + 2 * b + 2 * c + slope(x + 0.05 * c))
