"""IF2 against maxima that are known exactly."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import filtrax as fx
from filtrax.core.compiling import Packed
from filtrax.distributions import Binomial, Custom, Normal
from filtrax.fitting.quadratic import Quadratic
from filtrax.iterated.swarm import Swarm, iterate
from tests.conformance.hazards import hazards
from tests.methods.examples import Dosed, Simulated
from tests.support import close, no_compilation

pytestmark = pytest.mark.optimised

KEYS = jax.random.split(jax.random.key(0), 8)
Y = [0.4, -0.9, np.nan, 1.7]


def exhaustive(test):
    return pytest.mark.slow(pytest.mark.exhaustive(test))


class Exactly(fx.Parametrised):
    inner: fx.StateSpace

    def build(self):
        return self.inner.linear()


def reaches(fit, attained, top):
    """The estimate loses no more than the stated error, and the stated likelihood is as good as that says."""
    error = float(fit.loglik_error)
    assert fit.converged and 0 < error < 0.3
    assert 0 <= top - attained < max(2 * error, 0.05)
    assert abs(float(fit.loglik) - attained) < 4 * error


@pytest.mark.slow
def test_a_linear_model_with_a_parameter_in_its_start():
    y = np.array(fx.simulate(Simulated(2.0, 0.8, 0.7), KEYS[1], 60)[1])
    y[[5, 20, 21]] = np.nan
    start = Simulated(0.0, 0.0, 3.0)
    best = fx.fit(Exactly(start), y)
    fit = fx.fit(start, y, using=fx.IteratedFiltering(1000, KEYS[0]))
    reaches(fit, fx.loglik(fit.model.linear(), y), best.loglik)
    close(np.divide(jax.tree.leaves(fit.stderr), jax.tree.leaves(best.stderr)), np.ones(3), 0.1)
    assert "iterated filtering: converged" in str(fit.summary(tests=False))
    assert len(fit.trace) == fit.steps + 1 and fit.parameters == 3
    # The iterations come near by themselves, before the quadratic's steps.
    with no_compilation():
        alone = fx.fit(start, y, using=fx.IteratedFiltering(1000, KEYS[2]), tolerance=0)
        serial = fx.fit(start, y, using=fx.IteratedFiltering(1000, KEYS[2]), tolerance=0, cores=1)
    assert serial.loglik == alone.loglik
    assert alone.steps == 50 and not alone.converged
    assert best.loglik - fx.loglik(alone.model.linear(), y) < 0.5


PEOPLE = 30
CASES = [1, 2, 5, 8, 11, 9, 7, 3, 3, 1]


class Epidemic(fx.StateSpace):
    """The state is how many are susceptible, and how many infectious."""

    contact: jax.Array = fx.parameter("positive")
    recovery: jax.Array = fx.parameter("unit")
    reporting: jax.Array = fx.parameter("unit")

    def initial_law(self):
        return Custom(lambda key: jnp.array([PEOPLE - 2, 2]))

    def transition_law(self, x, t):
        def day(key):
            chances = jnp.stack([-jnp.expm1(-self.contact * x[1] / PEOPLE), self.recovery])
            infected, recovered = Binomial(x, chances).sample(key)
            return x + jnp.stack([-infected, infected - recovered])

        return Custom(day)

    def observation_law(self, x, t):
        return Binomial(x[1], self.reporting)


def enumerated(contact, recovery, reporting=0.7):
    counts = np.arange(PEOPLE + 1)
    probs = np.zeros((PEOPLE + 1, PEOPLE + 1))
    probs[PEOPLE - 2, 2] = 1
    escape = np.exp(-contact * counts / PEOPLE)
    spared = stats.binom.pmf(counts, counts[:, None, None], escape[:, None])
    still_ill = stats.binom.pmf(counts, counts[:, None], 1 - recovery)
    before, after, ill = np.indices((PEOPLE + 1,) * 3)
    for cases in CASES:
        seen = probs * stats.binom.pmf(cases, counts, reporting)
        moved = np.einsum("si,sit,ij->stj", seen, spared, still_ill)
        probs = np.zeros_like(probs)
        np.add.at(probs, (after, np.clip(ill + before - after, 0, PEOPLE)), moved)
    return np.log(seen.sum())


@pytest.mark.slow
def test_an_epidemic_small_enough_to_enumerate():
    """At the start the data is all but impossible, and most filters lose every particle."""
    best = optimize.minimize(lambda point: -enumerated(*point), [1.0, 0.3], method="Nelder-Mead")
    using = fx.IteratedFiltering(500, KEYS[0])
    fit = fx.fit(Epidemic(0.2, 0.8, 0.7), CASES, using, fixed="reporting")
    assert fit.trace[0] == -np.inf and fit.model.reporting == 0.7
    reaches(fit, enumerated(float(fit.model.contact), float(fit.model.recovery)), -best.fun)


class Regression(fx.StateSpace):
    """None of its fields says how large it may be."""

    level: jax.Array
    trend: jax.Array
    slope: jax.Array
    noise: jax.Array = fx.parameter("positive")

    def initial_law(self):
        return Custom(lambda key: self.noise * jax.random.normal(key))

    def transition_law(self, x, t):
        return Custom(lambda key: self.slope * x + self.noise * jax.random.normal(key))

    def observation_law(self, x, t, u):
        return Normal(x + self.level + self.trend * u, 1e4)

    def linear(self):
        var = self.noise**2
        options = {"observation_offset": self.level, "observation_input": self.trend}
        return fx.LinearGaussian(self.slope, var, 1, 1e4, 0, var, **options)


@exhaustive
@pytest.mark.parametrize(
    "inputs", [np.arange(1871.0, 1971), 1e5 * np.arange(-50.0, 50)], ids=["ridge", "tiny"]
)
def test_raw_units_and_a_careless_guess(inputs):
    y = fx.datasets.nile().to_numpy()
    best = fx.fit(Exactly(Regression(900.0, 0.0, 0.5, 80.0)), y, inputs=inputs)
    fit = fx.fit(Regression(0.0, 0.0, 0.0, 1.0), y, fx.IteratedFiltering(), inputs=inputs)
    reaches(fit, fx.loglik(Exactly(fit.model), y, inputs=inputs), best.loglik)
    close(np.divide(jax.tree.leaves(fit.stderr), jax.tree.leaves(best.stderr)), np.ones(4), 0.1)


@exhaustive
def test_several_series_with_inputs_and_times_from_several_starts():
    rng = np.random.default_rng(0)
    inputs = [2 * rng.normal(size=size) for size in (40, 15, 25)]
    times = [(0.3 + rng.exponential(size=len(u))).cumsum() for u in inputs]
    y = [
        fx.simulate(Dosed(0.5, 0.7), key, len(u), inputs=u, times=t)[1]
        for key, u, t in zip(KEYS, inputs, times, strict=False)
    ]
    given = {"inputs": inputs, "times": times}
    grid = {"method": fx.Grid(np.linspace(-10, 10, 200)), **given}
    best = fx.fit(Dosed(0.5, 0.7), y, **grid)
    method = fx.Particle(3000, KEYS[4])
    fit = fx.fit(Dosed(3.0, 3.0), y, fx.IteratedFiltering(iterations=20), starts=2, method=method, **given)
    reaches(fit, fx.fit(fit.model, y, max_steps=0, tolerance=0, **grid).loglik, best.loglik)
    assert "2 of 2 starts" in str(fit)


class Idle(Simulated):
    unused: jax.Array = fx.parameter("positive")


@exhaustive
def test_what_has_no_standard_error_says_why(float32):
    """The data is a smooth curve, so the best noise is none."""
    y = 2 * np.sin(np.arange(30) / 4)

    class Floored(Idle):
        def observation_law(self, x, t):
            return Normal(x, 0.5 + self.noise**2)

    fit = fx.fit(Floored(0.0, 0.5, 1.0, 1.0), y, fx.IteratedFiltering(), fixed="start")
    notes = fit.to_pandas()["note"]
    assert fit.converged and fit.model.noise < 0.2 and fit.loglik.dtype == np.float32
    assert (notes["start"], notes["slope"], notes["unused"]) == ("held", "", "too noisy")
    assert notes["noise"] in ("boundary", "too noisy")


class Saturating(fx.StateSpace):
    rate: jax.Array = fx.parameter("positive")

    def initial_law(self):
        return Normal(0.0, 1.0)

    def transition_law(self, x, t):
        return Normal(0.0, 1.0)

    def observation_law(self, x, t):
        return Normal(x - 10 * jnp.expm1(-self.rate * t), 1.0)


@exhaustive
def test_a_start_on_a_plateau():
    y = fx.simulate(Saturating(0.1), KEYS[1], 30)[1]
    fit = fx.fit(Saturating(500.0), y, fx.IteratedFiltering(iterations=3))
    reaches(fit, fx.loglik(fit.model, y), fx.fit(Saturating(0.1), y).loglik)


@exhaustive
def test_too_few_particles_do_not_converge():
    y = fx.simulate(Simulated(0.0, 0.8, 0.1), KEYS[1], 200)[1]
    with pytest.warns(fx.FitWarning, match="too noisy.*raise count"):
        fit = fx.fit(Simulated(0.0, 0.5, 0.1), y, fx.IteratedFiltering(20), fixed=["noise"])
    assert not fit.converged and np.isnan(fit.stderr.slope)


@exhaustive
def test_data_that_no_parameters_explain_names_its_step():
    with pytest.raises(fx.FilterError, match=r"step 2.*probability zero"):
        fx.fit(Epidemic(1.0, 0.3, 0.7), [1, 2, 99, 3], fx.IteratedFiltering(100, iterations=3))


@exhaustive
def test_an_iteration_suits_an_accelerator():
    model = Epidemic(1.0, 0.3, 0.7)
    problem = fx.fit(model, CASES, fx.IteratedFiltering(10), max_steps=0, tolerance=0)._problem
    swarm = Swarm(np.zeros((10, 3)), np.full(10, 0.1))
    assert hazards(iterate, Packed.of((problem, model)), swarm, np.ones(3), KEYS[0], np.int32(0)) == []


def test_a_quadratics_errors_are_its_scatter():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(200, 2))
    curvature = np.array([[2.0, 0.5], [0.5, 1.0]])
    truth = points @ [1.0, -2.0] - (points @ curvature * points).sum(1) / 2
    fits = [Quadratic.fitted(points, truth + 0.3 * rng.normal(size=200)) for _ in range(300)]
    along = np.array([[1.0, 1.0]])
    close(np.mean([one.curvature for one in fits], 0), curvature, 0.01)
    close(np.mean([one.slope for one in fits], 0), [1, -2], 0.01)
    scatter = np.std([along @ one.curvature @ along.T for one in fits])
    close(np.mean([one.error_of_curvature(along) for one in fits]) / scatter, 1.0, 0.08)


def test_what_it_cannot_do_is_refused():
    model = Simulated(0.0, 0.5, 1.0)
    using = fx.IteratedFiltering()
    refused = {
        "cooling is 50": lambda: fx.IteratedFiltering(cooling=50),
        "perturbation is": lambda: fx.IteratedFiltering(perturbation={"slope": 0.1}),
        "count is": lambda: fx.IteratedFiltering(KEYS[0]),
        "method is Grid": lambda: fx.fit(model, Y, using, method=fx.Grid()),
        "pass it as using=": lambda: fx.fit(model, Y, method=using),
        "takes no priors": lambda: fx.fit(model, Y, using, priors={"slope": Normal(0, 1)}),
        "Particle can filter": lambda: fx.fit(fx.LinearGaussian.local_level(1, 1), Y, using),
        "under jit": lambda: eqx.filter_jit(fx.fit)(model, np.array(Y), using),
        "fit_each": lambda: fx.fit_each(model, [Y, Y], using),
    }
    for message, call in refused.items():
        with pytest.raises(ValueError, match=message):
            call()
