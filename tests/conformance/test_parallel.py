"""`Parallel()` gives the plain scan's answers for every case that it suits."""

import equinox as eqx
import numpy as np
import pytest

import filtrax as fx
from filtrax.core.binding import as_panel
from tests.conformance.evaluator import interpreted
from tests.conformance.subject import checks, with_gaps

# Prime, so that the last of its three chunks is short; and it shares the eager programs of shorter series.
LENGTH = 61


@checks("parallel")
def test_parallel_equals_the_scan(subject):
    if not isinstance(subject.method, fx.Kalman | None) or not fx.Parallel.suits(
        as_panel(subject.model, subject.y, **subject.given)[0]
    ):
        pytest.skip("it has no parallel form")

    def answers(subject, model, y):
        result = subject.smooth(model, y)
        laws = [(law.mean, law.var) for law in (result.predicted, result.filtered, result.smoothed)]
        is_chain = hasattr(result.smoothed, "probs")
        return result.status.ok, result.step_loglik, laws, subject.viterbi(model, y) if is_chain else None

    parallel = subject.under(fx.Parallel())
    complete = subject.long[:LENGTH]
    run = interpreted(lambda *given: answers(parallel, *given), subject.model, complete)
    gradients = [
        interpreted(eqx.filter_value_and_grad(one.loglik), subject.model, complete)
        for one in (parallel, subject)
    ]
    for y in (complete, with_gaps(complete, np.r_[0, 19:24, 42, 60])):
        subject.close(run(subject.model, y), answers(subject, subject.model, y))
        subject.close(*(gradient(subject.model, y) for gradient in gradients))
