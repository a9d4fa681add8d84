"""The commands' options."""

from pathlib import Path
from typing import Annotated, Any

import typer

FAMILIES = (
    "arima",
    "structural",
    "dynamic_factor",
    "linear_gaussian",
    "local_level",
    "hmm",
    "fractional_linear",
    "fractional_hmm",
    "deterministic",
    "rational",
    "multiplicative",
    "stochastic_volatility",
    "continuous_time_hmm",
    "continuous_linear",
    "markov_autoregression",
)
"""Those that have a guess."""
EMISSIONS = (
    "gaussian",
    "autoregressive",
    "multivariate_gaussian",
    "categorical",
    "poisson",
    "student_t",
    "vector_autoregressive",
)
EXAMPLES = "elnino", "nile"

TRENDS = "level", "linear", "smooth", "damped"


def _option(text: str, panel: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)


_TABLE = "Reading the table"
_MODEL = "The model"
_FIT = "Fitting"
Table = Annotated[Path, typer.Argument(metavar="DATA", help="A table: delimited text, or .xlsx.")]
Out = Annotated[
    Path | None, _option("The folder to write in; by default one in out/, named after the input.")
]
AsJson = Annotated[bool, _option("Print the results as JSON.", None, "--json")]
NoCache = Annotated[
    bool, _option("Neither read nor keep compiled programs in the cache folder.", None, "--no-cache")
]
Cores = Annotated[int | None, _option("The most cores for many fits, starts or runs to use; all by default.")]
Ahead = Annotated[int, _option("Also forecast this many steps.")]
Columns = Annotated[
    list[str] | None, _option("The data's column, if there are several. Repeat it for vectors.", _TABLE)
]
Inputs = Annotated[
    list[str] | None,
    _option(
        "A column of covariates. Repeat it for more. To forecast, end the table with their next rows.", _TABLE
    ),
]
Time = Annotated[str | None, _option("The time column, if it is not obvious; or 'none'.", _TABLE)]
Ids = Annotated[
    str | None, _option("A column that says which series each row belongs to; or 'none'.", _TABLE)
]
Gaps = Annotated[
    str | None, _option("'fill' absent times with missing values (the default), or 'close' them up.", _TABLE)
]
Dates = Annotated[str | None, _option("'dmy' or 'mdy', for dates such as 01/02/2020.", _TABLE)]
Decimal = Annotated[str | None, _option("'.' or ',', for numbers such as 1,234.", _TABLE)]
Missing = Annotated[list[str] | None, _option("A further spelling of a missing value, such as -999.", _TABLE)]
Encoding = Annotated[
    str | None, _option("The text's code page, if it is not Unicode or Windows-1252.", _TABLE)
]
Sheet = Annotated[str | None, _option("The workbook's sheet, if several hold data.", _TABLE)]
Log = Annotated[
    bool, _option("Model the logarithm, as suits a season that grows with the level.", _TABLE, "--log")
]
LogReturns = Annotated[bool, _option("Model the changes in the logarithm.", _TABLE, "--log-returns")]
Demean = Annotated[bool, _option("Subtract the mean.", _TABLE, "--demean")]
Anomaly = Annotated[bool, _option("Subtract each calendar month's mean.", _TABLE, "--anomaly")]

Family = Annotated[
    str | None, _option(f"One of {', '.join(FAMILIES)}. By default one of the first three is chosen.", _MODEL)
]
Period = Annotated[
    list[float] | None,
    _option(
        "A season's length in rows, or 1 for none; by default from the dates. Repeat it for more.", _MODEL
    ),
]
Order = Annotated[str | None, _option("For arima: p,d,q. By default the orders are sought.", _MODEL)]
SeasonalOrder = Annotated[str | None, _option("For arima: P,D,Q, at multiples of the period.", _MODEL)]
Trend = Annotated[str | None, _option(f"For structural: {', '.join(TRENDS)}; linear by default.", _MODEL)]
Harmonics = Annotated[int | None, _option("For structural: how many waves make up each season.", _MODEL)]
Cycle = Annotated[bool, _option("For structural: add a cycle.", _MODEL, "--cycle")]
Factors = Annotated[int | None, _option("For dynamic_factor: how many.", _MODEL)]
States = Annotated[int | None, _option("The number of states; an hmm has 2 by default.", _MODEL)]
Emission = Annotated[str | None, _option(f"For an hmm: {', '.join(EMISSIONS)}.", _MODEL)]
Lags = Annotated[
    int | None,
    _option("For hmm, markov_autoregression and dynamic_factor: the autoregression's order.", _MODEL),
]
Shared = Annotated[
    list[str] | None, _option("A parameter that all states have in common, such as scale.", _MODEL)
]
Shape = Annotated[int | None, _option("For the multiplicative model: the noise's shape.", _MODEL, "--k")]
Dynamics = Annotated[str | None, _option("For the deterministic model: logistic or cosine.", _MODEL)]

Each = Annotated[bool, _option("Fit every column, or every series of --series, by itself.", _FIT, "--each")]
Using = Annotated[str | None, _option("'lbfgs' (the default) or 'em'.", _FIT)]
Starts = Annotated[int | None, _option("How many starting points to try.", _FIT)]
Seed = Annotated[int | None, _option("Draws the starting points after the first.", _FIT)]
Fixed = Annotated[list[str] | None, _option("A parameter to hold at its guess.", _FIT)]
MaxSteps = Annotated[int | None, _option("The most steps that the fit may take; 2000 by default.", _FIT)]
Robust = Annotated[
    bool, _option("Give standard errors that allow for noise of the wrong law.", _FIT, "--robust")
]

Horizon = Annotated[int, _option("How many steps ahead to score.")]
Start = Annotated[
    int | None, _option("How many rows to fit before the first forecast; by default three quarters.")
]
Refit = Annotated[int | None, _option("Fit again after every so many rows; by default never.")]
