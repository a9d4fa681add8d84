"""Hidden Markov model: 4 Gaussian states."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.hidden_markov_model import hmm_filter, hmm_smoother
from hmmlearn.hmm import GaussianHMM
from jax.scipy.stats import norm

import filtrax as fx
from benchmarks.harness import OURS, Case, bound


def example(states=4):
    transition = 0.9 * np.eye(states) + 0.1 * np.random.default_rng(0).dirichlet(np.ones(states), states)
    gap = min(1.5, 12 / states)  # further apart, cuthbert underflows to NaN
    emission = fx.emissions.Gaussian(np.arange(states) * gap, np.linspace(0.7, 1.3, states))
    return fx.HMM(np.full(states, 1 / states), transition, emission)


def for_dynamax(model, y):
    """Its inference functions are given the log densities directly, which is their quickest route."""
    return model.initial, model.transition, norm.logpdf(y[:, None], model.emission.mean, model.emission.scale)


def dynamax_loglik(model, y):
    return hmm_filter(*for_dynamax(model, y)).marginal_loglik


def for_hmmlearn(model, **options):
    peer = GaussianHMM(
        model.states, "diag", implementation="scaling", init_params="", covars_prior=0, **options
    )
    peer.n_features = 1
    peer.startprob_ = np.array(model.initial)
    peer.transmat_ = np.array(model.transition)
    peer.means_ = np.array(model.emission.mean)[:, None]
    peer.covars_ = np.array(model.emission.scale)[:, None] ** 2
    return peer


def on_simplex(gradient):
    """Only differences within a row of the transition matrix's gradient have meaning."""
    return jnp.diff(gradient.transition), gradient.emission.mean, gradient.emission.scale


def cases():
    model = example()
    _, y = fx.simulate(model, jax.random.key(1), 1_000_000)
    peer = for_hmmlearn(model)
    column = np.array(y)[:, None]
    logliks = {OURS: fx.loglik, "dynamax": dynamax_loglik}
    yield Case(
        "log-likelihood, T = 1,000,000",
        {
            OURS: lambda: fx.loglik(model, y),
            "dynamax": bound(dynamax_loglik, model, y),
            "hmmlearn": lambda: peer.score(column),
        },
    )
    yield Case(
        "its gradient, T = 100,000",
        {
            name: bound(
                lambda model, y, loglik=loglik: on_simplex(jax.grad(loglik)(model, y)), model, y[:100_000]
            )
            for name, loglik in logliks.items()
        },
    )
    yield Case(
        "smoother, T = 1,000,000",
        {
            OURS: lambda: fx.smooth(model, y).smoothed.probs,
            "dynamax": bound(lambda model, y: hmm_smoother(*for_dynamax(model, y)).smoothed_probs, model, y),
            "hmmlearn": lambda: peer.predict_proba(column),
        },
    )
    yield Case(
        "1,000 series of 1,000",
        {
            name: bound(jax.vmap(loglik, (None, 0)), model, y.reshape(1000, 1000))
            for name, loglik in logliks.items()
        },
    )
    smoothers = {
        OURS: lambda model, y: fx.smooth(model, y).smoothed.probs,
        "dynamax": lambda model, y: hmm_smoother(*for_dynamax(model, y)).smoothed_probs,
    }
    yield Case(
        "their smoothers",
        {who: bound(jax.vmap(f, (None, 0)), model, y.reshape(1000, 1000)) for who, f in smoothers.items()},
    )
