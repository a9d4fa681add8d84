import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import filtrax as fx
from filtrax.bayes import checks
from filtrax.bayes.chains import Sampler
from filtrax.bayes.density import Target
from filtrax.distributions import Gamma, LogNormal, Normal, Uniform
from tests.bayes.kinds import KINDS, Dirichlet, problem, quadrature
from tests.support import close, no_compilation

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
# Raw units, from a guess that is 10,000 times too small.
LEVEL = fx.LinearGaussian.local_level(1.0, 1.0)
FLOW = fx.datasets.nile()[:30]
PRIORS = {"process_cov": LogNormal(8.0, 1.5), "observation_cov": LogNormal(8.0, 1.5)}


def assert_within_error(found, row, mean, std):
    table = found.to_pandas().loc[row]
    assert abs(table["mean"] - mean) < 4 * std / np.sqrt(table["ess_bulk"]), row


@pytest.fixture(scope="module")
def exact():
    """Weights on a grid of the two variances, and each point's law of the last level, by dense algebra."""
    logs = np.linspace(2, 13, 56)
    process, noise = (np.exp(axis).ravel() for axis in np.meshgrid(logs, logs))
    y = FLOW.to_numpy()
    back = np.arange(len(y))[::-1]
    covs = process[:, None, None] * np.minimum.outer(back, back) + noise[:, None, None] * np.eye(len(y))
    precision = np.linalg.inv(covs)
    total = precision.sum((1, 2))
    level = precision.sum(1) @ y / total
    loglik = -(np.linalg.slogdet(covs)[1] + np.log(total) + precision @ y @ y - total * level**2) / 2
    density = loglik + stats.norm(8, 1.5).logpdf(np.log([process, noise])).sum(0)
    weights = np.exp(density - density.max())
    return pd.DataFrame(
        {
            "weight": weights / weights.sum(),
            "process": process,
            "noise": noise,
            "mean": level,
            "var": 1 / total,
        }
    )


@pytest.fixture(scope="module")
def sampled():
    return fx.posterior(LEVEL, FLOW, KEY, PRIORS, 4000, acceptance=0.95)


together = pytest.mark.xdist_group("posterior")


@together
@pytest.mark.oldest
def test_the_local_level_matches_quadrature(sampled, exact):
    assert sampled.draws.process_cov.shape == sampled.draws.transition.shape == (4, 4000)
    for name, column in (("process_cov", exact.process), ("observation_cov", exact.noise)):
        mean = exact.weight @ column
        assert_within_error(sampled, name, mean, np.sqrt(exact.weight @ (column - mean) ** 2))
    assert "NUTS" in str(sampled) and "R-hat" in sampled.summary(0.5)._repr_html_()


@together
def test_forecasts_and_smoothed_states_average_over_the_posterior(sampled, exact):
    ahead = sampled.forecast(3, draws=1000).to_pandas()
    assert ahead.index[0] == FLOW.index[-1] + 1
    for steps, end in enumerate(ahead["upper"], 1):
        spread = np.sqrt(exact["var"] + steps * exact.process + exact.noise)
        assert abs(exact.weight @ stats.norm(exact["mean"], spread).cdf(end) - 0.975) < 2e-3
    last = sampled.smooth(draws=1000).to_pandas().iloc[-1]
    mean = exact.weight @ exact["mean"]
    std = np.sqrt(exact.weight @ (exact["var"] + (exact["mean"] - mean) ** 2))
    assert abs(last["smoothed_mean"] - mean) < 0.04 * std and abs(last["smoothed_std"] / std - 1) < 0.03


@together
def test_the_draws_depend_on_the_key_alone_and_a_second_run_compiles_nothing(sampled):
    with no_compilation():
        again = fx.posterior(LEVEL, FLOW, KEY, PRIORS, 4000, acceptance=0.95, cores=1)
    np.testing.assert_array_equal(again.draws.process_cov, sampled.draws.process_cov)


