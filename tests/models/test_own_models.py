"""Users' own parameters, laws that take inputs, and states on finitely many labels."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import filtrax as fx
from filtrax.distributions import Binomial, Categorical, Normal, Poisson, Uniform
from tests.methods.examples import Dosed, Outbreak, Tied
from tests.models.hmm.oracle import Paths
from tests.support import close, no_compilation

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
U = RNG.normal(size=(200, 2))
TIMES = RNG.uniform(0.5, 2, 200).cumsum()


@slow
def test_a_parametrised_fit_equals_statsmodels_in_its_own_terms():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    truth = Tied([0.6, 0.25], 0.7, [1.0, -2.0])
    y = np.asarray(fx.simulate(truth, jax.random.key(0), 200, inputs=U)[1])
    with warnings.catch_warnings(action="ignore"):
        peer = UnobservedComponents(y, irregular=True, autoregressive=2, exog=U)

    def loss(theta):
        return -peer.loglike(np.r_[theta[2], theta[2], theta[:2], theta[3:]])

    fit = fx.fit(Tied([0.0, 0.0], 1.0, [0.0, 0.0]), y, inputs=U)
    theta = np.r_[fit.model.phi, fit.model.var, fit.model.slopes]
    close(fit.loglik, float(-loss(theta)))
    hessian = optimize.approx_fprime(theta, lambda at: optimize.approx_fprime(at, loss, 1e-5), 1e-5)
    close(
        np.r_[fit.stderr.phi, fit.stderr.var, fit.stderr.slopes] / np.sqrt(np.diag(np.linalg.inv(hessian))),
        1.0,
        5e-3,
    )
    subset = fx.fit(Tied([0.0, 0.0], 1.0, [0.0, 0.0]), y, fixed=["phi[0]"], inputs=U)
    assert subset.model.phi[0] == 0 and subset.model.phi[1] > 0.3


class Trend(fx.Parametrised):
    mean: jax.Array = fx.parameter()
    slope: jax.Array = fx.parameter()
    phi: jax.Array = fx.parameter("correlation")
    var: jax.Array = fx.parameter("positive")

    def build(self):
        regression = {"observation_offset": self.mean, "observation_input": self.slope}
        return fx.LinearGaussian(self.phi, self.var, 1, 0, stationary=True, **regression)


@slow
def test_a_users_real_parameters_may_be_in_any_units():
    flow = fx.datasets.nile().to_numpy()

    def estimates(unit):
        fit = fx.fit(Trend(0.0, 0.0, 0.0, 1.0), unit * flow, inputs=np.arange(1871.0, 1971))
        return fit.loglik + 100 * jnp.log(unit), fit.model.slope / unit, fit.stderr.slope / unit

    for found in (estimates(1e-6), estimates(1e6), estimates(1e12), jax.jit(estimates)(1e6)):
        close(found, estimates(1.0), 1e-4)


class Wrapper(fx.Parametrised):
    share: jax.Array = fx.parameter("unit")
    level: jax.Array = fx.parameter(bounds=(2, None))
    noise: jax.Array = fx.parameter(bounds=(0.5, 0.8))

    def build(self):
        transition = jnp.array([[self.share, 1 - self.share], [1 - self.share, self.share]])
        return fx.HMM(None, transition, fx.emissions.Gaussian(jnp.stack([0, self.level]), self.noise))


@slow
def test_bounds_hold_and_what_is_built_shares_its_programs():
    y = fx.simulate(
        fx.HMM(None, [[0.9, 0.1], [0.1, 0.9]], fx.emissions.Gaussian([0, 4], 1)), jax.random.key(0), 300
    )[1]
    fit = fx.fit(Wrapper(0.5, 3.0, 0.6), y)
    assert 0.7999 < fit.model.noise < 0.8 and fit.to_frame().note["noise"] == "boundary"
    assert abs(fit.model.level - 4) < 4 * fit.stderr.level and "expected duration" in str(fit)
    expected = fx.viterbi(fit.model.build(), y)
    fx.loglik(fit.model, y)
    with no_compilation():
        close(fx.viterbi(fit.model, y), expected)
    assert np.isnan(
        jax.vmap(lambda level: fx.loglik(Wrapper(0.5, level, 0.6), y))(np.array([3.0, 1.0]))
    ).tolist() == [False, True]


class Careless(fx.Parametrised):
    var: jax.Array

    def build(self):
        return fx.LinearGaussian(0.5, self.var - 1, 1, 1, 0, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Wrapper(1.0, 3.0, 0.6), "share is 1, but it must lie strictly between 0 and 1"),
        (lambda: Wrapper(0.5, 2.0, 0.6), "between 2 and inf"),
        (lambda: Tied([0.6, 0.5], 1.0, [0, 0]), "stable autoregression"),
        (lambda: fx.parameter(bounds=(1, 1)), "the lower first"),
        (lambda: fx.parameter("positive", bounds=(1, 2)), "takes the place of a constraint"),
        (lambda: fx.fit(Careless(2.0), [1.0, 2.0], fx.EM()), "no closed-form EM"),
    ],
)
def test_bad_parameters_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@slow
def test_a_fault_in_what_is_built_is_named():
    with pytest.raises(fx.FilterError, match=r"process_cov is -0\.5"):
        fx.loglik(Careless(0.5), [1.0, 2.0])


@slow
def test_a_build_may_close_over_its_parameters():
    class Orbit(fx.Parametrised):
        shrink: jax.Array = fx.parameter()

        def build(self):
            return fx.Deterministic(lambda theta, x: self.shrink * theta * x, [1.0], [2.0], 1.0)

    close(fx.loglik(Orbit(0.5), [2.0, 1.5]), float(stats.norm.logpdf([0, 0.5]).sum()))


@slow
@pytest.mark.parametrize(
    "method", [None, fx.Extended(), fx.Particle(20_000, jax.random.key(0))], ids=lambda m: type(m).__name__
)
def test_laws_that_take_inputs_and_times_equal_kalmans_filter(method):
    model = Dosed(0.5, 0.4)
    given = {"inputs": 3 * U[:, 0], "times": TIMES}
    y = np.array(fx.simulate(model, jax.random.key(0), 15, **given)[1])
    y[4] = np.nan
    for verb in (
        lambda m, **k: fx.smooth(m, y, **k).smoothed,
        lambda m, **k: fx.impute(m, y, **k),
        lambda m, **k: fx.forecast(m, y, 3, **k).observation,
    ):
        ours = verb(model, method=method, **given)
        exact = verb(model.linear(), **given)
        close(
            (ours.mean, ours.var), (exact.mean, exact.var), 0.05 if isinstance(method, fx.Particle) else 1e-7
        )


@slow
def test_a_short_series_stays_on_its_grid_beside_a_long_one():
    class Walk(Dosed):
        def transition_law(self, x, t, dt):
            return Normal(x, dt)

    ys = [U[:2, 0], U[:40, 1]]
    given = {"inputs": [np.zeros(40)] * 2, "times": [TIMES] * 2}
    found = fx.fit(Walk(1.0, 1.0), ys, max_steps=0, tolerance=0, method=fx.Grid(256), **given).loglik
    close(
        found, float(sum(fx.loglik(fx.ContinuousLinear(0, 1, 1, 1, 0, 1), y, times=TIMES) for y in ys)), 1e-6
    )


@slow
def test_a_covariate_that_a_parametrised_model_holds_is_warned_of():
    class Holding(fx.Parametrised):
        rain: jax.Array

        def build(self):
            return fx.LinearGaussian(0.5, 1, 1, 1, 0, 1, inputs=self.rain, observation_input=1)

    with pytest.warns(UserWarning, match="rain seems to be a covariate"):
        fx.fit(Holding(jnp.ones(20)), U[:20, 0], max_steps=0, tolerance=0)


class Exposed(Dosed):
    def observation_law(self, x, t, dt):
        return Poisson(dt * jnp.exp(x))


def test_an_observation_cannot_depend_on_the_time_to_the_next():
    with pytest.raises(ValueError, match="observation_law depends on dt"):
        fx.loglik(Exposed(0.5, 0.4), [1.0, 2.0], inputs=[0.0, 0.0], times=[0, 1])


@slow
def test_a_default_serves_a_law_that_is_given_no_times_and_a_dict_reaches_it_whole():
    class Stepped(fx.StateSpace):
        def initial_law(self):
            return Normal(0.0, 1.0)

        def transition_law(self, x, t, dt=0.5):
            return Normal(x, dt)

        def observation_law(self, x, u):
            return Normal(x + jnp.array([0.0, 10.0])[u["day"]], u["var"])

    given = {"day": np.array([1, 0, 1]), "var": np.ones(3)}
    for times, var in ((None, 0.5), ([0, 2, 4], 2)):
        found = fx.loglik(Stepped(), [11.0, 2.0, 9.0], inputs=given, times=times, method=fx.Extended())
        close(found, fx.loglik(fx.LinearGaussian(1, var, 1, 1, 0, 1), [1.0, 2.0, -1.0]))


class Held(fx.StateSpace):
    rain: jax.Array
    season: jax.Array

    def initial_law(self):
        return Normal(0.0, 1.0)

    def transition_law(self, x, t):
        return Normal(x / 2 + self.season[t % 4], 1.0)

    def observation_law(self, x, t):
        return Normal(x + (2 * self.rain)[t], 1.0)


@slow
def test_a_covariate_held_as_a_field_is_warned_of():
    model = Held(jnp.ones(6), jnp.zeros(4))
    options = {"method": fx.Extended(), "max_steps": 0, "tolerance": 0}
    with pytest.warns(UserWarning, match="rain seems to be a covariate.*trainable=False") as caught:
        fx.fit(model, U[:6, 0], **options)
    with pytest.warns(UserWarning, match="rain is indexed by time and has 6 rows, but 8") as more:
        fx.forecast(model, U[:6, 0], 2, method=fx.Extended())
    assert len(caught) == len(more) == 1 and caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        fx.fit(model, U[:6, 0], fixed=["rain"], **options)


@slow
def test_finitely_many_labels_equal_enumeration():
    model = Outbreak(1.5, 0.6)
    labels = np.arange(13)
    ys = [np.array([2.0, np.nan, 5, 3]), np.array([0.0, 1, 4])]
    inputs = [U[:4, 0], U[:3, 1]]
    total = 0
    for y, u in zip(ys, inputs, strict=True):
        chances = -np.expm1(-1.5 * np.exp(u / 4)[:, None] * (labels + 1) / 12)
        transitions = stats.binom.pmf(labels, 12, chances[..., None])
        paths = Paths(
            stats.binom.pmf(labels, 12, 0.3), transitions, stats.binom.logpmf(y[:, None], labels, 0.6)
        )
        close(
            fx.smooth(model, y, inputs=u).smoothed.probs,
            np.array([paths.probs(t, len(y)) for t in range(len(y))]),
        )
        close(fx.viterbi(model, y, inputs=u), paths.paths[paths.joint.argmax()])
        total += paths.loglik
    close(fx.fit(model, ys, inputs=inputs, max_steps=0, tolerance=0).loglik, float(total))


@slow
def test_a_state_that_leaves_its_labels_fails_with_the_remedy():
    class Births(fx.StateSpace):
        def initial_law(self):
            return Categorical(jnp.ones(5) / 5)

        def transition_law(self, x, t):
            return Poisson(x + 1.0)

        def observation_law(self, x, t):
            return Binomial(x, 0.5)

    with pytest.raises(fx.FilterError, match=r"left the labels.*Particle"):
        fx.loglik(Births(), [1.0, 2.0])


class Foreign:
    """A law with NumPyro's methods and nothing else."""

    def __init__(self, loc):
        self.loc = loc

    def sample(self, key, sample_shape=()):
        return self.loc + jax.random.normal(key, sample_shape)

    def log_prob(self, value):
        return jax.scipy.stats.norm.logpdf(value, self.loc)


