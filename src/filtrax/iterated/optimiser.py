"""IF2 as an optimiser for `fit`."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core.markov import has_laws
from filtrax.core.model import Method, Model
from filtrax.core.parameters import require_count, unwrapped
from filtrax.core.shell import require_key
from filtrax.fitting import response_surface
from filtrax.fitting.averaging import FIRST_FRESH_DRAW, pooled
from filtrax.fitting.bijector import locate, origin_of
from filtrax.fitting.optimiser import Found, Stop, WithoutGradient
from filtrax.fitting.problem import Problem
from filtrax.fitting.response_surface import Point, Sampler
from filtrax.host.progress import Progress
from filtrax.host.workers import stop_if_abandoned
from filtrax.iterated.swarm import Swarm, iterate
from filtrax.methods.particle import Particle

_PARTICLES_PER_OBSERVATION = 10
_FEWEST_PARTICLES = 2000
_MOST_PARTICLES = 20_000
# An arbitrary seed: key(0) may well have simulated the data.
_SEED = 0x1F2
# A real parameter's unit is the longest step that need not cost more log-likelihood than this.
_AFFORDABLE = 10.0
_STRETCH = 3.0
_MOST_STRETCHES = 20
# The likelihood's estimates are skewed, so a dozen of them too often understate their own error.
_FRESH_KEYS = 32


class IteratedFiltering(WithoutGradient):
    """Iterated filtering (IF2): maximum likelihood for a model that can only be simulated.

    Pass it as `using=`. It needs samplers of the start and the transition, the observation's density, and no
    gradient. Each iteration is a particle filter in which every particle's parameters take a random walk, so
    that resampling selects the likelier ones. The walk's steps shrink from one iteration to the next.

    The fit then checks the estimate. It fits a quadratic to the log-likelihood nearby, and follows that
    uphill until no more can be gained; `tolerance=0` leaves this out. Standard errors are from such a
    quadratic too. It does not run under `jit` or `vmap`.

    Args:
        count: The number of particles. By default it is that of the fit's `method=Particle(...)` if there is
            one; otherwise ten for each observed time, but between 2,000 and 20,000.
        key: A random key; by default the method's, or a fixed one. The same key gives the same fit.
        iterations: How many times to filter the data.
        perturbation: The standard deviation of a parameter's walk over all the data, in the first iteration.
            It is on the log or logit scale if the parameter has limits. A real parameter's unit is found by
            trial.
        cooling: The last iteration's perturbation, as a share of the first's.

    Example:
        >>> class Thinning(fx.StateSpace):
        ...     survival: jax.Array = fx.parameter("unit")
        ...
        ...     def initial_law(self):
        ...         return fx.distributions.Normal(100.0, 0.0)
        ...
        ...     def transition_law(self, x, t):
        ...         return fx.distributions.Custom(lambda key: self.survival * x + jax.random.normal(key))
        ...
        ...     def observation_law(self, x, t):
        ...         return fx.distributions.Normal(x, 4.0)
        >>> fit = fx.fit(Thinning(0.5), [100, 81, 63, 52, 40], using=fx.IteratedFiltering(500))
        >>> print(fit.converged, f"{fit.model.survival:.2f}")
        True 0.80

    References:
        Ionides, Nguyen, Atchadé, Stoev and King (2015), Inference for dynamic and latent variable models via
        iterated, perturbed Bayes maps, *Proceedings of the National Academy of Sciences* 112, 719-724.
    """

    count: int | None = eqx.field(default=None, converter=unwrapped)
    key: PRNGKeyArray | None = None
    iterations: int = eqx.field(static=True, default=50, converter=unwrapped)
    perturbation: float = eqx.field(static=True, default=0.5, converter=unwrapped)
    cooling: float = eqx.field(static=True, default=0.05, converter=unwrapped)

    def __check_init__(self) -> None:
        if self.count is not None:
            require_count("count", self.count, 2)
        if self.key is not None:
            require_key(self.key)
        require_count("iterations", self.iterations)
        for name, most, rule in (
            ("perturbation", 1e300, "positive"),
            ("cooling", 1, "above 0 and at most 1"),
        ):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value <= most:
                raise ValueError(f"{name} is {value!r}, but it must be one number, {rule}")

    @property
    def name(self) -> str:
        return "iterated filtering"

    def check(self, model: Model) -> None:
        if not has_laws(model._built_model):
            raise ValueError(
                f"IteratedFiltering needs a model that Particle can filter, such as a StateSpace, and this "
                f"{type(model).__name__} is not one; leave using out"
            )

    def _method_for(self, method: Method | None, y: Float[Array, "series time ..."]) -> Particle:
        if isinstance(method, Particle):
            return method
        if method is not None:
            raise ValueError(
                f"IteratedFiltering filters by particles, but method is {type(method).__name__}; leave it "
                "out, or give Particle(count, key)"
            )
        times = (~np.isnan(np.asarray(y))).reshape(math.prod(y.shape[:2]), -1).any(1).sum()
        usual = int(np.clip(_PARTICLES_PER_OBSERVATION * times, _FEWEST_PARTICLES, _MOST_PARTICLES))
        return Particle(self.count or usual, jax.random.key(_SEED) if self.key is None else self.key)

    def _search(
        self, problem: Problem, start: Model, checks: bool, max_steps: int, show: bool | None, cores: int
    ) -> Found:
        sample = Sampler(problem, start, cores=cores)
        origin = origin_of(start, problem)
        point = origin.astype(float)
        trace = [sample(point[None])[0]]
        if np.isnan(trace[0]):
            return Found(start, -np.inf, np.nan, [], Stop.BAD_START)
        stop = Stop.MAX_STEPS
        with Progress(self.name, self.iterations, show) as progress:
            if max_steps and sample.active.any():
                point = self._iterated(sample, min(max_steps, self.iterations), trace, progress)
            if checks and max_steps > self.iterations:
                progress.update(self.iterations, "checking the maximum")
                point, levels, stop = response_surface.climbed(sample, point, max_steps - self.iterations)
                trace += levels
        sample.draws = FIRST_FRESH_DRAW
        loglik, error = pooled(sample(np.tile(point, (_FRESH_KEYS, 1))))
        if not np.isfinite(loglik):
            stop = Stop.NOISY if np.isfinite(trace).any() else Stop.BAD_START
        model = locate(start, problem, point.astype(origin.dtype)).model
        return Found(model, np.fmax(loglik, -np.inf), error, trace, stop)

    def _iterated(self, sample: Sampler, iterations: int, trace: list[float], progress: Progress) -> Point:
        """The mean of the last fifth of the iterations. Each one's log-likelihood is added to `trace`."""
        method = sample.problem.method
        assert isinstance(method, Particle)
        count = self.count or method.count
        # The method takes the other half for its own draws.
        key = jax.random.split(method.key if self.key is None else self.key)[1]
        origin = origin_of(sample.anchor, sample.problem)
        swarm = Swarm(np.tile(origin, (count, 1)), np.full(count, 1 / count, origin.dtype))  # type: ignore[arg-type]
        means = [origin.astype(float)]
        fifth = math.ceil(self.iterations / 5)
        units = _units(sample, means[0])
        for i in range(iterations):
            stop_if_abandoned()
            if i in (fifth, 2 * fifth):
                # None grows: a parameter that has little effect here may be ruinous a short way off.
                units = np.minimum(units, _units(sample, means[-1]))
            spread = self.perturbation * self.cooling ** (i / max(self.iterations - 1, 1)) * units
            swarm, loglik, mean = iterate(sample.given, swarm, spread.astype(origin.dtype), key, np.int32(i))
            means.append(np.asarray(mean, float))
            trace.append(float(loglik))
            progress.update(i + 1, f"log-likelihood {trace[-1]:.2f}")
        return np.mean(means[-math.ceil(iterations / 5) :], 0)


def _units(sample: Sampler, point: Point) -> Point:
    """One for a coordinate with limits. For a real one, about as far as it may have to go."""
    units = sample.sizes(point) * sample.active
    if not (real := np.flatnonzero(sample.active & ~sample.bounded)).size:
        return units
    level, noise = sample.level(point, 4)
    least = level - _AFFORDABLE - 3 * noise
    for i in real if np.isfinite(least) else ():
        along = np.outer([1, -1], np.arange(len(point)) == i)
        length = units[i]
        grows = (sample(point + length * along) > least).any()
        for _ in range(_MOST_STRETCHES):
            other = length * _STRETCH if grows else length / _STRETCH
            if (sample(point + other * along) > least).any() != grows:
                units[i] = min(length, other)
                break
            length = other
    return units
