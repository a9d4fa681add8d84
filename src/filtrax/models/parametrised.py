"""Any model, in a user's own parameters."""

import abc
import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from filtrax.core.arrays import cast, float_type
from filtrax.core.compiling import jit
from filtrax.core.model import Model
from filtrax.core.parameters import admissible
from filtrax.core.precision import full_precision
from filtrax.core.recursion import Recursion
from filtrax.core.runner import Runner
from filtrax.models.covariate_fields import warn_if_estimated

_LEAST_COVARIATE_ROWS = 16


class Parametrised(Model):
    """The base class for any model written in parameters of your own, as when some are tied together.

    Subclass it with your parameters as fields, declared by `fx.parameter`, and a method `build` that makes a
    model of them. It then has every verb and method of what it builds, inputs and times included, and `fit`
    gives estimates and standard errors for your fields. It is fitted by gradient.

    Example:
        >>> class Tied(fx.Parametrised):
        ...     phi: jax.Array = fx.parameter("correlation")
        ...     var: jax.Array = fx.parameter("positive")
        ...
        ...     def build(self):
        ...         return fx.LinearGaussian(self.phi, self.var, 1, self.var, stationary=True)
        >>> fx.forecast(Tied(0.5, 3.0), [7.0], 1).state.mean.round(3)
        Array([2.], dtype=float32)
    """

    @abc.abstractmethod
    def build(self) -> Model:
        """The model that these parameters stand for. It is traced, so use `jax.numpy` on the fields."""

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self._built_model.observation_shape

    @property
    def support(self) -> str:
        return self._built_model.support

    def rejects(self, y: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return self._built_model.rejects(y)

    def recursion(self) -> Recursion:
        return self._built_model.recursion()

    def runner(self) -> Runner:
        return self._built_model.runner()

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        return self._built_model.sample(key, steps)

    @property
    def _built_model(self) -> Model:
        # Compiled, since JAX would otherwise compile each operation in `build` apart.
        model = cast(self, float_type(self))
        built = _built_unless_closed(model)
        return _built(model) if built is None else built

    def _review_fields(self, length: int, free: Sequence[str] = ()) -> None:
        for field in dataclasses.fields(self):
            rows = getattr(getattr(self, field.name), "shape", ())[:1]
            if rows and rows[0] >= max(length - 1, _LEAST_COVARIATE_ROWS):
                warn_if_estimated(self, field.name, free)


@full_precision()
def _built(model: Parametrised) -> Model:
    """NaN, and so invalid too, if the parameters are outside their sets."""
    built = model.build()
    if not isinstance(built, Model):
        raise ValueError(
            f"{type(model).__name__}.build returns a {type(built).__name__}, not a filtrax model"
        )
    sound = admissible(model)
    return jax.tree.map(
        lambda leaf: jnp.where(sound, leaf, jnp.nan) if eqx.is_inexact_array(leaf) else leaf,
        cast(built._built_model, float_type(model)),
    )


@jit
def _built_unless_closed(model: Parametrised) -> Model | None:
    """`None` for a model that holds a function, which may close over what is traced here."""
    built = _built(model)
    parts = [*vars(built).values(), *jax.tree.leaves(built)]
    return None if any(callable(part) and not isinstance(part, eqx.Module) for part in parts) else built
