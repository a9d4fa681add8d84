import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import filtrax as fx
from filtrax.distributions import Gamma, LogNormal, Normal, Uniform
from tests.bayes.kinds import KINDS, WALLED, Dirichlet, cube, moments, problem, quadrature
from tests.support import close

LEVEL = fx.LinearGaussian.local_level(1.0, 2.0)
Y = np.array([0.3, -0.4, np.nan, 1.9, 2.4, 1.1, 3.0, 2.2])
PRIORS = {"process_cov": LogNormal(0.0, 1.0), "observation_cov": Gamma(3.0, 2.0)}
CHAIN = fx.HMM(None, [[0.9, 0.1], [0.2, 0.8]], fx.emissions.Gaussian([0.0, 2.0], 1.0))
OF_CHAIN = {
    "transition": Dirichlet(1.0),
    "emission.mean": Normal(1.0, 4.0),
    "emission.scale": Gamma(3.0, 2.0),
}


def by_hand(process, noise, y=Y):
    """The local level's log posterior, from the joint law of its differences."""
    times = np.flatnonzero(~np.isnan(y))
    size = len(times) - 1
    cov = np.diag(process * np.diff(times) + 2 * noise) - noise * (np.eye(size, k=1) + np.eye(size, k=-1))
    prior = stats.lognorm(1.0).logpdf(process) + stats.gamma(3, scale=0.5).logpdf(noise)
    return stats.multivariate_normal(cov=cov).logpdf(np.diff(y[times])) + prior


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS | WALLED)
def test_it_has_the_mass_and_moments_of_quadrature_in_natural_units(name):
    position, function, to_model = fx.log_density(**problem({name: (KINDS | WALLED)[name]}))
    assert position.shape == (len((KINDS | WALLED)[name].box),)
    wide = stats.logistic(scale=1.3)
    points = wide.ppf(cube(len(position), 16))
    densities, values = jax.jit(jax.vmap(lambda point: (function(point), to_model(point).entries)))(points)
    found = moments(np.asarray(densities) - wide.logpdf(points).sum(1), np.asarray(values))
    expected = quadrature(name)
    np.testing.assert_allclose(found[0], expected[0], rtol=5e-3)
    np.testing.assert_allclose(found[1:], expected[1:], atol=3e-3)


@pytest.mark.slow
@pytest.mark.oldest
def test_it_is_the_filter_s_likelihood_under_every_transform():
    position, function, to_model = fx.log_density(LEVEL, [Y, Y[:5]], PRIORS)
    point = np.array([0.3, -0.8])
    process, noise = np.exp(point) * [1, 2]
    prior = by_hand(process, noise, Y[:2]) - stats.norm(0, np.sqrt(process + 2 * noise)).logpdf(-0.7)
    expected = by_hand(process, noise) + by_hand(process, noise, Y[:5]) - prior + np.log(process * noise)
    close(function(point), float(expected))
    close(to_model(position), LEVEL)
    gradient = jax.jit(jax.grad(function))
    bends = [(gradient(point + step) - gradient(point - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    close(jax.jit(jax.hessian(function))(point), np.array(bends), 1e-7)


def test_the_data_and_a_prior_s_own_parameters_may_be_traced():
    def density(y, scale):
        position, function, _ = fx.log_density(LEVEL, y, PRIORS | {"process_cov": LogNormal(0.0, scale)})
        return function(position)

    value, slope = jax.jit(jax.value_and_grad(density, 1))(Y, 1.0)
    close(value, float(by_hand(1.0, 2.0) + np.log(2.0)))
    close(slope, -1.0)


def test_a_stationary_start_cuts_off_the_prior():
    model = fx.LinearGaussian(0.5, 1.0, 1.0, 1.0, stationary=True)
    held = ["process_cov", "observation", "observation_cov"]
    position, function, to_model = fx.log_density(model, Y, {"transition": Normal(0.0, 1.0)}, fixed=held)
    assert to_model(position + 50).transition > 1 and function(position + 50) == -np.inf


def test_numpyro_s_support_is_kept_though_its_log_prob_ignores_it():
    from numpyro import distributions

    half = distributions.HalfNormal(1.0, validate_args=False)
    priors = OF_CHAIN | {"emission.mean": half, "transition": distributions.Dirichlet(jnp.ones(2))}
    position, function, to_model = fx.log_density(CHAIN, Y, priors)
    assert np.isfinite(function(position)) and (to_model(position - 9).emission.mean > 0).all()


def test_a_prior_that_was_changed_in_place_is_read_again():
    @dataclasses.dataclass
    class Exponential:
        rate: float

        def log_prob(self, x):
            return -self.rate * x

    prior = Exponential(1.0)
    values = []
    for prior.rate in (1.0, 3.0):
        position, function, _ = fx.log_density(LEVEL, Y, PRIORS | {"process_cov": prior})
        values.append(function(position))
    close(values[0] - values[1], 2.0)


def test_entries_take_priors_of_their_own_and_one_determines_its_row():
    priors = {name: Uniform(0.0, 1.0) for name in ("transition[0, 1]", "transition[1, 0]")}
    priors |= {"emission.mean[0]": Normal(0.0, 1.0), "emission.mean[1]": Uniform(3.0, 5.0)}
    position, _, to_model = fx.log_density(CHAIN, Y, priors, fixed="emission.scale")
    assert position.shape == (4,)
    close(to_model(position).emission.mean, [0.0, 4.0])


def test_a_prior_frees_a_field_that_is_held_for_being_confounded():
    model = fx.StochasticVolatility(0.0, 0.9, 0.3, 1.0)
    priors = dict.fromkeys(["phi", "sigma", "beta"], Normal(0.0, 1.0))
    assert len(fx.log_density(model, Y, priors)[0]) == 3
    assert len(fx.log_density(model, Y, priors | {"mu": Normal(0.0, 1.0)})[0]) == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"emission.scale": None}, "no prior for emission.scale"),
        ({"emission.mean": None, "emission.mean[0]": Normal(0.0, 1.0)}, r"no prior for emission.mean\[1\]"),
        ({"emission.men": Normal(0.0, 1.0)}, "did you mean 'emission.mean'"),
        ({"emission.mean[0]": Normal(0.0, 1.0)}, "two priors"),
        ({"initial": Dirichlet(1.0)}, "no parameter of this model"),
        ({"emission.scale": stats.gamma(2)}, "must have a log_prob"),
        ({"emission.scale": Normal(np.zeros(3), 1.0)}, r"does not suit a parameter of shape \(\)"),
        ({"emission.mean": Normal(np.zeros(3), 1.0)}, r"does not suit a parameter of shape \(2,\)"),
        ({"emission.scale": Uniform(-2.0, -1.0)}, "has no mass between 0 and inf"),
        ({"emission.scale": Gamma(-1.0, 1.0)}, "has log density nan"),
    ],
)
@pytest.mark.parametrize("verb", [fx.log_density, fx.fit])
def test_a_bad_prior_is_named(verb, changes, message):
    priors = {name: law for name, law in (OF_CHAIN | changes).items() if law is not None}
    with pytest.raises(ValueError, match=message):
        verb(CHAIN, Y, priors=priors)