@together
def test_arviz_agrees_with_the_summary(sampled):
    import arviz

    data = sampled.to_arviz()
    table = sampled.to_pandas()
    close(table["r_hat"]["process_cov"], float(arviz.rhat(data)["process_cov"]), 1e-4)
    close(table["ess_bulk"]["process_cov"], float(arviz.ess(data)["process_cov"]), 2e-2)
    assert data.sample_stats["diverging"].shape == (4, 4000)


@together
def test_divergences_and_chains_that_do_not_mix_are_warned_of():
    with pytest.warns(fx.FitWarning) as caught:
        found = fx.posterior(LEVEL, FLOW, KEY, PRIORS, 4000, acceptance=0.02)
    text = " ".join(str(one.message) for one in caught)
    assert all(words in text for words in ("diverged", "R-hat", "effective draws"))
    assert found.divergent.any() and "do not trust" in str(found)


@pytest.mark.exhaustive
def test_an_accelerator_s_chains_in_lockstep_are_the_same(sampled):
    sampler = Sampler(Target.of(LEVEL, FLOW, PRIORS, None, None, None, None), KEY, 4, 0.8)
    apart = sampler.run(10, 10, 1, False)
    sampler = Sampler(Target.of(LEVEL, FLOW, PRIORS, None, None, None, None), KEY, 4, 0.8)
    sampler.on_cpu = False
    close(sampler.run(10, 10, 1, False).positions, apart.positions, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_every_kind_of_constraint_matches_quadrature():
    found = fx.posterior(key=KEY, draws=4000, acceptance=0.95, **problem(KINDS))
    size = found.to_pandas()["ess_bulk"].min()
    for name in KINDS:
        values = np.asarray(getattr(found.draws, name)).reshape(16000, -1)
        _, mean, std = quadrature(name)
        assert (abs(values.mean(0) - mean) <= 4 * std / np.sqrt(size) + 1e-9).all(), name
        np.testing.assert_allclose(values.std(0), std, rtol=0.05, atol=1e-9, err_msg=name)


@pytest.mark.optimised
def test_under_particles_it_is_exact_though_the_likelihood_is_noisy():
    y = np.array([0.4, 1.9, np.nan, 2.8, 0.2, -1.5])
    seen = np.flatnonzero(~np.isnan(y))
    grid = np.linspace(0.005, 15, 1500)
    covs = 1 + grid[:, None, None] * np.minimum.outer(seen, seen) + np.eye(5)
    weights = [stats.multivariate_normal(cov=cov).pdf(y[seen]) for cov in covs] * stats.gamma(2).pdf(grid)
    mean = np.average(grid, weights=weights)
    std = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    model = fx.LinearGaussian(1.0, 1.0, 1.0, 1.0, 0.0, 1.0)
    held = ["transition", "observation", "observation_cov", "initial_mean", "initial_cov"]
    method = fx.Particle(12, KEY)
    found = fx.posterior(model, y, KEY, {"process_cov": Gamma(2.0, 1.0)}, 20_000, fixed=held, method=method)
    assert "pseudo-marginal" in str(found) and found._run.noise > 0.5
    assert_within_error(found, "process_cov", mean, std)
    assert abs(found.draws.process_cov.std() / std - 1) < 0.05


@pytest.mark.exhaustive
def test_a_filter_that_fails_amid_the_posterior_says_why():
    model = fx.StochasticVolatility(0.0, 0.3, 0.5, 1.0)
    options = {"fixed": ["sigma", "beta", "mu"], "method": fx.Grid(36), "chains": 2}
    with pytest.warns(fx.FitWarning) as caught:
        fx.posterior(model, [0.3, -1.2, 0.8], KEY, {"phi": Uniform(0.0, 1.0)}, **options)
    assert any("filter failed" in str(one.message) and "Grid" in str(one.message) for one in caught)


@pytest.mark.parametrize(("swapped", "share"), [(0, 0.0), (1, 0.25), (2, 0.5)])
def test_switched_labels_are_found_whichever_field_tells_the_states_apart(swapped, share):
    rng = np.random.default_rng(0)
    model = fx.HMM(None, [[0.9, 0.1], [0.2, 0.8]], fx.emissions.Gaussian([0.0, 0.0], [1e-4, 3e-4]))
    draws = jax.tree.map(lambda leaf: np.tile(leaf, (4, 100) + (1,) * leaf.ndim), model)
    draws.emission.mean[:] = rng.normal(0, 50, (4, 100, 2))
    draws.emission.scale[:] *= rng.lognormal(0, 0.1, (4, 100, 2))
    draws.emission.scale[:swapped] = draws.emission.scale[:swapped, :, ::-1]
    assert checks.switched_share(model, draws) == share


@pytest.mark.exhaustive
def test_states_that_the_data_cannot_tell_apart_are_warned_of():
    y = np.random.default_rng(0).normal(size=40)
    model = fx.HMM.from_data(y, 2)
    priors = {
        "transition": Dirichlet(1.0),
        "emission.mean": Normal(0.0, 1.0),
        "emission.scale": Gamma(8.0, 8.0),
    }
    with pytest.warns(fx.FitWarning) as caught:
        fx.posterior(model, y, KEY, priors, fixed="initial")
    assert any("labels switch" in str(one.message) for one in caught)


def test_without_blackjax_it_gives_the_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(ImportError, match=r"pip install \"filtrax\[bayes\]\""):
        fx.posterior(LEVEL, FLOW, KEY, PRIORS)


def test_bad_arguments_are_named():
    for name, value in {"draws": 2, "chains": 0, "acceptance": 1.0, "warmup": -1}.items():
        with pytest.raises(ValueError, match=f"{name} is"):
            fx.posterior(LEVEL, FLOW, KEY, PRIORS, **{name: value})
    with pytest.raises(ValueError, match="takes no transform"):
        jax.vmap(lambda key: fx.posterior(LEVEL, FLOW, key, PRIORS))(KEY[None])


def a_level(rng):
    process, noise = rng.lognormal(0, 1, 2)
    y = np.sqrt(process) * rng.normal(size=25).cumsum() + np.sqrt(noise) * rng.normal(size=25)
    return fx.LinearGaussian.local_level(process, noise), y


def counts_in_regimes(rng):
    transition = rng.dirichlet([2, 2], 2)
    rates = rng.lognormal([0, 2], 0.4)
    states = [0]
    for _ in range(24):
        states.append(rng.choice(2, p=transition[states[-1]]))
    return fx.HMM([1, 0], transition, fx.emissions.Poisson(rates)), rng.poisson(rates[states]).astype(float)


CALIBRATED = {
    "local level": (a_level, LEVEL, dict.fromkeys(PRIORS, LogNormal(0.0, 1.0))),
    "Poisson regimes": (
        counts_in_regimes,
        fx.HMM([1, 0], np.full((2, 2), 0.5), fx.emissions.Poisson([1.0, 7.0])),
        {"transition": Dirichlet(1.0), "emission.rate": LogNormal([0.0, 2.0], 0.4)},
    ),
}


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", CALIBRATED)
def test_simulation_based_calibration(name):
    """The rank of the truth among its posterior's draws is uniform (Talts and others, 2018)."""
    simulate, start, priors = CALIBRATED[name]
    rng = np.random.default_rng(0)
    ranks = []
    for seed in range(300):
        truth, y = simulate(rng)
        with warnings.catch_warnings(action="ignore", category=fx.FitWarning):
            found = fx.posterior(start, y, jax.random.key(seed), priors, 190, 1, warmup=100)
        pairs = zip(jax.tree.leaves(truth), jax.tree.leaves(found.draws), strict=True)
        free = [(true, draws) for true, draws in pairs if np.ptp(draws, axis=1).any()]
        ranks.append(
            np.concatenate([(np.asarray(draws)[0, 9::10] < true).sum(0).ravel() for true, draws in free])
        )
    tests = [stats.chisquare(np.bincount(column // 2, minlength=10)).pvalue for column in np.transpose(ranks)]
    print(name, np.round(tests, 3))
    assert min(tests) > 0.01 / len(tests)
