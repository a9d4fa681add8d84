"""A case made ready for the checks, with the programs that several of them share."""

import copy
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax.core.joint_constraints import Probabilities
from filtrax.core.parameters import leaves
from tests.conformance.cases import CASES
from tests.conformance.evaluator import interpreted
from tests.support import close, on_host

LENGTH = 12
LONG = 1499
# A forecast from here reaches the end of the series.
ORIGIN = 9
# These share their compilations.
QUICK = ("shapes", "look-ahead", "missing", "bad data", "retrace")
ONE_OF_EACH_KIND = (
    "kalman-steady-state",
    "kalman-driven-factored",
    "hmm-gaussian",
    "own-particle",
    "switching",
)


def oldest(name, what):
    """JAX's versions differ in their transforms, so one case for each runner and derivative meets both."""
    return [pytest.mark.oldest] if what == "transforms" and name in ONE_OF_EACH_KIND else []


def checks(what):
    """Run a test on each case that does not lack `what`."""
    speed = [] if what in QUICK else [pytest.mark.slow]
    rare = [pytest.mark.slow, pytest.mark.exhaustive]
    marks = {"all": speed, "quick": speed and rare, "none": rare}
    names = [
        pytest.param(
            name,
            marks=[pytest.mark.xdist_group(name), *marks[case.routine], *oldest(name, what)],
        )
        for name, case in CASES.items()
        if not {what, "single series" if what != "transforms" else what} & set(case.lacks)
    ]
    return pytest.mark.parametrize("subject", names, indirect=True, scope="session")


def stacked(trees):
    return jax.tree.map(lambda *parts: np.stack(parts) if eqx.is_array(parts[0]) else parts[0], *trees)


def with_gaps(y, times):
    y = y.copy()
    y[times] = np.nan
    return y


class Subject:
    def __init__(self, name):
        self.case = CASES[name]
        self.model = self.case.model()
        self.method = self.case.method()
        self.given = {"inputs": self.case.inputs, "times": self.case.times}
        self.long = np.asarray(fx.simulate(self.model, jax.random.key(1), LONG, **self.given)[1], float)
        self.y = self.long[:LENGTH]
        self.other = self.long[-LENGTH:]
        self._known = {}
        self._bind_verbs()

    def _bind_verbs(self):
        for verb in (
            "filter",
            "smooth",
            "loglik",
            "forecast",
            "residuals",
            "fitted",
            "impute",
            "viterbi",
            "sample_paths",
        ):
            setattr(self, verb, functools.partial(getattr(fx, verb), method=self.method, **self.given))
        self.gradient = eqx.filter_jit(eqx.filter_grad(self.loglik))

    def rows(self, times):
        """What `step` is given beside `y`, at these times."""
        return jax.tree.map(lambda leaf: leaf[times], {"inputs": self.case.inputs, "time": self.case.times})

    def init(self, model):
        return fx.init(model, method=self.method, **self.rows(0))

    def under(self, method):
        other = copy.copy(self)
        other.method = method
        other._bind_verbs()
        return other

    def close(self, actual, expected, looser=1):
        close(actual, expected, looser * self.case.tolerance)

    def results(self, model, y, laws=None):
        """The likelihood; and for each of `laws`, the moments and status that its verb gives."""
        verbs = {
            "filtered": lambda: self.filter(model, y),
            "smoothed": lambda: self.smooth(model, y),
            "state": lambda: self.forecast(model, y[:ORIGIN], LENGTH - ORIGIN),
        }
        found = {"loglik": self.loglik(model, y)}
        for name in self.case.laws if laws is None else laws:
            result = verbs[name]()
            found[name] = getattr(result, name).mean, getattr(result, name).var, result.status.ok
        return found

    def loss(self, model, y):
        """One number that depends on every result that has a derivative."""
        found = self.results(model, y, self.case.differentiable)
        total = found["loglik"]
        for name in self.case.differentiable:
            mean, var, _ = found[name]
            # Each time has its own weight, or a batch that changed places with time would go unseen.
            weights = np.linspace(1, 2, mean.size).reshape(mean.shape)
            total += (weights * (jnp.sin(mean) + var)).sum()
        return total

    @functools.cached_property
    def loss_and_gradient(self):
        return interpreted(eqx.filter_value_and_grad(self.loss), self.model, self.y)

    @functools.cached_property
    def batches(self):
        """As many series as each is long: complete, which takes the fast paths, and with gaps in some."""
        complete = self.long[: LENGTH**2].reshape(LENGTH, *self.y.shape)[np.arange(LENGTH) % 4]
        return complete, with_gaps(complete, ([1, 5, 5], [3, 2, 6]))

    @functools.cached_property
    def models(self):
        """One for each series of a batch."""
        return [self.model, self._nudged(0.95)] * (LENGTH // 2)

    def _nudged(self, factor):
        def moved(leaf):
            if not leaf.trainable:
                return leaf.value
            value = np.asarray(leaf.value)
            if isinstance(leaf.constraint, Probabilities):
                return jnp.asarray(value**factor / (value**factor).sum(-1, keepdims=True))
            return jnp.asarray(factor * value)

        return jax.tree.unflatten(jax.tree.structure(self.model), map(moved, leaves(self.model)))

    def one_by_one(self, function, ys, own=False, model=None):
        """`function` on each series in a plain loop, with its own model, the one given or the case's."""
        models = self.models if own else [model or self.model] * len(ys)
        rows = []
        for model, y in zip(models, ys, strict=True):
            if (call := (function.__name__, id(model), y.tobytes())) not in self._known:
                self._known[call] = on_host(function(model, y))
            rows.append(self._known[call])
        return stacked(rows)
