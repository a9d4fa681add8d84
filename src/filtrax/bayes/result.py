"""What `posterior` returns."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from filtrax.bayes import checks, predictive
from filtrax.bayes.chains import Run
from filtrax.bayes.chart import Chart
from filtrax.bayes.density import Target
from filtrax.core.compiling import jit
from filtrax.core.constraints import entry_name
from filtrax.core.parameters import leaves, require_count, require_level
from filtrax.core.results import Forecast, SmoothResult
from filtrax.core.shell import Call
from filtrax.fitting.parameter_table import with_names
from filtrax.fitting.priors import distinct_entries
from filtrax.frames.views import Shown, Table, View, Viewed, number

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 80


class Posterior(Viewed):
    """What `posterior` returns: draws of a model's parameters. Print it for a summary.

    Attributes:
        draws: Shaped like the model, with `(chains, draws)` leading in every field.
            `jax.tree.map(lambda a: a[0, 5], draws)` is one model.
        divergent: For each draw, whether its transition diverged or met a failure of the filter.
        warnings: Each reason not to trust the draws, in words. It is empty if none was found.
    """

    def __init__(self, target: Target, run: Run, call: Call) -> None:
        chart = target.chart
        self._call = call._replace(model=chart.anchor)
        self._several = len(target.problem.y) > 1
        self._noisy = target.problem.traits.noisy
        self._run = run
        found = leaves(chart.anchor)
        moved = _values(chart, run.positions.astype(chart.origin.dtype))
        self._free = {found[part.leaf].name: value for part, value in zip(chart.parts, moved, strict=True)}
        # What is held may be a long series, so it is only viewed as repeated.
        values = [self._free.get(leaf.name, _repeated(leaf.value, run.positions.shape[:2])) for leaf in found]
        self.draws: Any = jax.tree.unflatten(jax.tree.structure(chart.anchor), values)
        self.divergent = run.records.divergent
        self._names = []
        columns = []
        for part, value in zip(chart.parts, moved, strict=True):
            leaf = found[part.leaf]
            for index in map(tuple, np.argwhere(part.moving & distinct_entries(leaf)).tolist()):
                self._names.append(entry_name(leaf.name, with_names(chart.anchor, leaf.name, index)))
                columns.append(np.asarray(value)[np.s_[:, :] + index])
        self._entries = np.stack(columns, -1)
        self._mixing = checks.mixing(self._entries)
        switched = checks.switched_share(chart.anchor, self.draws)
        self.warnings = checks.doubts(run, self._names, self._mixing, switched)

    def to_pandas(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each free parameter.

        Args:
            level: The probability between `lower` and `upper`, which leave out equal tails.

        Returns:
            The columns `mean`, `std`, `lower`, `median` and `upper`; the rank-normalised split `r_hat`; and
                the effective numbers of draws for the middle and the tails, `ess_bulk` and `ess_tail`.

        References:
            Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and
            localization, *Bayesian Analysis* 16, 667-718.
        """
        import pandas as pd

        return pd.DataFrame(self._columns(level), pd.Index(self._names, name="parameter"))

    def summary(self, level: float = 0.95) -> Viewed:
        """The table of `to_pandas`, with the divergences and any warnings.

        Args:
            level: The intervals' probability.

        Returns:
            Something to print, which a notebook shows as HTML.
        """
        return Shown(self._view(level))

    def to_arviz(self) -> Any:
        """The draws of the free fields and the sampler's statistics, for ArviZ's plots and checks.

        Returns:
            What the installed ArviZ makes: a `DataTree`, or before version 1 an `InferenceData`.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        records = self._run.records
        groups = {
            "posterior": {name: np.asarray(value) for name, value in self._free.items()},
            "sample_stats": {
                "diverging": records.divergent,
                "lp": records.log_density,
                "acceptance_rate": records.acceptance,
                "n_steps": records.evaluations,
            },
        }
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def forecast(
        self, steps: int, *, y: Any = None, inputs: Any = None, times: Any = None, draws: int = 500
    ) -> Forecast:
        """The posterior predictive laws, which allow for the parameters being unknown.

        Args:
            steps: How many times ahead.
            y: The series to continue, if not the one that was sampled on. After a list, give one of them.
            inputs: As for `fx.forecast`. By default those that were sampled on, if they reach far enough.
            times: The same.
            draws: The most draws to average over, evenly spaced through the chains.

        Returns:
            As `fx.forecast` does, with each law a mixture over the draws.
        """
        steps = require_count("steps", steps)
        return predictive.forecast(self._for(y, inputs, times), self._some(draws), steps)

    def smooth(
        self, *, y: Any = None, inputs: Any = None, times: Any = None, draws: int = 200
    ) -> SmoothResult:
        """The law of each state given the data alone, with the parameters averaged out.

        Args:
            y: As for `forecast`.
            inputs: As for `fx.smooth`. By default those that were sampled on.
            times: The same.
            draws: The most draws to average over. Time and memory grow in proportion.

        Returns:
            The `smoothed` laws. `filtered` and `predicted` are `None`, as the draws have seen all the data;
                `loglik` and `step_loglik` are means over the draws.
        """
        return predictive.smooth(self._for(y, inputs, times), self._some(draws))

    def _for(self, y: Any, inputs: Any, times: Any) -> Call:
        call = self._call
        if y is not None:
            return call._replace(y=y, inputs=inputs, times=times)
        if self._several:
            raise ValueError("this posterior is of a list of series; give the one you mean as y=")
        return call._replace(
            inputs=call.inputs if inputs is None else inputs, times=call.times if times is None else times
        )

    def _some(self, draws: int) -> Any:
        return checks.thinned(self.draws, require_count("draws", draws))

    def _columns(self, level: float) -> dict[str, np.ndarray]:
        values = self._entries.reshape(-1, len(self._names)).astype(float)
        half = require_level(level) / 2
        lower, median, upper = np.quantile(values, [0.5 - half, 0.5, 0.5 + half], 0)
        moments = {"mean": values.mean(0), "std": values.std(0, ddof=1)}
        return moments | {"lower": lower, "median": median, "upper": upper} | self._mixing._asdict()

    def _view(self, level: float = 0.95) -> View:
        chains, draws = self.divergent.shape
        sampler = "pseudo-marginal Metropolis" if self._noisy else "NUTS"
        verdict = "; do not trust these draws yet" * bool(self.warnings)
        figures = f"{chains} chain{'s' * (chains > 1)} of {draws} draws   "
        figures += (
            f"acceptance {self._run.records.acceptance.mean():.2f}   divergences {self.divergent.sum()}"
        )
        figures += f"   Monte Carlo error of the log-likelihood {self._run.noise:.2g}" * self._noisy
        ends = [f"{side} {100 * level:g}%" for side in ("lower", "upper")]
        header = "parameter", "mean", "std", ends[0], "median", ends[1], "R-hat", "bulk ESS", "tail ESS"
        rows = []
        for name, *numbers, r_hat, bulk, tail in zip(
            self._names, *self._columns(level).values(), strict=True
        ):
            with np.errstate(all="ignore"):
                digits = int(np.clip(np.nan_to_num(3 + np.log10(abs(numbers[0]) / numbers[1] + 1)), 3, 15))
            shown = [number(value, 3 if i == 1 else digits) for i, value in enumerate(numbers)]
            rows.append((name, *shown, f"{r_hat:.3f}", f"{bulk:.0f}", f"{tail:.0f}"))
        more = [f"... and {len(rows) - _MOST_ROWS} more; to_pandas() has them all"] * (len(rows) > _MOST_ROWS)
        title = f"Posterior of {type(self._call.model).__name__}, by {sampler}{verdict}"
        return View(title, [[figures], Table(header, rows[:_MOST_ROWS]), more + self.warnings])


def _repeated(value: Any, shape: tuple[int, ...]) -> Any:
    return np.broadcast_to(value, shape + value.shape) if eqx.is_array(value) else value


@jit
def _values(chart: Chart, positions: Float[Any, "chains draws coordinates"]) -> list[Array]:
    """Of the leaves that move."""

    def at(position: Array) -> list[Array]:
        values = jax.tree.leaves(chart.at(position)[0])
        return [values[part.leaf] for part in chart.parts]

    return jax.vmap(jax.vmap(at))(positions)
