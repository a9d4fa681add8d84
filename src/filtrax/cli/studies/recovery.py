"""Simulate, fit, and compare the estimates with the truth."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from pydantic import Field

import filtrax as fx
from filtrax.cli import models
from filtrax.cli.config import Config, Fit, Runs
from filtrax.cli.report import Report
from filtrax.core.model import Method, Model
from filtrax.core.parameters import entries
from filtrax.io import specs
from filtrax.io.schema import Section

_MOST_RELABELLED_STATES = 5


class Recovery(Section):
    runs: Runs
    methods: list[dict[str, Any]] = Field(default_factory=list)
    """Methods to compare with the config's own, on the same data."""
    coverage: bool = False

    def run(self, config: Config, report: Report) -> None:
        truth, key, tables = models.true_model(config), jax.random.key(config.simulation.seed), {}
        for spec in (config.method, *self.methods):
            method, name = specs.build_method(spec), spec["name"] if spec else "default"
            experiment = functools.partial(self._once, config, truth, method)
            outcome = report.monte_carlo(experiment, key, self.runs, keep=True).values
            tables[name] = _estimates(truth, outcome)
            lines = [f"{name} method: {outcome['converged'].sum()} of {self.runs} fits converged"]
            for law, shares in outcome.get("accuracy", {}).items():
                lines.append(f"states right, {law}: mean {shares.mean():.1%}, least {shares.min():.1%}")
            report.say("\n".join(lines))
        report.table("recovery", pd.concat(tables, names=["method"]), show=True)

    def _once(self, config: Config, truth: Model, method: Method | None, key: Array) -> dict[str, Any]:
        states, y = fx.simulate(truth, key, config.simulation.steps)
        fit = models.fitted(models.starting_model(config.model, y), y, config.fit or Fit(), method)
        outcome = {"model": fit.model, "converged": fit.converged, "loglik": fit.loglik}
        if self.coverage:
            # With no standard error there is no interval, and that counts as a miss.
            outcome["stderr"] = jax.tree.map(jnp.nan_to_num, fit.stderr)
        if jnp.issubdtype(states.dtype, jnp.integer):
            result, known = fx.smooth(fit.model, y, method=method), fx.filter(truth, y, method=method)
            laws = {
                "filtered": result.filtered,
                "smoothed": result.smoothed,
                "filtered, true model": known.filtered,
            }
            outcome["accuracy"] = {name: _accuracy(law, states) for name, law in laws.items()}
        return outcome


def _accuracy(law: Any, states: Array) -> Array:
    """The share of times whose likeliest state is the true one, under the best naming of the states."""
    count = law.probs.shape[1]
    namings = (
        list(itertools.permutations(range(count)))
        if count <= _MOST_RELABELLED_STATES
        else [tuple(range(count))]
    )
    return (jnp.array(namings)[:, law.mode] == states).mean(1).max()


def _estimates(truth: Model, outcome: dict[str, Any]) -> pd.DataFrame:
    """Over the fits with a finite likelihood, converged or not: leaving out the slow ones would bias it."""
    usable = np.isfinite(outcome["loglik"])
    estimates = pd.DataFrame(entries(outcome["model"], 1))[usable]
    true = pd.Series(entries(truth), dtype=float).reindex(estimates.columns)
    table = pd.DataFrame({"truth": true, "mean": estimates.mean(), "bias": estimates.mean() - true})
    table["bias_stderr"], table["spread"] = estimates.sem(), estimates.std()
    if "stderr" in outcome:
        errors = pd.DataFrame(entries(outcome["stderr"], 1))[usable]
        table["coverage95"] = ((estimates - true).abs() <= 1.96 * errors).mean().where((errors != 0).any())
    return table.rename_axis("parameter")
