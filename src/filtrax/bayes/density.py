"""The log posterior in unconstrained coordinates, for any sampler."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from filtrax.bayes.chart import Chart
from filtrax.core.arrays import as_float, is_concrete, on_device, take
from filtrax.core.binding import as_panel
from filtrax.core.compiling import Packed, is_eager, jit
from filtrax.core.dating import reviewed_labels
from filtrax.core.inference import Plan, likelihood
from filtrax.core.inputs import Inputs
from filtrax.core.model import Method, Model, for_series
from filtrax.core.parameters import check_values, leaves, require_shape
from filtrax.core.scan import Series
from filtrax.core.series import in_common_precision
from filtrax.core.status import Fault, Status
from filtrax.fitting.held import free_masks
from filtrax.fitting.priors import Priors, require_priors
from filtrax.fitting.problem import FreeEntries, Problem
from filtrax.frames.labels import labelled


class Target(eqx.Module):
    """The posterior as a density in a chart's coordinates."""

    chart: Chart
    problem: Problem

    @classmethod
    def of(
        cls, model: Model, y: Any, priors: Any, fixed: Any, inputs: Any, times: Any, method: Method | None
    ) -> Self:
        if not is_concrete((model, fixed)):
            raise ValueError(
                "model is traced, but its values settle the coordinates; make it outside any transform"
            )
        first, panel, given = as_panel(model, y, inputs, times)
        labels = reviewed_labels(model, y, inputs, times)
        with jax.ensure_compile_time_eval():
            model, panel = in_common_precision(model, panel)
            check_values(model)
            masks = free_masks(model, fixed, with_priors=require_priors(priors))
            prior = Priors.of(priors, model, masks)
            model = prior.supporting(model)
            chart = Chart.of(model, masks, prior)
        if not chart.size:
            raise ValueError("every parameter is held, so there is no posterior; hold fewer with fixed=")
        free = [leaves(model)[part.leaf].name for part in chart.parts]
        (first if isinstance(first, type(model)) else model)._review_fields(panel.shape[1], free)
        if is_eager(prior):
            prior.require_finite(model)
        no_floor = on_device(panel.dtype.type(0))
        problem = Problem.of(model, panel, FreeEntries.of(masks), method, no_floor, given, priors=prior)
        labelled(model, labels)
        # A padded loop would have only one of its two derivatives.
        return cls(chart, dataclasses.replace(problem, panel=Series(panel)))

    def log_density(self, position: Float[Array, " coordinates"], draw: Any = None) -> Float[Array, ""]:
        model, log_volume = self.chart.at(position)
        logliks, status = self.logliks(model, draw)
        log_prior = self.problem.log_prior(model) + log_volume
        ruled_out = (status.code == Fault.INVALID_PARAMETERS).any() | (log_prior == -jnp.inf)
        return jnp.where(ruled_out, -jnp.inf, logliks.sum() + log_prior).astype(position.dtype)

    def logliks(self, model: Model, draw: Any) -> tuple[Float[Array, "*series"], Status]:
        problem = self.problem

        def one(y: Array, inputs: Inputs | None, index: Any) -> tuple[Array, Status]:
            method = problem.method
            if method is not None and draw is not None:
                method = method._redrawn(draw)
            # Each series has its own random numbers, or the product of their estimates would be biased.
            if method is not None and len(problem.y) > 1:
                method = method._redrawn(index)
            return likelihood(Plan.of(for_series(model, inputs), method), Series(y))[1:]

        if len(problem.y) == 1:
            return one(*take((problem.y, problem.inputs), 0), 0)
        return jax.vmap(one)(problem.y, problem.inputs, jnp.arange(len(problem.y)))


def log_density(
    model: Model,
    y: Any,
    priors: Mapping[str, Any],
    *,
    fixed: Any = None,
    inputs: Any = None,
    times: Any = None,
    method: Method | None = None,
) -> tuple[Float[Array, " coordinates"], Callable[..., Float[Array, ""]], Callable[[Array], Any]]:
    """The log posterior of a model's parameters in unconstrained coordinates, for a sampler of your choice.

    Args:
        model: Gives the structure, the starting point and the values of what is held.
        y: One series, or a list of series that share the parameters.
        priors: As for `posterior`.
        fixed: What to hold, as for `fit`.
        inputs: Covariates, as for `fit`.
        times: The observations' times, as for `fit`.
        method: The filter that computes the likelihood.

    Returns:
        `(position, function, to_model)`. `position` is a vector with an entry for each degree of freedom,
            and stands for `model`. `function(position)` is the log-likelihood, the log prior and the log
            Jacobian together: `-inf` where there is no such model, and NaN where the filter fails. Under a
            random method, `function(position, draw)` takes other random numbers for each whole number
            `draw`. `to_model(position)` is the model there. Both jit, vmap and differentiate.

    Example:
        >>> level = fx.LinearGaussian.local_level(1.0, 1.0)
        >>> priors = {"process_cov": fx.distributions.LogNormal(0.0, 1.0)}
        >>> position, function, to_model = fx.log_density(level, [0.0, 0.0], priors, fixed="observation_cov")
        >>> print(f"{function(position):.3f}, {to_model(position + 1).process_cov:.3f}")
        -2.387, 2.718

    References:
        Särkkä and Svensson (2023), *Bayesian Filtering and Smoothing*, second edition, chapter 16.
    """
    target = Target.of(model, y, priors, fixed, inputs, times, method)
    origin = on_device(target.chart.origin)
    given = Packed.of(target)

    def checked(position: Any) -> Array:
        position = as_float(position, "position")
        require_shape("position", position, origin.shape, why="; use jax.vmap for many")
        return position.astype(origin.dtype)

    def function(position: Any, draw: Any = None) -> Float[Array, ""]:
        return density_at(given, checked(position), None if draw is None else jnp.asarray(draw))

    def to_model(position: Any) -> Any:
        return model_at(target.chart, checked(position))

    return origin, function, to_model


@jit
def density_at(given: Packed, position: Any, draw: Int[Array, ""] | None) -> Float[Array, ""]:
    return given.unpacked().log_density(position, draw)


@jit
def density_and_gradient_at(given: Packed, position: Any) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda point: density_at(given, point, None))(position)


@jit
def model_at(chart: Chart, position: Array) -> Any:
    return chart.at(position)[0]


@jit
def status_at(given: Packed, position: Any, draw: Int[Array, ""] | None) -> Status:
    target = given.unpacked()
    return target.logliks(target.chart.at(position)[0], draw)[1]
