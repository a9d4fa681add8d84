"""The commands and their options. Nothing heavy is imported until they have been read and checked."""

import difflib
import gc
import os
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

FAMILIES = (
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

# JAX 0.10 compiles a loop into one kernel only if it is tiny; later versions do so by default.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"


def _option(text: str, panel: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)


_TABLE = "Reading the table"
_FIT = "Fitting"
Table = Annotated[Path, typer.Argument(metavar="DATA", help="A table: delimited text, or .xlsx.")]
Out = Annotated[
    Path | None, _option("The folder to write in; by default one in out/, named after the input.")
]
AsJson = Annotated[bool, _option("Print the results as JSON.", None, "--json")]
NoCache = Annotated[
    bool, _option("Neither read nor keep compiled programs in the cache folder.", None, "--no-cache")
]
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


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        """An option's bad value gets one line, like any other bad input."""
        try:
            return super().invoke(ctx)
        except typer.BadParameter as error:
            _refuse(error.format_message())


app = typer.Typer(cls=_Commands, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"filtrax {version('filtrax')}")
        raise typer.Exit


@app.callback()
def about(
    _: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Fit state-space models, estimate their hidden states, and forecast.

    To see it work, run: filtrax run elnino
    """


@app.command()
def fit(
    data: Table,
    model: Annotated[str, typer.Option(help=f"One of {', '.join(FAMILIES)}.")],
    out: Out = None,
    forecast: Ahead = 0,
    as_json: AsJson = False,
    no_cache: NoCache = False,
    states: Annotated[int | None, _option("The number of states; an hmm has 2 by default.", _FIT)] = None,
    emission: Annotated[str | None, _option(f"For an hmm: {', '.join(EMISSIONS)}.", _FIT)] = None,
    lags: Annotated[
        int | None, _option("For an hmm or a markov_autoregression: the autoregression's order.", _FIT)
    ] = None,
    shared: Annotated[
        list[str] | None, _option("A parameter that all states have in common, such as scale.", _FIT)
    ] = None,
    k: Annotated[int | None, _option("For the multiplicative model: the noise's shape.", _FIT, "--k")] = None,
    dynamics: Annotated[str | None, _option("For the deterministic model: logistic or cosine.", _FIT)] = None,
    using: Annotated[str | None, _option("'lbfgs' (the default) or 'em'.", _FIT)] = None,
    starts: Annotated[int | None, _option("How many starting points to try.", _FIT)] = None,
    seed: Annotated[int | None, _option("Draws the starting points after the first.", _FIT)] = None,
    fixed: Annotated[list[str] | None, _option("A parameter to hold at its guess.", _FIT)] = None,
    log_returns: Annotated[
        bool, _option("Model the changes in the logarithm.", _TABLE, "--log-returns")
    ] = False,
    demean: Annotated[bool, _option("Subtract the mean.", _TABLE, "--demean")] = False,
    anomaly: Annotated[bool, _option("Subtract each calendar month's mean.", _TABLE, "--anomaly")] = False,
    column: Columns = None,
    inputs: Inputs = None,
    time: Time = None,
    series: Ids = None,
    gaps: Gaps = None,
    dates: Dates = None,
    decimal: Decimal = None,
    missing: Missing = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Fit a model to a table. Writes model.json, states.csv and states.png."""
    _require_choice("--model", model, (*FAMILIES, "switching"))
    _require_choice("--emission", emission, EMISSIONS)
    _require_choice("--using", using, ("lbfgs", "em"))
    _require_files(data)
    layout = _given(
        column=column,
        inputs=inputs or None,
        time=time,
        series=series,
        gaps=gaps,
        dates=dates,
        decimal=decimal,
        missing=missing,
        encoding=encoding,
        sheet=sheet,
    )
    transforms = [
        name
        for name, asked in (("log_return", log_returns), ("anomaly", anomaly), ("demean", demean))
        if asked
    ]
    settings = {
        "title": f"{data.name}: {model}",
        "data": {"path": str(data), "transform": transforms, **layout},
        "model": {
            "family": model,
            "guess": _given(
                states=states, emission=emission, lags=lags, shared=shared or None, k=k, dynamics=dynamics
            ),
        },
        "fit": _given(using=using, starts=starts, seed=seed, fixed=fixed),
        "output": {"forecast": forecast},
    }
    _carry_out("fit", as_json, no_cache, settings, data, out)


@app.command()
def apply(
    model: Annotated[Path, typer.Argument(help="A model.json, from fit or from filtrax.save.")],
    data: Table,
    out: Out = None,
    forecast: Ahead = 0,
    smooth: Annotated[
        bool, typer.Option("--smooth/--filter", help="Use all the data for each state, or only its past.")
    ] = True,
    as_json: AsJson = False,
    no_cache: NoCache = False,
    column: Columns = None,
    inputs: Inputs = None,
    time: Time = None,
    series: Ids = None,
    gaps: Gaps = None,
    dates: Dates = None,
    decimal: Decimal = None,
    missing: Missing = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Estimate a table's states under a saved model, reading and transforming it as the fitted data was."""
    _require_files(model, data)
    table = _given(
        inputs=inputs or None,
        time=time,
        series=series,
        gaps=gaps,
        dates=dates,
        decimal=decimal,
        missing=missing,
    )
    file = _given(column=column or None, encoding=encoding, sheet=sheet)
    _carry_out(
        "apply", as_json, no_cache, model, data, out, {"forecast": forecast, "smooth": smooth}, table, file
    )


@app.command()
def run(
    config: Annotated[
        Path, typer.Argument(help="A TOML file, or the name of a bundled example: elnino or nile.")
    ],
    out: Out = None,
    as_json: AsJson = False,
    no_cache: NoCache = False,
) -> None:
    """Run a config: simulate or read data, fit, estimate the states, and run any Monte Carlo study."""
    if str(config) not in EXAMPLES:
        _require_files(config)
    _carry_out("run", as_json, no_cache, config, out)


def _carry_out(name: str, as_json: bool, no_cache: bool, *arguments: Any) -> None:
    from filtrax.cli import commands

    if cause := commands.carry_out(getattr(commands, name), arguments, as_json, cached=not no_cache):
        _refuse(cause)


def _refuse(cause: str) -> NoReturn:
    """Bad input ends in one line on standard error and exit status 2."""
    print(f"error: {cause}", file=sys.stderr)
    raise typer.Exit(2) from None


def _require_choice(option: str, given: str | None, choices: tuple[str, ...]) -> None:
    if given is not None and given.strip().lower().replace("-", "_") not in choices:
        near = difflib.get_close_matches(given.lower(), choices, 1, 0.5)
        hint = f"did you mean {near[0]!r}?" if near else f"the choices are {', '.join(sorted(choices))}"
        _refuse(f"{option} is {given!r}; {hint}")


def _require_files(*paths: Path) -> None:
    for path in paths:
        try:
            path.expanduser().stat()
        except OSError as error:
            _refuse(f"{' '.join(str(path).split())}: {error.strerror}")
        except (ValueError, RuntimeError) as error:
            _refuse(f"{path!r} is not a usable path: {error}")


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def main() -> None:
    if version("jax").startswith("0.10.") and "xla_backend_extra_options" not in os.environ.get(
        "XLA_FLAGS", ""
    ):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_WHOLE_LOOPS}".strip()
    # Imports and tracing make millions of lasting objects, which the collector would walk again and again.
    gc.set_threshold(200_000, 20, 20)
    try:
        app()
    finally:
        gc.freeze()
