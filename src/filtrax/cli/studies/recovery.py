"""Simulate, fit, and compare the estimates with the truth."""

import functools
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from pydantic import Field

import filtrax as fx
from filtrax.cli import models
from filtrax.cli.config import Config, Fit, Online, Runs
from filtrax.cli.report import Report
from filtrax.cli.studies import accuracy
from filtrax.core.model import Method, Model
from filtrax.core.parameters import entries
from filtrax.io import specs
from filtrax.io.schema import Section

# Parameters with a state on each of their last two axes. Any other has its states on the first.
_BETWEEN_STATES = ("transition", "generator")


class Recovery(Section):
    runs: Runs
    methods: list[dict[str, Any]] = Field(default_factory=list)
    """Methods to compare with the config's own, on the same data."""
    coverage: bool = False
    online: Online | None = None
    """Also score the states that online EM filters as it learns, with these settings."""
    published_accuracy: Annotated[float, Field(gt=0, lt=1)] | None = None
    """The share of states that a paper says are always right."""

    def run(self, config: Config, report: Report) -> None:
        truth = models.true_model(config)
        key = jax.random.key(config.simulation.seed)
        tables = {}
        shares = {}
        compared = [config.method, *self.methods]
        for name, method in zip(_names(compared), list(map(specs.build_method, compared)), strict=True):
            experiment = functools.partial(self._once, config, truth, method)
            outcome = _succeeded(report.monte_carlo(experiment, key, self.runs, keep=True).values, name)
            tables[name] = _estimates(truth, outcome)
            lines = [
                f"{name} method: {outcome['converged'].sum()} of {len(outcome['loglik'])} fits converged"
            ]
            shares[name] = pd.DataFrame(
                {law: accuracy.shares_right(counts) for law, counts in outcome.get("matches", {}).items()}
            )
            for law, right in shares[name].items():
                lines.append(f"states right, {law}: mean {right.mean():.1%}, least {right.min():.1%}")
            report.say("\n".join(lines))
        report.table("recovery", pd.concat(tables, names=["method"]), show=True)
        if (least := self.published_accuracy) is not None:
            own = next(iter(shares.values()))
            table = accuracy.against_published(own, least)
            report.say("The share of states right in a run, by the config's own method:")
            report.table("accuracy", table, show=True)
            report.say(accuracy.verdict(table))
            report.figure("accuracy", accuracy.picture(own, least, config.title))

    def _once(self, config: Config, truth: Model, method: Method | None, key: Array) -> dict[str, Any]:
        states, y = fx.simulate(truth, key, config.simulation.steps)
        is_discrete = jnp.issubdtype(states.dtype, jnp.integer)
        if not is_discrete and (self.online is not None or self.published_accuracy is not None):
            raise ValueError("the study's online and published_accuracy need a model with discrete states")
        start = models.starting_model(config.model, y)
        settings = config.fit or Fit()
        fit = models.fitted(start, y, settings, method)
        outcome = {"model": fit.model, "converged": fit.converged, "loglik": fit.loglik}
        if self.coverage:
            # With no standard error there is no interval, and that counts as a miss.
            outcome["stderr"] = jax.tree.map(jnp.nan_to_num, fit.stderr)
        if is_discrete:
            result: Any = fx.smooth(fit.model, y, method=method)
            known: Any = fx.filter(truth, y, method=method)
            laws = {
                "filtered": result.filtered,
                "smoothed": result.smoothed,
                accuracy.TRUE_MODEL: known.filtered,
            }
            if self.online is not None:
                learner = fx.OnlineEM(**self.online.model_dump(exclude_none=True))
                state, path = learner.update(learner.init(start, settings.fixed, method=method), y)
                outcome["online_loglik"] = state.loglik  # not finite if it failed, so the run is left out
                laws["filtered, online"] = path.filtered
            actual = jax.nn.one_hot(states, known.filtered.probs.shape[1]).T
            outcome["overlap"] = actual @ result.smoothed.probs
            outcome["matches"] = {
                name: actual @ jax.nn.one_hot(law.mode, law.probs.shape[1]) for name, law in laws.items()
            }
        return outcome


def _names(methods: list[Any]) -> list[str]:
    names = [spec.get("name", "") if spec else "default" for spec in methods]
    return [
        f"{name} {names[: i + 1].count(name)}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]


def _succeeded(outcome: dict[str, Any], name: str) -> dict[str, Any]:
    """The runs with finite results, converged or not: leaving out the slow ones would bias the study."""
    ok = np.all([np.isfinite(leaf).reshape(len(leaf), -1).all(1) for leaf in jax.tree.leaves(outcome)], 0)
    if not ok.any():
        raise ValueError(f"every fit by the {name} method failed")
    return dict(jax.tree.map(lambda leaf: leaf[ok], outcome))


def _relabelled(models: Any, orders: np.ndarray) -> Any:
    """Each run's parameters with its states in that run's order. Shared ones have no axis of states."""

    def reorder(path: Any, leaf: np.ndarray) -> np.ndarray:
        if path[0].name in _BETWEEN_STATES:
            return np.stack([one[..., order, :][..., order] for one, order in zip(leaf, orders, strict=True)])
        if path[0].name == "intervals" or leaf.shape[:2] != orders.shape:
            return leaf
        return leaf[np.arange(len(leaf))[:, None], orders]

    return jax.tree.map_with_path(reorder, models)


def _estimates(truth: Model, outcome: dict[str, Any]) -> pd.DataFrame:
    fits = {part: outcome[part] for part in ("model", "stderr") if part in outcome}
    known = entries(truth)
    if "overlap" in outcome:
        _, true_states, fitted_states = outcome["overlap"].shape
        if true_states == fitted_states:
            # A fit numbers its states arbitrarily, so each takes the name of the true state it most shares.
            orders = np.array([accuracy.best_matching(one)[1] for one in outcome["overlap"]])
            fits = {part: _relabelled(values, orders) for part, values in fits.items()}
        else:
            known = {}
    estimates = pd.DataFrame(entries(fits["model"], 1))
    true = pd.Series(known, dtype=float).reindex(estimates.columns)
    table = pd.DataFrame({"truth": true, "mean": estimates.mean(), "bias": estimates.mean() - true})
    table["bias_stderr"] = estimates.sem()
    table["spread"] = estimates.std()
    if "stderr" in outcome:
        errors = pd.DataFrame(entries(fits["stderr"], 1))
        table["coverage95"] = (
            ((estimates - true).abs() <= 1.96 * errors).mean().where((errors != 0).any() & true.notna())
        )
    return table.rename_axis("parameter")
