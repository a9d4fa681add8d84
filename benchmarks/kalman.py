"""Kalman filter: 4 states, 2 outputs."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import lgssm_filter, lgssm_smoother
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

import filtrax as fx
from benchmarks.harness import OURS, Case, bound


def random_model(key, states=4, outputs=2):
    a, q, h, r = jax.random.split(key, 4)

    def covariance(key, size):
        root = jax.random.normal(key, (size, size))
        return root @ root.T / size + 0.5 * jnp.eye(size)

    transition = 0.9 * jnp.linalg.qr(jax.random.normal(a, (states, states)))[0]
    observation = jax.random.normal(h, (outputs, states))
    noises = covariance(q, states), covariance(r, outputs)
    return fx.LinearGaussian(
        transition, noises[0], observation, noises[1], jnp.zeros(states), jnp.eye(states)
    )


def for_dynamax(model):
    return make_lgssm_params(
        model.initial_mean,
        model.initial_cov,
        model.transition,
        model.process_cov,
        model.observation,
        model.observation_cov,
    )


def dynamax_loglik(model, y):
    return lgssm_filter(for_dynamax(model), y).marginal_loglik


def for_statsmodels(model, y):
    outputs, states = model.observation.shape
    model = jax.tree.map(np.asarray, model)
    peer = KalmanSmoother(outputs, states, smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
    peer.bind(np.array(y))
    peer["transition"] = model.transition
    peer["state_cov"] = model.process_cov
    peer["selection"] = np.eye(states)
    peer["design"] = model.observation
    peer["obs_cov"] = model.observation_cov
    peer.initialize_known(model.initial_mean, model.initial_cov)
    return peer


def symmetrised(gradient):
    covariances = gradient.process_cov, gradient.observation_cov
    return gradient.transition, gradient.observation, *(cov + cov.T for cov in covariances)


def cases():
    model = random_model(jax.random.key(0))
    _, y = fx.simulate(model, jax.random.key(1), 100_000)
    peer = for_statsmodels(model, y)
    yield Case(
        "log-likelihood, T = 100,000",
        {
            OURS: lambda: fx.loglik(model, y),
            "statsmodels": peer.loglike,
            "dynamax": bound(dynamax_loglik, model, y),
        },
    )
    gappy = y.at[::50].set(jnp.nan)
    yield Case(
        "the same with 2% of rows missing, so no steady state",
        {OURS: lambda: fx.loglik(model, gappy), "statsmodels": for_statsmodels(model, gappy).loglike},
    )
    yield Case(
        "gradient, T = 100,000",
        {
            name: bound(lambda model, y, loglik=loglik: symmetrised(jax.grad(loglik)(model, y)), model, y)
            for name, loglik in {OURS: fx.loglik, "dynamax": dynamax_loglik}.items()
        },
    )

    def ours():
        law = fx.smooth(model, y).smoothed
        return law.mean, law.cov

    def dynamax(model, y):
        posterior = lgssm_smoother(for_dynamax(model), y)
        return posterior.smoothed_means, posterior.smoothed_covariances

    def statsmodels():
        result = peer.smooth()
        return result.smoothed_state.T, result.smoothed_state_cov.T

    yield Case(
        "smoother, T = 100,000", {OURS: ours, "statsmodels": statsmodels, "dynamax": bound(dynamax, model, y)}
    )

    models = jax.vmap(random_model)(jax.random.split(jax.random.key(2), 1000))
    ys = jax.vmap(lambda model, key: fx.simulate(model, key, 1000)[1])(
        models, jax.random.split(jax.random.key(3), 1000)
    )
    for name, axis, parameters in (("own", 0, models), ("shared", None, model)):
        yield Case(
            f"1,000 series of 1,000, {name} parameters",
            {
                who: bound(jax.vmap(loglik, (axis, 0)), parameters, ys)
                for who, loglik in {OURS: fx.loglik, "dynamax": dynamax_loglik}.items()
            },
        )
    means = {
        OURS: lambda model, y: fx.filter(model, y).filtered.mean,
        "dynamax": lambda model, y: lgssm_filter(for_dynamax(model), y).filtered_means,
    }
    yield Case(
        "their filtered means, own parameters",
        {who: bound(jax.vmap(f), models, ys) for who, f in means.items()},
    )
