import numpy as np

import filtrax as fx
from tests.models.linear.oracle import random_cov


def random_switching(rng, regimes=2, states=2, outputs=2, feedback=True):
    size = states + outputs
    pair = regimes, regimes
    covs = np.array([random_cov(rng, size) + 0.1 * np.eye(size) for _ in range(regimes * (regimes + 1))])
    return fx.Switching(
        rng.dirichlet(np.ones(regimes)),
        rng.dirichlet(2 * np.ones(regimes), regimes),
        rng.normal(size=(regimes, size)),
        covs[:regimes],
        rng.uniform(-0.5, 0.5, (*pair, states, states)),
        rng.uniform(-0.5, 0.5, (*pair, outputs, outputs)),
        rng.normal(size=(*pair, size)),
        covs[regimes:].reshape(*pair, size, size),
        rng.uniform(-0.5, 0.5, (*pair, states, outputs)) if feedback else None,
    )
