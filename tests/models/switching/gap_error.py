"""How far the verbs are from enumeration after a long gap. Run as a module, it prints the manual's table."""

import jax
import numpy as np

import filtrax as fx
from tests.conformance.evaluator import interpreted
from tests.models.switching.examples import persistent_switching
from tests.models.switching.oracle import Enumeration


def in_stds(mean, exact):
    """The error in the mean of a state with one entry, in exact standard deviations."""
    return np.abs(mean[:, 0] - exact.mean[:, 0]) / np.sqrt(exact.cov[:, 0, 0])


def errors(model, y, result, regimes):
    """The worst of each kind in `smooth`'s result and `viterbi`'s regimes."""
    enumeration = Enumeration(model, len(y))
    exact = enumeration.given(y)
    filtered = [in_stds(result.filtered.mean, enumeration.given(y[: t + 1]))[t] for t in range(len(y))]
    return {
        "loglik": abs(result.loglik - exact.loglik),
        "filtered mean": max(filtered),
        "smoothed mean": in_stds(result.smoothed.mean, exact).max(),
        "smoothed std": np.abs(np.sqrt(result.smoothed.var[:, 0] / exact.cov[:, 0, 0]) - 1).max(),
        "regime probability": np.abs(result.smoothed.weights - exact.regime_probs).max(),
        "viterbi": np.log(exact.weights.max() / exact.weight_of(regimes)),
    }


def with_gap(model, seed, length, gap):
    """A series from the model, missing from its second time on."""
    y = Enumeration(model, length).draw(np.random.default_rng(seed))
    y[1 : 1 + gap] = np.nan
    return y


def _print_rows(regimes, length, gaps):
    models = [persistent_switching(np.random.default_rng(seed), regimes, 1) for seed in range(20)]
    run = interpreted(
        lambda *given: (fx.smooth(*given), fx.viterbi(*given)), models[0], np.zeros((length, 1))
    )
    for gap in gaps:
        series = [with_gap(model, seed, length, gap) for seed, model in enumerate(models)]
        rows = [errors(model, y, *run(model, y)) for model, y in zip(models, series, strict=True)]
        print(f"{regimes} regimes, {gap} missing: median, worst")
        for name in rows[0]:
            values = [row[name] for row in rows]
            print(f"  {name:20} {np.median(values):.4f} {max(values):.4f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _print_rows(2, 10, (4, 7))
    _print_rows(3, 7, (4,))
    _print_rows(4, 6, (3,))
