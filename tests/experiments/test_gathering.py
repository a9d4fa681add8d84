import numpy as np
import pytest
from jax.experimental import multihost_utils

from filtrax.experiments import monte_carlo
from filtrax.experiments.checkpoint import Share
from filtrax.experiments.summary import Summary
from tests.support import close


@pytest.mark.parametrize("keep", [False, True])
def test_unequal_shares_come_through_the_collective_unrounded(monkeypatch, keep):
    spans = [range(3), range(3, 5)]
    rows = np.random.default_rng(0).normal(size=(5, 2))
    shares = [
        Share(3, Summary.of(rows[:2]), np.array([2]), [rows[:3]] * keep),
        Share(2, Summary.of(rows[3:]), np.array([], int), [rows[3:]] * keep),
    ]
    sent = []
    monkeypatch.setattr(
        multihost_utils, "process_allgather", lambda part: sent.append(part) or np.stack([sent[0], part])
    )
    for share in shares:  # the second call receives what both sent
        received = monte_carlo._gathered(share, spans, keep)
    for ours, theirs in zip(received, shares, strict=True):
        close((ours.done, ours.summary, ours.failures), (theirs.done, theirs.summary, theirs.failures), 0)
    close(np.concatenate([part for share in received for part in share.kept]), rows[: 5 * keep], 0)
