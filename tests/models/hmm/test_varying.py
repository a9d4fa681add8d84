import jax
import numpy as np
import pytest
from scipy.linalg import expm

import filtrax as fx
from filtrax.emissions import Gaussian
from filtrax.models.hmm.continuous import exponential
from tests.models.hmm import oracle
from tests.support import close

pytestmark = pytest.mark.slow

GENERATOR = np.array([[-0.6, 0.5, 0.1], [0.0, -0.2, 0.2], [2.0, 0.0, -2.0]])


def test_varying_transitions_equal_enumeration():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=6)
        intervals = np.r_[rng.exponential(size=4), 0 if seed % 2 else 300]
        initial = rng.dirichlet(np.ones(3))
        emission, densities = oracle.gaussian(rng, 3, y)
        matrices = np.stack([expm(GENERATOR * interval) for interval in intervals])
        paths = oracle.Paths(initial, matrices, densities)
        varying = fx.HMM(initial, matrices, emission, time_varying=True)
        for model in (varying, fx.ContinuousTimeHMM(initial, GENERATOR, emission, intervals)):
            result = fx.smooth(model, y)
            close(
                (result.loglik, result.smoothed.probs),
                (paths.loglik, np.array([paths.probs(t, 6) for t in range(6)])),
            )
        assert fx.viterbi(varying, y).tolist() == paths.paths[paths.joint.argmax()].tolist()


def test_exponential_keeps_small_probabilities_and_zeros():
    rates = np.diag([1e-3, 1e3], 1)
    for interval in (1e-9, 1.0, 1e4):
        np.testing.assert_allclose(
            exponential(rates, interval), expm((rates - np.diag(rates.sum(1))) * interval), 1e-7, 1e-300
        )


def test_a_generator_is_recovered():
    intervals = np.random.default_rng(0).exponential(size=2999)
    emission = Gaussian([0, 3, 6], 1)
    _, y = fx.simulate(fx.ContinuousTimeHMM(None, GENERATOR, emission, intervals), jax.random.key(0), 3000)
    start = np.array([[-0.6, 0.3, 0.3], [0, -0.5, 0.5], [1, 0, -1]])
    fit = fx.fit(
        fx.ContinuousTimeHMM(None, start, emission, intervals), y, fixed=["emission", "generator[0, 0]"]
    )
    generator = np.asarray(fit.model.generator)
    assert generator[0, 0] == -0.6 and generator[1, 0] == generator[2, 1] == 0 and fit.parameters == 3
    close(generator.sum(1), 0.0)
    close(generator, GENERATOR, 0.15)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda e: fx.ContinuousTimeHMM(None, [[-1, 1], [1, -2]], e, [1]), r"generator\[1\] sums to -1"),
        (lambda e: fx.ContinuousTimeHMM(None, [[-1, 1], [1, -1]], e, [1, -1]), r"intervals\[1\] is -1"),
        (lambda e: fx.HMM([1, 0], np.full((5, 2, 2), 0.5), e), "time_varying=True"),
        (
            lambda e: fx.HMM([1, 0], [np.eye(2), np.ones((2, 2))], e, time_varying=True),
            r"transition\[1, 0\] sums to 2",
        ),
        (lambda e: fx.filter(fx.HMM([1, 0], [np.eye(2)], e, time_varying=True), [1, 2, 3]), "cover only 2"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build(Gaussian([0, 1], 1))