class Borrowed(fx.StateSpace):
    slope: jax.Array = fx.parameter()

    def initial_law(self):
        return Foreign(0.0)

    def transition_law(self, x, t):
        return Foreign(self.slope * x)

    def observation_law(self, x, t):
        return Foreign(x)


@slow
def test_any_object_with_sample_and_log_prob_is_a_law():
    y = U[:20, 0]
    exact = fx.loglik(fx.LinearGaussian(0.5, 1, 1, 1, 0, 1), y)
    close(fx.loglik(Borrowed(0.5), y), exact, 1e-7)
    close(fx.loglik(Borrowed(0.5), y, method=fx.Particle(20_000, jax.random.key(0))), exact, 3e-3)


@slow
def test_a_gradient_across_uniform_edges_is_right_or_raises():
    class Boxed(Borrowed):
        def transition_law(self, x, t):
            return Uniform(x - self.slope, x + self.slope)

    def loglik(width, method):
        return fx.loglik(Boxed(width), [0.5, 3.0], method=method)

    particles = fx.Particle(200_000, jax.random.key(0))
    difference = (loglik(1.05, particles) - loglik(0.95, particles)) / 0.1
    close(jax.grad(loglik)(1.0, particles), difference, 0.02)
    with pytest.raises(NotImplementedError, match="moving edges"):
        jax.grad(loglik)(1.0, fx.Grid(50))
