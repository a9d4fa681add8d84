"""The public face of the rational calculus."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from filtrax.core.arrays import as_float, is_concrete, log, to_numpy, via_host
from filtrax.core.compiling import jit
from filtrax.core.constraints import require
from filtrax.core.derivatives import with_no_derivative
from filtrax.core.distribution import Distribution
from filtrax.core.parameters import BY_NAME, Parametric, parameter, replace, require_count, require_shape
from filtrax.core.platforms import by_platform
from filtrax.core.scan import map_blocks
from filtrax.core.series import ENABLE_FLOAT64
from filtrax.distributions.rational import calculus, construction, reduction, rounding, tails
from filtrax.distributions.rational.calculus import Realisation
from filtrax.distributions.rational.moments import Moments
from filtrax.distributions.student_t import StudentT

_NO_DERIVATIVE = "this part of the rational calculus has no derivative"
# On an accelerator. Each holds a matrix for every node of a quadrature.
_LAWS_AT_ONCE = 16
_MOST_DEGREES = 41
# The distribution function's error is absolute, so a tail that is smaller or more scales out is lost.
_LEAST_TAIL = 1e-12
_FURTHEST = 1e16


class RationalDensity(Distribution, Parametric):
    """A density that is a ratio of polynomials, such as Cauchy's: the noises and laws of a `Rational` model.

    Build one with `cauchy`, `student_t`, `mixture` or `from_polynomials`. Sums and products of them are
    rational too. Each is held as a stable complex realisation `(a, b, c)`, and needs float64:

        density(x) = Re(c @ inv(1j * u - a) @ b) / (pi * scale),    u = (x - loc) / scale

    A product, or a ratio given outright, need not have mass one. `density` and `mass` describe the
    function itself; everything probabilistic describes it divided by its mass. A moment that does
    not exist is NaN, as is a value lost in rounding. A fit moves `loc` and `scale`.

    Args:
        a: `(n, n)`, with eigenvalues whose real parts are negative.
        b: `(n,)`.
        c: `(n,)`.
        loc: A shift. A vector of them, or of scales, makes a batch of laws.
        scale: A positive factor.
        codegree: The denominator's degree less the numerator's. By default it is worked out; giving it skips
            the checks that the triple is a density.
        df: Set by `student_t`, so that that law's own formulas are used.

    Example:
        The scales of Cauchy variables add, and the upper quartile lies one scale out.

        >>> cauchy = fx.RationalDensity.cauchy
        >>> with jax.enable_x64(True):
        ...     print(cauchy(0.0, 1.0).convolve(cauchy(0.0, 2.0)).cdf(3.0).round(3))
        0.75

    References:
        Hanzon and Ober (1997), *A State-Space Calculus for Rational Probability Density Functions and
        Applications to Non-Gaussian Filtering*.
    """

    a: Complex[Array, "*batch n n"]
    b: Complex[Array, "*batch n"]
    c: Complex[Array, "*batch n"]
    codegree: Float[Array, "*batch"]
    """The denominator's degree less the numerator's."""
    loc: Float[Array, "*batch"] = parameter()
    scale: Float[Array, "*batch"] = parameter("positive")
    df: int | None = eqx.field(static=True, default=None)
    """Set if this is known to be Student's t, whose own formulas are then used."""
    _mean_and_std: Float[Array, "*batch 2"] | None = eqx.field(default=None, repr=False)
    """Those of `u`, from a filter: it knows them better than `(a, b, c)` does."""

    def __init__(
        self,
        a: Any,
        b: Any,
        c: Any,
        loc: Any = 0.0,
        scale: Any = 1.0,
        *,
        codegree: Any = None,
        df: int | None = None,
        _mean_and_std: Any = None,
    ) -> None:
        """Giving `codegree` skips the checks that the triple is a density."""
        require_float64()
        if codegree is None:
            codegree = construction.checked_codegree(*(np.asarray(part, complex) for part in (a, b, c)))
        loc = as_float(loc, "loc")
        scale = as_float(scale, "scale")
        batch = jnp.broadcast_shapes(loc.shape, scale.shape)
        self.loc, self.scale, self.codegree = (
            _spread(part, float, batch, 0) for part in (loc, scale, codegree)
        )
        self.a, self.b, self.c = (
            _spread(part, complex, batch, rank) for part, rank in ((a, 2), (b, 1), (c, 1))
        )
        self.df = df
        self._mean_and_std = None if _mean_and_std is None else _spread(_mean_and_std, float, batch, 1)

    @classmethod
    def cauchy(cls, loc: Any = 0.0, scale: Any = 1.0) -> Self:
        """Cauchy's law.

        Args:
            loc: The median.
            scale: Half the distance between the quartiles.
        """
        return cls.student_t(1, loc, scale)

    @classmethod
    def student_t(cls, df: int, loc: Any = 0.0, scale: Any = 1.0) -> Self:
        """The law of `loc + scale * t`, where `t` is Student's.

        Args:
            df: The degrees of freedom: an odd number up to 41, since the even ones are not rational.
            loc: The median.
            scale: A positive factor.
        """
        df = require_degrees(df)
        return cls(*construction.student_t(df), loc, scale, codegree=df + 1, df=df)

    @classmethod
    def from_polynomials(cls, numerator: Any, denominator: Any) -> Self:
        """The ratio of two polynomials. A real pole or a negative value is an error.

        Args:
            numerator: Real coefficients, highest power first. They cannot be traced by JAX.
            denominator: The same, of a degree at least two higher.
        """
        top, bottom = (
            np.atleast_1d(to_numpy(part, "each polynomial")).astype(float)
            for part in (numerator, denominator)
        )
        triple, loc, scale, codegree = construction.from_polynomials(top, bottom)
        return cls(*triple, loc, scale, codegree=codegree)

    @classmethod
    def mixture(cls, weights: Any, components: Sequence["RationalDensity"]) -> Self:
        """A finite mixture.

        Args:
            weights: The probability of each component.
            components: A list of `RationalDensity`s. Each is scaled to mass one first.
        """
        shares = as_float(weights, "weights")
        require_shape("weights", shares, (len(components),), why=": one for each component")
        if is_concrete(shares):
            BY_NAME["probabilities"].check("weights", np.asarray(shares))
            components = [one for one, share in zip(components, shares, strict=True) if share > 0]
            shares = shares[shares > 0]

        def combine(*parts: Realisation) -> Realisation:
            weighted = [
                part._replace(b=part.b * share / calculus.mass(part))
                for part, share in zip(parts, shares, strict=True)
            ]
            return functools.reduce(calculus.total, weighted)

        return cls.of(_each(combine, *components))

    @classmethod
    def of(cls, f: Realisation, df: int | None = None) -> Self:
        return cls(f.a, f.b, f.c, f.loc, f.scale, codegree=f.codegree, df=df)

    @property
    def realisation(self) -> Realisation:
        return Realisation(self.a, self.b, self.c, self.loc, self.scale, jax.lax.stop_gradient(self.codegree))

    @property
    def order(self) -> int:
        """The size `n` of the realisation."""
        return self.b.shape[-1]

    @property
    def mass(self) -> Float[Array, "*batch"]:
        """The integral of `density`."""
        return (self.c * self.b).sum(-1).real

    @property
    def mean(self) -> Float[Array, "*batch"]:
        """The mean, or NaN if there is none."""
        return self.loc + self.moment(1, self.loc)

    @property
    def var(self) -> Float[Array, "*batch"]:
        """The variance, or NaN if there is none."""
        return self.moment(2, self.mean) if self._mean_and_std is None else _variance(self)

    def moment(self, order: int, about: ArrayLike = 0.0) -> Float[Array, "..."]:
        """`E[(x - about) ** order]`, which exists for orders up to `codegree - 2`."""
        return _moment(self, require_count("order", order, 0), as_float(about, "about"))

    def markov_parameters(self, count: int) -> Complex[Array, "*batch count"]:
        """`c @ A ** k @ b` for `k < count`, with `A = scale * a + 1j * loc`."""
        count = require_count("count", count)
        return _each(
            lambda f: calculus.markov_parameters(calculus.reframed(f, 0 * f.loc, f.scale**0), count), self
        )

    def characteristic(self, t: ArrayLike) -> Complex[Array, "..."]:
        """The characteristic function, `E[exp(1j * t * x)]`."""

        def at(f: Realisation, t: Array) -> Array:
            exponential = jax.scipy.linalg.expm(f.a * f.scale * jnp.abs(t), max_squarings=64)
            value = f.c @ exponential @ f.b * jnp.exp(1j * f.loc * jnp.abs(t)) / calculus.mass(f)
            return jnp.where(t < 0, value.conj(), value)

        return _each(at, self, as_float(t, "t"))

    def density(self, x: ArrayLike) -> Float[Array, "..."]:
        """The function at `x`, not divided by its mass. It is zero where `log_prob` is lost in rounding."""
        logs = self.log_prob(x := as_float(x, "x"))
        return self.mass * jnp.exp(jnp.where(jnp.isnan(logs) & ~jnp.isnan(x), -jnp.inf, logs))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        if self.df:
            return self._student().log_prob(x)
        return log(jnp.maximum(_value(self, as_float(x, "x")) / self.mass, 0))

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        return super().cdf(x) if self.df else 0.5 + _at_points(tails.centred_cdf, self, as_float(x, "x"))

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        if self.df:
            return self._student().log_tails(x)
        centred = _at_points(tails.centred_cdf, self, x := as_float(x, "x"))
        least = jnp.where(jnp.abs(x - self.loc) > _FURTHEST * self.scale, 0.5, _LEAST_TAIL)
        below, above = (
            jnp.where((tail < least) & jnp.isfinite(x), jnp.nan, log(tail))
            for tail in (0.5 + centred, 0.5 - centred)
        )
        return below, above

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        size = shape + self.loc.shape
        if self.df is None:
            return _at_points(tails.quantile, self, jax.random.uniform(key, size, float, 1e-16))
        if self.df == 1:
            return self.loc + self.scale * jax.random.cauchy(key, size, float)
        normals = jax.random.normal(key, (self.df + 1, *size), float)
        return self.loc + self.scale * normals[0] / jnp.sqrt((normals[1:] ** 2).mean(0))

    def translate(self, shift: ArrayLike) -> Self:
        """The law of `x + shift`."""
        moved = self.realisation._replace(loc=self.loc + as_float(shift, "shift"))
        return self._with_same_shape(moved)

    def rescale(self, factor: ArrayLike) -> Self:
        """The law of `factor * x`, for a factor of either sign."""
        if is_concrete(factor := as_float(factor, "factor")):
            require(np.asarray(factor) != 0, "factor", np.asarray(factor), "a point has no density")
        return self._with_same_shape(_each(calculus.affine, self, factor), jnp.sign(factor))

    def product(self, other: "RationalDensity") -> Self:
        """The product with `other`, as in Bayes' rule. Its `mass` is the evidence, or NaN if lost."""
        return self.of(_each(rounding.product, self, other))

    def convolve(self, other: "RationalDensity") -> Self:
        """The law of the sum of this variable and an independent one with the law `other`."""
        return self.of(_each(calculus.convolution, self, other))

    def normalise(self) -> Self:
        """The same shape, with mass one."""
        return self._with_same_shape(_each(calculus.normalised, self))

    def reduce(self, order: int) -> tuple[Self, Float[Array, "*batch"]]:
        """A nearby density of lower order, by balanced truncation. It has no derivative.

        Unless the error is mere rounding, the tails become Cauchy's, and the moments cease to exist.

        Args:
            order: The size of its realisation.

        Returns:
            The density, and its error: `density` moves by at most twice that share of its peak.
        """
        f, error = _reduce(with_no_derivative(self, None, _NO_DERIVATIVE), require_count("order", order))
        codegree = jnp.where(error <= 10 * reduction.NEGLIGIBLE, f.codegree, 2)
        return self.of(f._replace(codegree=codegree)), error

    def columns(self) -> dict[str, Float[Array, "..."]]:
        quartiles = self.quantile([0.25, 0.5, 0.75])
        median = via_host(lambda xp, found: found[1], quartiles)
        half_iqr = via_host(lambda xp, found: (found[2] - found[0]) / 2, quartiles)
        return super().columns() | {"median": median, "half_iqr": half_iqr}

    def is_trainable(self, name: str) -> bool:
        return name in ("loc", "scale") and self.loc.ndim == 0

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        return self.scale

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        if self.df == 1:
            inner = self.loc + self.scale * jnp.tan(math.pi * (q - 0.5))
            return jnp.where(q == 0, -jnp.inf, jnp.where(q == 1, jnp.inf, inner))
        return self._student()._quantile(q) if self.df else _at_points(tails.quantile, self, q)

    @jit
    def _quantiles(self, levels: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._quantile(levels.reshape(levels.shape + (1,) * self.loc.ndim))

    def _with_same_shape(self, f: Realisation, sign: ArrayLike = 1.0) -> Self:
        """`f`, in which `u` has the law of `sign` times this one's."""
        law = self.of(f, self.df)
        if self._mean_and_std is None:
            return law
        mean, std = jnp.moveaxis(self._mean_and_std, -1, 0)
        return replace(law, _mean_and_std=jnp.stack(jnp.broadcast_arrays(sign * mean, std, law.loc)[:2], -1))

    def _student(self) -> StudentT:
        return StudentT(jnp.full_like(self.loc, self.df), self.loc, self.scale)  # type: ignore[arg-type]


def with_moments(f: Realisation, moments: Moments) -> RationalDensity:
    """One law, whose mean and variance are known apart from its realisation."""
    known = jnp.stack([moments.mean - f.loc, moments.std]) / f.scale
    known = jnp.where(f.codegree > 2, jnp.where(moments.lost(f.codegree), jnp.nan, known), 0)
    return replace(RationalDensity.of(f), _mean_and_std=known)


def require_degrees(df: Any) -> int:
    if not is_concrete(df) or np.ndim(df) or df not in range(1, _MOST_DEGREES + 1, 2):
        raise ValueError(
            f"df is {df!r}, but it must be an odd whole number up to {_MOST_DEGREES}: "
            "with an even degree the density has a square root in it, and is not rational"
        )
    return int(df)


def require_float64() -> None:
    if jnp.result_type(float) != jnp.float64:
        raise ValueError(
            f"rational densities are differences of nearly equal terms and need float64: {ENABLE_FLOAT64}"
        )


def _spread(part: Any, dtype: type, batch: tuple[int, ...], rank: int) -> Array:
    def spread(xp: Any, array: Array) -> Array:
        return xp.array(xp.broadcast_to(array, batch + array.shape[array.ndim - rank :]), dtype)

    if not isinstance(part, jax.Array):
        part = np.asarray(part) if is_concrete(part) else jnp.asarray(part)
    return via_host(spread, part)


def _each(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply a function of single realisations and numbers over their broadcast batch."""
    if any(not isinstance(one, RationalDensity | jax.Array) for one in arguments):
        raise ValueError("the rational calculus combines a RationalDensity only with another")
    shapes = [one.loc.shape if isinstance(one, RationalDensity) else one.shape for one in arguments]
    batch = jnp.broadcast_shapes(*shapes)
    parts = [one.realisation if isinstance(one, RationalDensity) else one for one in arguments]
    for axis in range(-1, -len(batch) - 1, -1):
        varies = [len(shape) >= -axis and shape[axis] == batch[axis] for shape in shapes]
        function = jax.vmap(function, [0 if flag else None for flag in varies])
    for i, shape in enumerate(shapes):
        kept = tuple(
            size for size, full in zip(shape, batch[len(batch) - len(shape) :], strict=True) if size == full
        )
        parts[i] = jax.tree.map(
            lambda leaf, shape=shape, kept=kept: leaf.reshape(kept + leaf.shape[len(shape) :]), parts[i]
        )
    return function(*parts)


@jit
def _value(law: RationalDensity, x: Array) -> Array:
    return _each(rounding.value, law, x)


@jit
def _moment(law: RationalDensity, order: int, about: Array) -> Array:
    if law._mean_and_std is None or order not in (1, 2):
        return _each(lambda f, about: rounding.moment(f, order, about), law, about)
    offset = law.loc - about + law.scale * law._mean_and_std[..., 0]
    return jnp.where(law.codegree > 2, offset if order == 1 else _variance(law) + offset**2, jnp.nan)


@jit
def _variance(law: Any) -> Array:
    return jnp.where(law.codegree > 2, (law.scale * law._mean_and_std[..., 1]) ** 2, jnp.nan)


@jit
def _reduce(law: RationalDensity, order: int) -> tuple[Realisation, Array]:
    return _each(lambda f: reduction.reduced(f, order), law)


@jit
def _at_points(function: Callable[[Realisation, Array], Array], law: RationalDensity, points: Array) -> Array:
    """A law is factorised once, for all of its points. A CPU takes one at a time, an accelerator a few."""
    law, points = with_no_derivative((law, points), None, _NO_DERIVATIVE)
    shape = jnp.broadcast_shapes(points.shape, law.loc.shape)
    batch = shape[len(shape) - law.loc.ndim :]
    laws = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape[len(batch) :]).reshape(
            -1, *leaf.shape[len(batch) :]
        ),
        law.realisation,
    )
    columns = jnp.broadcast_to(points, shape).reshape(-1, math.prod(batch)).T.astype(float)
    of_law = jax.jit(lambda pair: function(*pair))  # traced once, for both platforms
    values = by_platform(
        (laws, columns),
        cpu=lambda pairs: jax.lax.map(of_law, pairs),
        default=lambda pairs: map_blocks(of_law, pairs, _LAWS_AT_ONCE),
    )
    return values.T.reshape(shape)
