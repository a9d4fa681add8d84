"""jaxlib 0.10.2 gets a sum of squared sums wrong once its arrays are large."""

import importlib.metadata
import runpy

import numpy as np
import pytest
from scipy import special, stats

import filtrax as fx
from tests.support import close

pytestmark = pytest.mark.oldest


@pytest.mark.optimised
def test_large_nested_sums_are_right(float32):
    rng = np.random.default_rng(0)
    states = 12
    means = rng.normal(size=(states, 2))
    y = rng.normal(size=(2050, 2))
    cov = np.array([[1, 0.3], [0.3, 1]])
    uniform = np.full((states, states), 1 / states)
    model = fx.HMM(uniform[0], uniform, fx.emissions.MultivariateGaussian(means, [cov] * states))
    densities = [stats.multivariate_normal.logpdf(y, mean, cov) for mean in means]
    close(fx.filter(model, y).filtered.probs, special.softmax(densities, 0).T, 1e-5)


def test_importing_beside_the_faulty_version_warns(monkeypatch):
    version = importlib.metadata.version
    monkeypatch.setattr(
        importlib.metadata, "version", lambda name: "0.10.2" if name == "jaxlib" else version(name)
    )
    with pytest.warns(RuntimeWarning, match="cannot be trusted"):
        runpy.run_path(fx.__file__)
