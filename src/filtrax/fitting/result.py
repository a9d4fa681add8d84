"""What `fit` returns."""

import dataclasses
from typing import TYPE_CHECKING

import jax

from filtrax.fitting import parameter_table, stopping
from filtrax.fitting.diagnostics import Test
from filtrax.fitting.estimate import Estimate
from filtrax.fitting.summary import Summary
from filtrax.frames.views import View, Viewed

if TYPE_CHECKING:
    import pandas as pd


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult(Viewed, Estimate):
    """What `fit` returns: a fitted model and how it was reached. Print it for its `summary`.

    Attributes:
        model: The model at the estimates.
        loglik: Its log-likelihood.
        trace: The log-likelihood at the start and after each step. Under a transform it is padded with NaN.
            With priors, this and `start_logliks` include the log prior.
        steps: How many steps were taken.
        start_logliks: Where each start ended.
        parameters: The number of free parameters.
        loglik_error: The Monte Carlo standard error of `loglik`; zero unless the method is random.
    """

    @property
    def message(self) -> str:
        """Why the fit stopped."""
        return stopping.why_stopped(self)

    def summary(self, level: float = 0.95, *, robust: bool = False, tests: bool = True) -> Summary:
        """The estimates with their intervals, and whether the residuals reject the model.

        Args:
            level: The intervals' confidence level.
            robust: Whether to use `robust_stderr`.
            tests: False leaves out `diagnostics`, which cost a pass of the filter and its compilation.

        Returns:
            Something to print, which a notebook shows as HTML.
        """
        return Summary(self, level, robust, tests)

    def to_pandas(self, level: float = 0.95, *, robust: bool = False) -> "pd.DataFrame":
        """A row for each parameter. Those that belong to a column of the data or inputs bear its name.

        The intervals are Wald's. That of a variance or other positive parameter is taken on the log scale,
        and that of a probability or correlation on the logit scale; but within a standard error of a limit,
        it is the plain one, cut off there.

        Args:
            level: The intervals' confidence level.
            robust: Whether to use `robust_stderr`.

        Returns:
            The columns `estimate`, `stderr`, `lower`, `upper` and `note`, which says why any is missing.
        """
        return _frame(parameter_table.rows(self, level, robust))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each parameter, as `fixed` names it, with its `estimate`, `stderr` and any `note`."""
        return _frame(parameter_table.rows(self, named=False))[["estimate", "stderr", "note"]]

    def diagnostics(self) -> "pd.DataFrame":
        """Four tests of the one-step quantile residuals, pooled over series and components.

        They look for autocorrelation, for changing variance, for the wrong shape, and for bias or the wrong
        spread. None allows for the parameters having been fitted, so they err towards the model.

        Returns:
            A row for each test: its `method`, `statistic`, `df`, `p_value`, and whether it `rejects` at 1%.

        References:
            Ljung and Box (1978), On a measure of lack of fit in time series models, *Biometrika* 65, 297-303.

            Jarque and Bera (1987), A test for normality of observations and regression residuals,
            *International Statistical Review* 55, 163-172.
        """
        import pandas as pd

        tests = self._tests()
        table = pd.DataFrame(tests, columns=Test._fields).set_index("test").drop(columns="finding")
        return table.assign(rejects=[one.rejects for one in tests])

    def _view(self) -> View:
        return self.summary()._view()


def _frame(rows: list[parameter_table.Row]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=parameter_table.Row._fields).set_index("parameter")
