"""A fit's intervals, robust standard errors and residual tests."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import filtrax as fx
from filtrax.fitting import diagnostics
from filtrax.fitting.parameter_table import _interval
from tests.support import close

NILE = fx.datasets.nile()
Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def nile():
    return fx.fit(fx.LinearGaussian.from_data(NILE), NILE)


@pytest.mark.oldest
def test_the_niles_tests_and_robust_errors_are_statsmodels(nile):
    peer = sm.tsa.UnobservedComponents(NILE.to_numpy(), "llevel", use_exact_diffuse=True)
    estimates = [float(nile.model.observation_cov), float(nile.model.process_cov)]
    scores = peer.filter(estimates).standardized_forecasts_error[0, 1:]
    found = nile.diagnostics()
    close(found.p_value["autocorrelation"], acorr_ljungbox(scores, [19]).lb_pvalue.item(), 1e-6)
    close(found.p_value["changing variance"], acorr_ljungbox(abs(scores), [19]).lb_pvalue.item(), 1e-6)
    close(found.p_value["shape"], stats.jarque_bera(scores).pvalue, 1e-6)
    assert "No test of the residuals rejects" in repr(nile) and "rejects" not in nile._repr_html_()[:200]

    robust = peer.filter(estimates, cov_type="robust_approx").bse
    close(nile.to_pandas(robust=True).stderr.to_numpy(), robust[::-1], 1e-3)
    assert "robust s.e." in repr(nile.summary(robust=True))


def test_robust_errors_of_a_regression_are_whites_over_several_series():
    rng = np.random.default_rng(0)
    u = np.column_stack([np.ones(90), 1e3 * rng.normal(size=90)])
    y = u @ [5.0, 0.002] + 1e-3 * u[:, 1] * rng.normal(size=90)
    model = fx.components.Regression([0.0, 0.0]) + fx.components.Noise(1.0)
    fit = fx.fit(model, [y[:50], y[50:]], inputs=[u[:50], u[50:]])
    ours = fit.robust_stderr.components["regression"].coefficients
    close(ours / sm.OLS(y, u).fit(cov_type="HC0").bse, 1.0, 1e-3)
    assert ours[1] > 1.3 * fit.stderr.components["regression"].coefficients[1]


def test_intervals_keep_inside_their_limits(nile):
    row = nile.to_pandas().loc["process_cov"]
    close(np.log([row.lower, row.upper]), np.log(row.estimate) + Z * row.stderr / row.estimate * np.r_[-1, 1])
    ends = special.expit(special.logit(0.9) + Z * 0.05 / 0.09 * np.r_[-1, 1])
    close(np.array(_interval(0.9, 0.05, Z, 0, 1)), ends)
    close(np.array(_interval(0.5, 0.2, Z, -1, 1)), np.tanh(np.arctanh(0.5) + Z * 0.2 / 0.75 * np.r_[-1, 1]))
    close(np.array(_interval(-2.0, 1.0, Z, -np.inf, 0)), -2 * np.exp([Z / 2, -Z / 2]))
    close(np.array(_interval(1e-8, 1.0, Z, 0, np.inf)), [0, Z], 1e-7)


def test_a_hopeless_model_is_called_so():
    y = fx.datasets.el_nino()[:100].to_numpy()
    fit = fx.fit(fx.LinearGaussian.from_data(y), y)
    assert fit.converged and repr(fit).partition("\n")[0].endswith("the residuals reject this model")
    assert "They are autocorrelated" in repr(fit) and "reject" not in repr(fit.summary(tests=False))


def test_a_true_model_is_rejected_about_once_in_twenty():
    rng = np.random.default_rng(0)
    series = [[rng.normal(size=(120, 2)), rng.normal(size=(40, 2))] for _ in range(1000)]
    rejected = np.mean([any(one.rejects for one in diagnostics.tests(scores)) for scores in series])
    assert 0.02 < rejected < 0.08


@pytest.mark.parametrize(
    ("spoil", "test", "finding"),
    [
        (lambda z: (z + np.roll(z, 7)) / 2**0.5, "autocorrelation", "at lag 7"),
        (lambda z: z * np.linspace(0.2, 1.7, len(z)), "changing variance", "sizes"),
        (lambda z: z**3 / 15**0.5, "shape", "heavy-tailed"),
        (lambda z: 1.4 * z, "bias and spread", "too narrow"),
        (lambda z: z + 0.4, "bias and spread", "too low"),
        (lambda z: np.r_[z, np.inf], "shape", "They are"),
    ],
)
def test_each_fault_is_found_and_named(spoil, test, finding):
    scores = spoil(np.random.default_rng(1).normal(size=500))
    assert finding in {one.test: one.finding for one in diagnostics.tests([scores]) if one.rejects}[test]


def test_what_cannot_be_tested_says_why(nile):
    with pytest.raises(ValueError, match="there are 5 residuals"):
        diagnostics.tests([np.ones(5)])
    assert "were not tested: there are 11 residuals" in repr(fx.fit(nile.model, NILE[:12]))
    with pytest.raises(ValueError, match="batch of fits"):
        jax.tree.map(lambda leaf: np.stack([leaf, leaf]), nile).diagnostics()
