import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import filtrax as fx
from filtrax.emissions import Gaussian
from filtrax.io import bundled
from tests.support import close, marks, never_falls, no_compilation

BOTH = pytest.mark.parametrize("using", [fx.EM(), fx.LBFGS()], ids=["em", "lbfgs"])
NILE = bundled.read("nile")["flow"].to_numpy(float)
MONTHS = bundled.read("elnino")["temperature"].to_numpy().reshape(-1, 12)
ANOMALY = (MONTHS - MONTHS.mean(0)).ravel()


@BOTH
def test_nile(using):
    fit = fx.fit(fx.LinearGaussian.from_data(NILE), NILE, using)
    assert fit.converged and never_falls(fit.trace) and fit.trace[-1] == fit.loglik
    assert fit.loglik == pytest.approx(-632.5456, abs=5e-5)
    assert (fit.model.observation_cov, fit.model.process_cov) == pytest.approx((15099, 1469.1), rel=2e-4)
    close((fit.aic, fit.bic), (4 - 2 * fit.loglik, 2 * np.log(100) - 2 * fit.loglik))


@BOTH
def test_el_nino(using):
    fit = fx.fit(fx.HMM.from_data(ANOMALY, 2, "autoregressive"), ANOMALY, using)
    emission = fit.model.emission
    assert fit.loglik == pytest.approx(-404.477, abs=5e-4)
    found = np.r_[emission.intercept, emission.coefficients[:, 0], emission.scale**2]
    assert found == pytest.approx([-0.117, 0.164, 0.795, 0.967, 0.115, 0.251], abs=6e-4)
    warm = fx.smooth(fit.model, ANOMALY).smoothed.probs[:, 1]
    assert warm[32 * 12 + 9 : 33 * 12 + 7].mean() > 0.9 and warm[47 * 12 + 4 : 48 * 12 + 5].mean() > 0.9
    assert (fit.parameters, fit.observations) == (8, 731)


@BOTH
def test_a_fit_is_the_same_in_any_units(using):
    for y, guess, scale_of in (
        (NILE, fx.LinearGaussian.from_data, lambda model: jnp.sqrt(model.process_cov)),
        (ANOMALY, lambda y: fx.HMM.from_data(y, lags=1), lambda model: model.emission.intercept),
    ):
        plain = fx.fit(guess(y), y, using)
        small = guess(y * 1e-6)
        with no_compilation():
            tiny = fx.fit(small, y * 1e-6, using)
        close(scale_of(tiny.model) * 1e6, scale_of(plain.model), 1e-4)


@pytest.mark.parametrize("using", [optax.adam(0.1), optax.lbfgs()], ids=["adam", "optax-lbfgs"])
def test_any_optax_optimiser(using):
    fit = fx.fit(fx.LinearGaussian.from_data(NILE), NILE, using)
    assert fit.converged and fit.loglik == pytest.approx(-632.5456, abs=1e-4)


def test_steps_that_die_out_are_not_convergence():
    with pytest.warns(fx.FitWarning, match="stalled"):
        assert not fx.fit(fx.LinearGaussian.local_level(1e4, 1e3), NILE, optax.sgd(1e-15)).converged


def test_running_out_of_steps_is_said():
    with pytest.warns(fx.FitWarning, match="did not converge in 3 steps"):
        fit = fx.fit(fx.LinearGaussian.from_data(NILE), NILE, fx.EM(), max_steps=3)
    assert len(fit.trace) == 4 and "could rise" in str(fit)


def test_lbfgs_from_far_away():
    for start in ((1.0, 1.0), (1e9, 1e8), (1e-2, 1e6)):
        assert fx.fit(fx.LinearGaussian.local_level(*start), NILE).loglik == pytest.approx(
            -632.5456, abs=1e-4
        )


