import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from filtrax.emissions import Autoregressive, Categorical, Gaussian, MultivariateGaussian, Poisson, StudentT
from tests.models.hmm.oracle import Paths
from tests.support import all_finite, close, never_falls

TWO = np.array([[0.9, 0.1], [0.2, 0.8]])
MEANS = np.array([[-1.0, 0], [1.5, 1]])
COVS = np.array([[[1, 0.5], [0.5, 1]], [[2, -0.3], [-0.3, 0.5]]])
SYMBOLS = np.array([[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]])


def marginal_densities(y, covs):
    seen = ~np.isnan(y)
    laws = (
        stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)])
        for mean, cov in zip(MEANS, covs, strict=True)
    )
    return [law.logpdf(y[seen]) for law in laws] if seen.any() else [0, 0]


# Each emission, its log densities by SciPy, and the entries to hold in a fit.
KINDS = {
    "full": (
        MultivariateGaussian(MEANS, COVS),
        lambda y: marginal_densities(y, COVS),
        ["emission.mean[0, 1]", "emission.cov[1, 0, 1]"],
    ),
    "shared diagonal": (
        MultivariateGaussian(MEANS, [[1, 0.5]]),
        lambda y: marginal_densities(y, [np.diag([1, 0.5])] * 2),
        [],
    ),
    "categorical": (
        Categorical(SYMBOLS),
        lambda y: np.log(SYMBOLS[:, int(y)]) if y == y else [0, 0],
        ["emission.probs[0, 1]"],
    ),
    "poisson": (Poisson([2, 7]), lambda y: stats.poisson.logpmf(y, [2, 7]), []),
    "t, shared scale": (
        StudentT([3, 4], [-1, 2], 0.7),
        lambda y: stats.t.logpdf(y, [3, 4], [-1, 2], 0.7),
        [],
    ),
    "shared mean": (Gaussian(1, [0.3, 2]), lambda y: stats.norm.logpdf(y, 1, [0.3, 2]), []),
    "shared order 3": (Autoregressive([-1, 1], [[0.4, -0.2, 0.1]], [0.5, 1]), None, []),
}


def gappy(kind, length):
    model = fx.HMM([0.4, 0.6], TWO, KINDS[kind][0])
    y = np.array(fx.simulate(model, jax.random.key(3), 1100)[1], float)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    y[2] = y[-2:] = np.nan
    return model, y[:length]


@pytest.mark.parametrize("kind", [kind for kind in KINDS if KINDS[kind][1]])
def test_likelihood_equals_enumeration(kind):
    model, y = gappy(kind, 12)
    close(fx.loglik(model, y), Paths([0.4, 0.6], TWO, np.array([KINDS[kind][1](row) for row in y])).loglik)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_both_e_steps_agree_and_em_ends_where_the_gradient_vanishes(kind):
    model, y = gappy(kind, 1100)
    fixed = [*KINDS[kind][2], "initial"]
    by_smoother, by_filter = (fx.fit(model, y, fx.EM(route), fixed) for route in ("smoother", "filter"))
    steps = min(len(by_smoother.trace), len(by_filter.trace))
    close(np.asarray(by_filter.trace)[:steps], np.asarray(by_smoother.trace)[:steps], 1e-12)
    assert never_falls(by_smoother.trace) and by_smoother.converged
    if by_smoother.steps == by_filter.steps:
        close(by_filter.model, by_smoother.model)
    close(fx.fit(model, y, fixed=fixed).loglik - by_smoother.loglik, 0.0, 1e-6)


def test_guesses_are_sorted_and_scale_with_the_data():
    for kind, name, field in (
        ("full", None, "mean"),
        ("t, shared scale", "student_t", "loc"),
        ("poisson", "poisson", "rate"),
    ):
        _, y = gappy(kind, 1100)
        values = np.asarray(getattr(fx.HMM.from_data(y, 2, name).emission, field))
        close(values, np.asarray(getattr(KINDS[kind][0], field)), 0.6)
        if kind != "poisson":
            close(1e6 * getattr(fx.HMM.from_data(1e-6 * y, 2, name).emission, field), values)
    probs = fx.HMM.from_data(gappy("categorical", 1100)[1], 2, "categorical").emission.probs
    assert probs.shape == (2, 3) and probs[0, 0] > probs[1, 0]


