"""The loss and its gradient: the one large program of a fit by gradient, and of its standard errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.arrays import namespace
from filtrax.core.compiling import Packed, jit
from filtrax.core.model import Model
from filtrax.core.routes import Route
from filtrax.fitting.bijector import Bijector
from filtrax.fitting.problem import Problem


class Evaluation(NamedTuple):
    loss: Float[Array, ""]
    gradient: Float[Array, " coordinates"]
    bounded: Bool[Array, " coordinates"]
    """The coordinates that reach an edge of their set at infinity."""
    detour: Bool[Array, ""]
    """Whether this point needs the general route, so that the rest means nothing."""


class Objective:
    """The negative log-likelihood, less any log prior, in coordinates that are zero at `anchor`."""

    def __init__(self, problem: Problem, anchor: Model, route: Route = Route.BOTH) -> None:
        self.given = Packed.of((problem, anchor))
        self.route = route

    def __call__(self, point: Float[Array, " coordinates"], draw: Any = None) -> Evaluation:
        """A random likelihood takes other random numbers for each `draw`."""
        return _evaluate(self.given, point, self.route, draw)

    def loss(self, point: Float[Array, " coordinates"]) -> Float[Array, ""]:
        """NumPy's for NumPy's, from the program that is compiled already."""
        if namespace(point) is not np:
            return loss_at(self.given, point)[0]
        found = self(point)
        return np.asarray((_evaluate(self.given, point, Route.GENERAL, None) if found.detour else found).loss)  # type: ignore[return-value]

    def afresh(self, points: Float[Array, "points coordinates"], draws: Int[Array, " points"]) -> Evaluation:
        """A random likelihood at each point. NumPy's for NumPy's."""
        if namespace(points) is not np:
            return jax.lax.map(lambda pair: self(*pair), (points, draws))
        return jax.tree.map(lambda *parts: np.stack(parts), *map(self, points, draws.astype(np.int32)))

    def gradients(self, points: Float[Array, "points coordinates"]) -> Float[Array, "points coordinates"]:
        """NumPy's for NumPy's."""
        if namespace(points) is not np:
            return jax.lax.map(lambda point: self(point).gradient, points)
        queued = [self(point) for point in points]
        settled = (
            _evaluate(self.given, point, Route.GENERAL, None) if found.detour else found
            for point, found in zip(points, queued, strict=True)
        )
        return np.stack([found.gradient for found in settled])  # type: ignore[return-value]

    def second_order(self, point: Float[Array, " coordinates"]) -> tuple[Array, Array]:
        """The gradient and the Hessian, by a program of their own."""
        *found, detour = _second_order(self.given, point, self.route)
        if self.route.may_detour and detour:
            *found, _ = _second_order(self.given, point, Route.GENERAL)
        return found[0], found[1]


def loss_at(
    given: Packed, point: Float[Array, " coordinates"], route: Route = Route.BOTH, draw: Any = None
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The loss, and whether it needs the general route."""
    problem, anchor = given.unpacked()
    model = Bijector(anchor, problem).model(point)
    loglik, detour = problem.on(route).loglik(model, draw)
    return -loglik if problem.priors is None else -loglik - problem.log_prior(model), detour


@jit
def _evaluate(given: Packed, point: Array, route: Route, draw: Any) -> Evaluation:
    problem, anchor = given.unpacked()
    (loss, detour), gradient = jax.value_and_grad(loss_at, 1, has_aux=True)(given, point, route, draw)
    return Evaluation(loss, gradient, Bijector(anchor, problem).bounded, detour)


@jit
def _second_order(given: Packed, point: Array, route: Route) -> tuple[Array, Array, Bool[Array, ""]]:
    problem, anchor = given.unpacked()
    gradient_at = jax.grad(lambda point: loss_at(given, point, route), has_aux=True)
    gradient, along, detour = jax.linearize(gradient_at, point, has_aux=True)
    # A column at a time keeps the memory that of one gradient.
    hessian = jax.lax.map(along, jnp.diag(Bijector(anchor, problem).active.astype(point.dtype)))
    return gradient, hessian, detour
