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


def persistent_switching(rng, regimes=2, outputs=2):
    """One state. Each output keeps 0.6 to 0.95 of its lag, so what was missed matters long after."""
    model = random_switching(rng, regimes, 1, outputs)
    kept = rng.uniform(0.6, 0.95, (regimes, regimes, outputs, 1)) * np.eye(outputs)
    crossed = 0.3 * np.asarray(model.observation_transition) * (1 - np.eye(outputs))
    return changed(model, observation_transition=kept + crossed)


def changed(model, **fields):
    return fx.Switching(**(vars(model) | fields))