@pytest.mark.parametrize(
    ("start", "collapsing"),
    [
        (MultivariateGaussian([[0, 0], [3, 3], [1e6, 1e6]], [np.eye(2)] * 3), r"emission.cov\[0, 0, 0\]"),
        (StudentT([5.0] * 3, [0, 3, 1e100], [1.0] * 3), r"emission.scale\[0\]"),
    ],
    ids=["multivariate", "t"],
)
def test_collapse_is_floored_and_an_unvisited_state_is_left_alone(start, collapsing):
    shape = (20, *start.observation_shape)
    y = np.r_[np.zeros(shape), np.random.default_rng(0).normal(3, 1, shape)]
    model = fx.HMM(np.ones(3) / 3, np.ones((3, 3)) / 3, start)
    with pytest.warns(fx.FitWarning, match=collapsing + ".*variance floor"):
        fit = fx.fit(model, y, fx.EM(), max_steps=30, tolerance=0)
    assert all_finite((fit.model, fit.loglik)) and never_falls(fit.trace, 1e-6)
    close(
        jax.tree.map(lambda leaf: leaf[2], fit.model.emission), jax.tree.map(lambda leaf: leaf[2], start), 0
    )


def test_a_poisson_rate_may_reach_zero():
    y = np.r_[np.zeros(30), np.random.default_rng(0).poisson(20, 30)]
    fit = fx.fit(fx.HMM.from_data(y, 2, "poisson"), y, fx.EM())
    close(fit.model.emission.rate, [0, y[30:].mean()], 1e-6)


@pytest.mark.parametrize(
    ("emission", "y", "message"),
    [
        (Categorical(SYMBOLS), [0, 1, 3], r"y\[2\] is 3, but it must be a symbol from 0 to 2"),
        (Categorical(SYMBOLS), [0, 0.5, 1], r"y\[1\] is 0.5"),
        (Poisson([1, 2]), [4, -1, 2], r"y\[1\] is -1, but it must be a whole number"),
    ],
)
def test_data_outside_the_support_is_named(emission, y, message):
    model = fx.HMM(None, TWO, emission)
    with pytest.raises(ValueError, match=message):
        fx.loglik(model, y)
    assert np.isnan(jax.jit(fx.loglik)(model, jnp.array(y, float)))


def test_an_impossible_symbol_has_no_likelihood():
    model = fx.HMM(None, TWO, Categorical([[0.5, 0.5, 0], [0.1, 0.9, 0]]))
    assert fx.loglik(model, [0, 2, 1]) == -np.inf
    close(fx.forecast(model, [np.nan], 1).observation.probs, [[1.1 / 3, 1.9 / 3, 0]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Categorical([[0.5, 0.5], [0.5, 0.6]]), r"probs\[1\] sums to 1.1"),
        (lambda: Categorical([0.5, 0.5]), r"probs has shape \(2,\)"),
        (lambda: Poisson([1, -2]), r"rate\[1\] is -2"),
        (lambda: StudentT(0, [0, 1], 1), "df is 0"),
        (lambda: MultivariateGaussian(MEANS, np.ones((2, 2, 2))), "positive definite"),
        (lambda: MultivariateGaussian(MEANS, np.ones((2, 3))), r"cov has shape \(2, 3\)"),
        (lambda: fx.HMM.from_data([1, -3], 2, "poisson"), r"y\[1\] is -3"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


class LogNormal(fx.emissions.Emission):
    centre: jax.Array
    spread: jax.Array = fx.parameter("scale")

    def log_prob(self, y):
        return jax.scipy.stats.norm.logpdf(jnp.log(y), self.centre, self.spread) - jnp.log(y)

    def sample(self, key, state):
        return jnp.exp(self.centre[state] + self.spread[state] * jax.random.normal(key))


@pytest.mark.slow
def test_a_users_emission_fits_by_gradient():
    own = fx.HMM(None, TWO, LogNormal(jnp.array([0.0, 2.0]), [0.5, 0.7]))
    y = np.array(fx.simulate(own, jax.random.key(0), 200)[1])
    y[5] = np.nan
    known = fx.fit(fx.HMM(None, TWO, Gaussian([0, 2], [0.5, 0.7])), np.log(y))
    close(fx.fit(own, y).model, known.model, 1e-4)
    with pytest.raises(ValueError, match="LogNormal has no M-step"):
        fx.fit(own, y, fx.EM())
