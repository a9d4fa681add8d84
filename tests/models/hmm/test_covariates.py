"""Regressors, driven transitions, known labels and vector emissions, against every path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import filtrax as fx
from filtrax import emissions
from filtrax.distributions import Gamma
from tests.models.hmm.oracle import Paths, random_chain
from tests.models.linear.oracle import random_cov
from tests.support import close, never_falls

pytestmark = pytest.mark.slow
STATES = 2


def marginal_normal(y, mean, cov):
    seen = ~np.isnan(y)
    return stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).logpdf(y[seen]) if seen.any() else 0


def gaussian(rng):
    e = emissions.Gaussian([-1, 1], [0.7, 1.2], slopes=rng.normal(size=(1, 2)))
    return e, lambda k, y, past, u: stats.norm.logpdf(y, e.mean[k] + e.slopes[0] @ u, e.scale[k])


def autoregressive(rng):
    e = emissions.Autoregressive([-1, 1], [[0.5], [-0.2]], 0.8, slopes=rng.normal(size=(2, 2)))
    return e, lambda k, y, past, u: stats.norm.logpdf(
        y, e.intercept[k] + e.coefficients[k, 0] * past[0] + e.slopes[k] @ u, 0.8
    )


def multivariate(rng):
    e = emissions.MultivariateGaussian(
        [[-1, 0], [1, 1]], [random_cov(rng, 2)], slopes=rng.normal(size=(2, 2, 2))
    )
    return e, lambda k, y, past, u: marginal_normal(
        y, np.array(e.mean[k] + e.slopes[k] @ u), np.array(e.cov[0])
    )


def vector_autoregressive(rng):
    lags = rng.uniform(-0.3, 0.3, (2, 2, 2, 2))
    covs = np.array([random_cov(rng, 2) for _ in range(2)])
    e = emissions.VectorAutoregressive([[-1, 0], [1, 1]], lags, covs, slopes=rng.normal(size=(1, 2, 2)))

    def density(k, y, past, u):
        mean = np.array(e.intercept[k] + lags[k, 0] @ past[0] + lags[k, 1] @ past[1] + e.slopes[0] @ u)
        return np.nan if np.isnan(mean).any() else marginal_normal(y, mean, covs[k])

    return e, density


def counts(rng):
    e = emissions.Poisson([[1, 4], [6, 2]], slopes=0.3 * rng.normal(size=(2, 2, 2)))
    return e, lambda k, y, past, u: np.nansum(stats.poisson.logpmf(y, e.rate[k] * np.exp(e.slopes[k] @ u)))


def independent(rng):
    first, density = gaussian(rng)
    e = emissions.Independent([first, emissions.Poisson([1, 5])])
    return e, lambda k, y, past, u: np.nansum(
        [density(k, y[0], past, u), stats.poisson.logpmf(y[1], 1 + 4 * k)]
    )


KINDS = [gaussian, autoregressive, multivariate, vector_autoregressive, counts, independent]


def series(model, seed, length, **given):
    y = np.array(fx.simulate(model, jax.random.key(seed), length, **given)[1], float)
    y[3] = np.nan
    y.reshape(length, -1)[6, -1] = np.nan
    return y


def densities(density, y, u):
    padded = np.concatenate([np.full_like(y[:2], np.nan), y])
    return np.array(
        [[density(k, y[t], padded[t : t + 2][::-1], u[t]) for k in range(STATES)] for t in range(len(y))]
    )


@pytest.mark.parametrize("kind", KINDS)
def test_driven_chains_with_labels_equal_enumeration(kind):
    rng = np.random.default_rng(0)
    emission, density = kind(rng)
    base = random_chain(rng, STATES)[1]
    slopes = rng.normal(size=(2, 2, 1))
    model = fx.HMM(None, base, emission, transition_slopes=slopes)
    ys, inputs, total = [], [], 0
    for length in (10, 8):
        u = rng.normal(size=(length, 2))
        z = rng.normal(size=length)
        y = series(model, length, length, inputs={"emission": u, "transition": z})
        y[-1] = np.nan
        labels = np.full(length, np.nan)
        labels[[2, -1]] = 1, 0
        given = {"emission": u, "transition": z, "labels": labels}
        transitions = special.softmax(np.log(base) + slopes[..., 0] * z[:, None, None], -1)
        logs = np.nan_to_num(densities(density, y, u))
        logs[2, 0] = logs[-1, 1] = -np.inf
        first = np.linalg.matrix_power(transitions[0], 2**12)[0]
        paths = Paths(first, transitions, logs)
        result = fx.smooth(model, y, inputs=given)
        close(result.loglik, float(paths.loglik))
        close(result.smoothed.probs, np.array([paths.probs(t, length) for t in range(length)]))
        close(fx.viterbi(model, y, inputs=given), paths.paths[paths.joint.argmax()])
        ys.append(y)
        inputs.append(given)
        total += paths.loglik
    close(fx.fit(model, ys, inputs=inputs, max_steps=0, tolerance=0).loglik, float(total))


@pytest.mark.parametrize(
    "kind",
    [pytest.param(one, marks=[] if one in (gaussian, counts) else pytest.mark.exhaustive) for one in KINDS],
)
def test_em_reaches_the_gradients_maximum_whatever_the_inputs_units(kind):
    rng = np.random.default_rng(1)
    model = fx.HMM([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], kind(rng)[0])
    inputs = [rng.normal(size=(length, 2)) for length in (250, 150)]
    ys = [series(model, i, len(u), inputs=u) for i, u in enumerate(inputs)]
    held = ["initial", *["emission.slopes"] * (kind is counts)]
    best = fx.fit(model, ys, None, held, inputs=inputs)
    for statistics in ["smoother", *["filter"] * (kind in (vector_autoregressive, independent))]:
        found = fx.fit(model, ys, fx.EM(statistics), held, inputs=inputs)
        assert never_falls(found.trace)
        close(found.loglik, best.loglik, 1e-8)
    options = {counts: {"emission": "poisson"}, independent: {"emission": ["gaussian", "poisson"]}}.get(
        kind, {}
    )
    options |= {"lags": model.emission.lags} if model.emission.lags else {}
    fits = [
        fx.fit(fx.HMM.from_data(ys, inputs=given, **options), ys, inputs=given)
        for given in (inputs, [u * [1e6, 1e-3] + [2e8, 0] for u in inputs])
    ]
    close(fits[1].loglik, fits[0].loglik, 1e-8)
    assert fits[0].loglik > best.loglik - 2


def test_em_says_what_it_cannot_fit():
    y = np.arange(20) % 3
    u = np.cos(np.arange(20))
    for given, options, message in (
        ({"transition": u}, {}, "depend on inputs"),
        (u, {"emission": "poisson"}, "Poisson regression"),
    ):
        with pytest.raises(ValueError, match=message):
            fx.fit(fx.HMM.from_data(y, inputs=given, **options), y, fx.EM(), inputs=given)


def test_a_rate_that_underflows_at_zero_inputs_is_named():
    year = np.arange(2019, 2024, 1 / 52)
    y = np.random.default_rng(0).poisson(
        np.where(np.arange(len(year)) // 20 % 2, 5, 15) * np.exp((year - 2021) / 2)
    )
    with pytest.warns(fx.FitWarning, match="subtract their means"):
        fx.fit(fx.HMM.from_data(y, 2, "poisson", inputs=year), y, inputs=year)


def test_patients_with_their_own_visits_share_one_chain():
    rng = np.random.default_rng(2)
    generator = np.array([[-0.4, 0.4], [0.1, -0.1]])
    emission, density = gaussian(rng)
    model = fx.ContinuousTimeHMM([0.7, 0.3], generator, emission)
    times = [rng.exponential(size=length).cumsum() for length in (8, 10)]
    inputs = [rng.normal(size=(len(t), 2)) for t in times]
    ys = [series(model, 0, len(t), times=t, inputs=u) for t, u in zip(times, inputs, strict=True)]
    total = sum(
        Paths([0.7, 0.3], linalg.expm(generator * np.diff(t)[:, None, None]), densities(density, y, u)).loglik
        for y, t, u in zip(ys, times, inputs, strict=True)
    )
    close(fx.fit(model, ys, times=times, inputs=inputs, max_steps=0, tolerance=0).loglik, float(total))


def test_a_vector_autoregression_forecasts_as_it_simulates():
    rng = np.random.default_rng(3)
    model = fx.HMM(None, [[0.7, 0.3], [0.4, 0.6]], vector_autoregressive(rng)[0])
    u = rng.normal(size=(9, 2))
    y = np.array(fx.simulate(model, jax.random.key(0), 9, inputs=u)[1])
    ahead = fx.forecast(model, y[:6], 3, inputs=u).observation
    # Two ways to one law: merging histories, and enumerating the paths through a gap at the end.
    gap = fx.impute(model, np.concatenate([y[:6], np.full((3, 2), np.nan)]), inputs=u)
    close((ahead.mean, ahead.cov), (gap.mean[6:], gap.cov[6:]))
    close(ahead[0].log_prob(y[6]), fx.filter(model, y, inputs=u).step_loglik[6])
    long = rng.normal(size=(3000, 2))
    scores = fx.residuals(model, fx.simulate(model, jax.random.key(1), 3000, inputs=long)[1], inputs=long)
    assert stats.kstest(np.ravel(scores[2:]), "norm").pvalue > 1e-3


@pytest.mark.parametrize("kind", [autoregressive, vector_autoregressive])
def test_a_gap_in_an_autoregression_has_the_law_of_the_likelihood(kind):
    rng = np.random.default_rng(4)
    model = fx.HMM(None, [[0.7, 0.3], [0.4, 0.6]], kind(rng)[0])
    u = rng.normal(size=(10, 2))
    y = np.array(fx.simulate(model, jax.random.key(0), 10, inputs=u)[1])
    place = (4, 1)[: y.ndim]
    grid = np.linspace(-15, 15, 601)
    filled = np.repeat(y[None], len(grid), 0)
    filled[(slice(None), *place)] = grid
    weights = special.softmax(jax.vmap(lambda y: fx.loglik(model, y, inputs=u))(filled))
    y[place] = np.nan
    law = fx.impute(model, y, inputs=u)
    close((law.mean[place], law.var[place]), (weights @ grid, weights @ grid**2 - (weights @ grid) ** 2))
    with pytest.raises(ValueError, match=r"gap at y\[4\].*only 13"):
        fx.impute(
            model, np.concatenate([y[:4], np.full((20, *y.shape[1:]), np.nan)]), inputs=np.zeros((24, 2))
        )


class Waits(emissions.Emission):
    """Two exponential waits, either of which may be missing."""

    rate: jax.Array = fx.parameter("positive")

    def log_prob(self, y, present):
        return jnp.where(present, jnp.log(self.rate) - self.rate * y, 0).sum(-1)

    def sample(self, key, state):
        return jax.random.exponential(key, (2,)) / self.rate[state]


class Wait(emissions.Emission):
    rate: jax.Array = fx.parameter("positive")

    def law(self):
        return Gamma(1.0, self.rate)


class Both(Wait):
    def law(self):
        return fx.distributions.Independent(super().law())


def test_custom_emissions_take_partly_missing_rows():
    rate = np.array([[1.0, 3.0], [0.2, 0.5]])
    chain = [0.4, 0.6], np.array([[0.9, 0.1], [0.2, 0.8]])
    y = series(fx.HMM(*chain, Waits(rate)), 0, 8)
    expected = float(Paths(*chain, np.nansum(stats.expon.logpdf(y[:, None], scale=1 / rate), -1)).loglik)
    models = (
        fx.HMM(*chain, Waits(rate)),
        fx.HMM(*chain, emissions.Independent([Wait(column) for column in rate.T])),
    )
    (whole, first), (apart, second) = (jax.value_and_grad(fx.loglik)(model, y) for model in models)
    close((whole, apart, fx.loglik(fx.HMM(*chain, Both(rate)), y)), (expected, expected, expected))
    close(first.emission.rate, np.stack([part.rate for part in second.emission.parts], 1))


def test_guesses_share_parameters_and_follow_labels():
    truth = fx.HMM(None, [[0.95, 0.05], [0.05, 0.95]], emissions.Gaussian(100.0, [3.0, 1.0]))
    states, y = map(np.asarray, fx.simulate(truth, jax.random.key(0), 600))
    given = {"labels": np.where(np.arange(600) % 10 == 0, states, np.nan)}
    fit = fx.fit(fx.HMM.from_data(y, shared=["mean"], inputs=given), y, inputs=given)
    assert fit.model.emission.mean.shape == () and "expected duration" in str(fit)
    assert (np.abs(fit.model.emission.scale - truth.emission.scale) < 3 * fit.stderr.emission.scale).all()
    close(fx.fit(fit.model, y, fx.EM(), inputs=given).loglik, fit.loglik)
    vectors = np.c_[y, np.roll(y, 1)]
    assert fx.HMM.from_data(vectors, 3, lags=1, shared=["cov", "coefficients"]).emission.cov.shape == (
        1,
        2,
        2,
    )
    with pytest.raises(ValueError, match="can share mean, scale"):
        fx.HMM.from_data(y, shared=["variance"])
