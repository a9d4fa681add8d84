"""Models written as a user would write them."""

import jax
import jax.numpy as jnp

import filtrax as fx
from filtrax.distributions import Custom, MultivariateNormal, Normal, Poisson


class Counts(fx.StateSpace):
    persistence: jax.Array = fx.parameter("correlation")
    noise: jax.Array = fx.parameter("positive")

    def initial_law(self):
        return Normal(0, 1)

    def transition_law(self, x, t):
        return Normal(self.persistence * x + 0.3 * jnp.cos(t / 3.0).astype(x.dtype), self.noise**2)

    def observation_law(self, x, t):
        return Poisson(3 * jnp.exp(x / 2))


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