def test_other_refusals():
    with pytest.raises(ValueError, match="must be a dict"):
        fx.log_density(LEVEL, Y, [Normal(0.0, 1.0)])
    with pytest.raises(ValueError, match="a zero there is structure"):
        fx.log_density(fx.LinearGaussian.local_level(0.0, 1.0), Y, PRIORS)
    with pytest.raises(ValueError, match="every parameter is held"):
        fx.log_density(LEVEL, Y, PRIORS, fixed=list(PRIORS))
    with pytest.raises(ValueError, match="model is traced"):
        jax.jit(lambda model: fx.log_density(model, Y, PRIORS)[0])(LEVEL)
    with pytest.raises(ValueError, match="EM takes no priors"):
        fx.fit(CHAIN, Y, fx.EM(), priors=OF_CHAIN)


def test_a_fit_with_priors_finds_the_mode_in_natural_units():
    options = {"xatol": 1e-8, "fatol": 1e-12}
    best = optimize.minimize(lambda point: -by_hand(*point), [1, 1], method="Nelder-Mead", options=options)
    fit = fx.fit(LEVEL, Y, priors=PRIORS, starts=2)
    close(np.array([fit.model.process_cov, fit.model.observation_cov]), best.x, 1e-4)
    close(fit.loglik, fx.loglik(fit.model, Y))
    close(fit.trace[-1], float(-best.fun), 1e-7)
    steps = 1e-4 * np.eye(2)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    bends = [[sum(i * j * by_hand(*best.x + i * a + j * b) for i, j in signs) for a in steps] for b in steps]
    stderr = np.sqrt(np.diag(np.linalg.inv(np.array(bends) / -4e-8)))
    close(np.array([fit.stderr.process_cov, fit.stderr.observation_cov]), stderr, 1e-3)
    assert "posterior's mode" in (text := str(fit.summary(tests=False))) and "2 of 2 starts" in text


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_mode_on_a_prior_s_edge_is_reached_under_jit_too():
    priors = PRIORS | {"process_cov": Uniform(4.0, 9.0)}
    for fit in (fx.fit(LEVEL, Y, priors=priors), jax.jit(lambda m: fx.fit(m, Y, priors=priors))(LEVEL)):
        assert fit.converged
        close(fit.model.process_cov, 4.0, 1e-4)