@BOTH
def test_held_entries_do_not_move_by_a_bit(using):
    model = fx.HMM(
        [0.2, 0.3, 0.5],
        [[0.7, 0.1, 0.2], [0.1, 0.8, 0.1], [0.2, 0.1, 0.7]],
        Gaussian([-2.1, 0.1, 2], [0.7] * 3),
    )
    _, y = fx.simulate(model, jax.random.key(0), 200)
    fixed = jax.tree.map(np.logical_or, marks(model, "transition", (0, 1)), marks(model, "emission.scale", 2))
    fit = fx.fit(model, y, using, fixed)
    assert fit.model.transition[0, 1] == 0.1 and fit.model.emission.scale[2] == 0.7
    assert fit.model.transition[0, 0] != 0.7 and fit.parameters == 2 + 5 + 3 + 2
    close(fit.model.transition.sum(1), 1.0, 1e-14)


@BOTH
def test_a_list_of_unequal_series(using):
    pieces = [NILE[:65], list(NILE[65:])]
    fit = fx.fit(fx.LinearGaussian.from_data([NILE[:65], NILE[65:]]), pieces, using, tolerance=1e-10)
    total = jax.value_and_grad(lambda model: sum(fx.loglik(model, piece) for piece in pieces))
    value, gradient = total(fit.model)
    close(fit.loglik, value)
    close(gradient.observation_cov * fit.model.observation_cov, 0.0, 1e-3)


@BOTH
@pytest.mark.slow
def test_a_thousand_fits_at_once(using):
    truth = fx.HMM(None, [[0.9, 0.1], [0.2, 0.8]], Gaussian([0, 4], [1, 1]))
    ys = jax.vmap(lambda key: fx.simulate(truth, key, 150)[1])(jax.random.split(jax.random.key(0), 1000))
    fits = jax.jit(jax.vmap(lambda y: fx.fit(fx.HMM.from_data(y), y, using, max_steps=60, tolerance=1e-6)))(
        ys
    )
    assert fits.converged.mean() > 0.99 and "1000 fits" in str(fits)
    close(fits.loglik[:5], jax.vmap(fx.loglik)(jax.tree.map(lambda leaf: leaf[:5], fits.model), ys[:5]))
    if isinstance(using, fx.EM):
        covered = np.abs(fits.model.emission.mean - truth.emission.mean) < 1.96 * fits.stderr.emission.mean
        close(covered.mean(), 0.945, 0.01)


def test_listed_starts():
    fit = fx.fit(
        fx.LinearGaussian.local_level(0, 1e4), NILE, starts=[fx.LinearGaussian.local_level(1e3, 1e4)]
    )
    assert fit.start_logliks[0] < -640 and fit.loglik == pytest.approx(-632.5456, abs=1e-4)


@BOTH
def test_float32(using, float32):
    for y, model, loglik in (
        (NILE, fx.LinearGaussian.from_data(NILE), -632.5456),
        (ANOMALY, fx.HMM.from_data(ANOMALY, lags=1), -404.477),
    ):
        fit = fx.fit(model, y, using)
        assert (
            fit.converged and fit.loglik.dtype == np.float32 and fit.loglik == pytest.approx(loglik, abs=0.02)
        )


def test_progress_bar(capsys):
    fx.fit(fx.LinearGaussian.from_data(NILE), NILE, fx.EM(), progress=True)
    captured = capsys.readouterr()
    assert "-632.5456" in captured.err and not captured.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": ["proces_cov"]}, "did you mean 'process_cov'"),
        ({"fixed": ["process_cov[3]"]}, r"has shape \(\)"),
        ({"fixed": {"process_cov": True}}, "fixed is a dict"),
        ({"using": "em"}, "using is 'em'"),
        ({"using": fx.EM}, r"must be EM\(\)"),
        ({"starts": 0}, "starts is 0"),
        ({"tolerance": -1}, "tolerance is -1"),
        ({"key": 3}, "key is 3"),
        ({"y": np.full(100, np.nan)}, "no observations"),
        ({"y": np.where(np.arange(100) == 7, np.inf, NILE)}, r"y\[7\] is inf"),
        ({"model": fx.LinearGaussian.local_level(0, 0)}, "probability zero"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fx.fit(**{"model": fx.LinearGaussian.local_level(1e3, 1e4), "y": NILE} | arguments)
