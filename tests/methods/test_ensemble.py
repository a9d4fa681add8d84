import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from filtrax.distributions import Custom, Independent, Normal, Poisson
from tests.conformance.cases import linear
from tests.methods.examples import Lorenz96, Simulated
from tests.methods.test_simulated import Smooth, Unweighable
from tests.support import close

KEYS = jax.random.split(jax.random.key(0), 40)
MODEL = linear()
Y = np.array([[0.4, -1.0], [np.nan, 0.3], [np.nan, np.nan], [1.7, 0.9], [2.1, np.nan], [0.2, -0.6]])


def rmse(result, states):
    return np.sqrt(((np.asarray(result.filtered.mean) - states) ** 2).mean(1))[100:].mean()


def on_the_attractor(size):
    model = Lorenz96(8.0, np.full(size, 8.0))
    return Lorenz96(8.0, fx.simulate(model, KEYS[0], 1000)[0][-1])


def test_an_update_is_kalmans_on_the_members_own_moments():
    """With correlated noise and partly missing rows."""
    result = fx.filter(MODEL, Y, method=fx.Ensemble(5, KEYS[0], inflation=1.1))
    before, after = np.asarray(result.predicted.points), np.asarray(result.filtered.points)
    for t in (0, 1, 3, 4):
        seen = ~np.isnan(Y[t])
        design, noise = np.asarray(MODEL.observation)[seen], np.asarray(MODEL.observation_cov)[seen][:, seen]
        mean, cov = before[t].mean(0), np.cov(before[t].T)
        spread = design @ cov @ design.T + noise
        gain = cov @ design.T @ np.linalg.inv(spread)
        close(after[t].mean(0), mean + gain @ (Y[t, seen] - design @ mean))
        close(np.cov(after[t].T), 1.1**2 * (cov - gain @ design @ cov))
        close(
            result.step_loglik[t], float(stats.multivariate_normal(design @ mean, spread).logpdf(Y[t, seen]))
        )
    assert (before[2] == after[2]).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_it_tends_to_kalmans_filter():
    exact = fx.filter(MODEL, Y)

    def error(count):
        found = fx.filter(MODEL, Y, method=fx.Ensemble(count, KEYS[0]))
        pairs = (found.filtered.mean, exact.filtered.mean), (found.filtered.cov, exact.filtered.cov)
        return max(
            np.abs(np.asarray(a) - np.asarray(b)).max() for a, b in (*pairs, (found.loglik, exact.loglik))
        )

    assert error(200_000) < min(0.01, error(200) / 5)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_gradient_forecast_and_fit_tend_to_kalmans():
    method = fx.Ensemble(200_000, KEYS[0])
    close(jax.grad(fx.loglik)(MODEL, Y, method=method), jax.grad(fx.loglik)(MODEL, Y), 0.02)
    found, exact = fx.forecast(MODEL, Y, 2, method=method), fx.forecast(MODEL, Y, 2)
    close(
        (found.observation.mean, found.observation.cov), (exact.observation.mean, exact.observation.cov), 0.01
    )

    class Exactly(fx.Parametrised):
        inner: Smooth

        def build(self):
            return self.inner.linear()

    model = Smooth(0.3, 0.8, 0.7)
    y = fx.simulate(model, KEYS[1], 100)[1]
    fit, best = fx.fit(model, y, method=fx.Ensemble(5000, KEYS[0])), fx.fit(Exactly(model), y)
    close(
        jax.tree.leaves((fit.model, fit.stderr)), np.array(jax.tree.leaves((best.model, best.stderr))), 0.03
    )
    logliks = [fx.loglik(fit.model, y, method=fx.Ensemble(5000, key)) for key in KEYS]
    assert 0.5 < fit.loglik_error / np.std(logliks) < 2 and "Monte Carlo error" in str(fit)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_needs_no_density_at_all():
    model = Unweighable(0.3, 0.8, 0.7)
    found = fx.filter(model, Y[:, 0], method=fx.Ensemble(100_000, KEYS[0]))
    exact = fx.filter(model.linear(), Y[:, 0])
    close(
        (found.loglik, found.filtered.mean, found.filtered.var),
        (exact.loglik, exact.filtered.mean, exact.filtered.var),
        0.01,
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_forty_members_track_lorenz_96():
    model = on_the_attractor(40)
    states, y = fx.simulate(model, KEYS[1], 1000)
    result = fx.filter(model, y, method=fx.Ensemble(40, KEYS[2]))
    error = rmse(result, states)
    assert error < 0.25
    assert 0.8 < np.sqrt(np.asarray(result.filtered.var)[100:].mean()) / error < 1.4


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.optimised
def test_localised_twenty_members_track_four_hundred_variables():
    model = on_the_attractor(400)
    states, y = fx.simulate(model, KEYS[1], 300)
    ring = fx.Localisation(20, np.arange(400), period=400)
    result = fx.filter(model, y, method=fx.Ensemble(20, KEYS[2], 1.03, ring))
    assert rmse(result, states) < 0.25
    assert max(leaf.size for leaf in jax.tree.leaves(result)) == 300 * 20 * 400
    assert rmse(fx.filter(model, y, method=fx.Ensemble(20, KEYS[2], 1.03)), states) > 2


def test_the_taper_has_gaspari_and_cohns_values_and_is_a_correlation():
    line = fx.Localisation(4, [0.0], np.arange(6))
    close(line._across[:, 0], [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0])
    torus = fx.Localisation([9, 3], np.indices((8, 4)).reshape(2, -1).T, period=[8, None])
    taper = np.asarray(torus._among)
    assert np.linalg.eigvalsh(taper).min() > 0 and taper[0, 3] == 0
    close(taper[0, 28], taper[0, 4])


class Bearing(Smooth):
    angles = (0,)

    def observation_law(self, x, t):
        return Normal(3 + x / 10, self.noise**2)


class Silent(Smooth):
    """Nobody is there to be counted at first."""

    def observation_law(self, x, t):
        return Independent([Poisson(t * jnp.exp(x)), Normal(x, 1.0)])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_angles_and_components_with_no_variance():
    method = fx.Ensemble(100, KEYS[0])
    model, y = Bearing(0.3, 0.8, 0.1), np.array([3.0, 3.2, 3.3, 3.1])
    close(fx.loglik(model, y - 2 * np.pi * (y > np.pi), method=method), fx.loglik(model, y, method=method))
    logliks = [fx.loglik(Silent(0.3, 0.8, 0.1), [[count, 0.5]], method=method) for count in (0, np.nan, 1)]
    assert logliks[0] == logliks[1] > logliks[2] == -np.inf


@pytest.mark.oldest
def test_a_gradient_through_draws_that_may_have_none_raises():
    with pytest.raises(NotImplementedError, match=r"initial_law.*reparameterised=True"):
        jax.grad(fx.loglik)(Simulated(0.3, 0.8, 0.7), Y[:, 0], method=fx.Ensemble(10, KEYS[0]))


class Counted(Lorenz96):
    def initial_law(self):
        return Independent(Poisson(self.start))

    def transition_law(self, x, t):
        return Independent(Poisson(x))


class Drawn(Lorenz96):
    def observation_law(self, x, t):
        return Custom(Independent(Normal(x, 1.0)).sample)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL, lambda: (1, KEYS[0]), "count is 1"),
        (MODEL, lambda: (9, KEYS[0], 0.05), "inflation is 0.05"),
        (MODEL, lambda: (9, KEYS[0], 1, 4.0), "must be Localisation"),
        (MODEL, lambda: (9, KEYS[0], 1, fx.Localisation(0, [0, 1])), r"radius\[0\] is 0"),
        (MODEL, lambda: (9, KEYS[0], 1, fx.Localisation(2, [0, 1], [0])), "2 states and 1 observations"),
        (Drawn(8.0, np.zeros(5)), lambda: (9, KEYS[0]), "too few to estimate the noise"),
        (Counted(8.0, np.zeros(5)), lambda: (9, KEYS[0]), "not whole numbers"),
        (fx.StochasticVolatility(0.5, 0.9, 0.4, 0.5), lambda: (9, KEYS[0]), "would learn nothing"),
    ],
)
def test_bad_settings_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        fx.loglik(model, np.zeros((3, *model.observation_shape)), method=fx.Ensemble(*options()))
