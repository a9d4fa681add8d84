"""The commands and their options. Nothing heavy is imported until they have been read and checked."""

import difflib
import gc
import os
import re
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from filtrax_command import options as o

# JAX 0.10 compiles a loop into one kernel only if it is tiny; later versions do so by default.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"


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
    data: o.Table,
    model: o.Family = None,
    out: o.Out = None,
    forecast: o.Ahead = 0,
    as_json: o.AsJson = False,
    no_cache: o.NoCache = False,
    cores: o.Cores = None,
    each: o.Each = False,
    period: o.Period = None,
    order: o.Order = None,
    seasonal_order: o.SeasonalOrder = None,
    trend: o.Trend = None,
    harmonics: o.Harmonics = None,
    cycle: o.Cycle = False,
    factors: o.Factors = None,
    states: o.States = None,
    emission: o.Emission = None,
    lags: o.Lags = None,
    shared: o.Shared = None,
    k: o.Shape = None,
    dynamics: o.Dynamics = None,
    using: o.Using = None,
    starts: o.Starts = None,
    seed: o.Seed = None,
    fixed: o.Fixed = None,
    max_steps: o.MaxSteps = None,
    robust: o.Robust = False,
    log: o.Log = False,
    log_returns: o.LogReturns = False,
    demean: o.Demean = False,
    anomaly: o.Anomaly = False,
    column: o.Columns = None,
    inputs: o.Inputs = None,
    time: o.Time = None,
    series: o.Ids = None,
    gaps: o.Gaps = None,
    dates: o.Dates = None,
    decimal: o.Decimal = None,
    missing: o.Missing = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Fit a model to a table. Writes model.json, states.csv and states.png; or with --each, fits.csv."""
    settings = _settings(**locals()) | {"output": {"forecast": forecast}}
    _carry_out("fit", as_json, no_cache, settings, data, out, cores=cores)


@app.command()
def backtest(
    data: o.Table,
    horizon: o.Horizon,
    model: o.Family = None,
    start: o.Start = None,
    refit: o.Refit = None,
    out: o.Out = None,
    as_json: o.AsJson = False,
    no_cache: o.NoCache = False,
    cores: o.Cores = None,
    period: o.Period = None,
    order: o.Order = None,
    seasonal_order: o.SeasonalOrder = None,
    trend: o.Trend = None,
    harmonics: o.Harmonics = None,
    cycle: o.Cycle = False,
    factors: o.Factors = None,
    states: o.States = None,
    emission: o.Emission = None,
    lags: o.Lags = None,
    shared: o.Shared = None,
    k: o.Shape = None,
    dynamics: o.Dynamics = None,
    using: o.Using = None,
    starts: o.Starts = None,
    seed: o.Seed = None,
    fixed: o.Fixed = None,
    max_steps: o.MaxSteps = None,
    log: o.Log = False,
    log_returns: o.LogReturns = False,
    column: o.Columns = None,
    inputs: o.Inputs = None,
    time: o.Time = None,
    series: o.Ids = None,
    gaps: o.Gaps = None,
    dates: o.Dates = None,
    decimal: o.Decimal = None,
    missing: o.Missing = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Fit the early rows, and score forecasts from every later one. Writes backtest.csv and backtest.png."""
    settings = _settings(**locals())
    asked = _given(horizon=horizon, start=start, refit=refit)
    _carry_out("backtest", as_json, no_cache, settings, asked, data, out, cores=cores)


@app.command()
def apply(
    model: Annotated[Path, typer.Argument(help="A model.json, from fit or from filtrax.save.")],
    data: o.Table,
    out: o.Out = None,
    forecast: o.Ahead = 0,
    smooth: Annotated[
        bool, typer.Option("--smooth/--filter", help="Use all the data for each state, or only its past.")
    ] = True,
    as_json: o.AsJson = False,
    no_cache: o.NoCache = False,
    column: o.Columns = None,
    inputs: o.Inputs = None,
    time: o.Time = None,
    series: o.Ids = None,
    gaps: o.Gaps = None,
    dates: o.Dates = None,
    decimal: o.Decimal = None,
    missing: o.Missing = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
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
    out: o.Out = None,
    as_json: o.AsJson = False,
    no_cache: o.NoCache = False,
    cores: o.Cores = None,
) -> None:
    """Run a config: simulate or read data, fit, estimate the states, and run any Monte Carlo study."""
    if str(config) not in o.EXAMPLES:
        _require_files(config)
    _carry_out("run", as_json, no_cache, config, out, cores=cores)


def _settings(data: Path, model: str | None, **options: Any) -> dict[str, Any]:
    """The config that a fit's options stand for."""
    _require_choice("--model", model, (*o.FAMILIES, "switching", "auto"))
    _require_choice("--emission", options["emission"], o.EMISSIONS)
    _require_choice("--trend", options["trend"], o.TRENDS)
    _require_choice("--using", options["using"], ("lbfgs", "em"))
    _require_files(data)
    options["order"] = _orders("--order", options["order"])
    options["seasonal"] = _orders("--seasonal-order", options["seasonal_order"])
    if options["log"] and options["log_returns"]:
        _refuse("--log-returns takes logarithms itself, so leave out --log")
    if options["seasonal"] and not options["order"]:
        _refuse("--seasonal-order needs --order too; leave out both to have them sought")

    def among(*names: str) -> dict[str, Any]:
        found = _given(**{name: options.get(name) for name in names})
        return {name: value for name, value in found.items() if value is not False and value != []}

    guess = among("period", "order", "seasonal", "trend", "harmonics", "cycle", "factors")
    guess |= among("states", "emission", "lags", "shared", "k", "dynamics")
    layout = among(
        "column", "inputs", "time", "series", "gaps", "dates", "decimal", "missing", "encoding", "sheet"
    )
    transforms = [name.removesuffix("s") for name in among("log", "log_returns", "anomaly", "demean")]
    return {
        "title": f"{data.name}: {model}" if model else data.name,
        "data": {"path": str(data), "transform": transforms, **layout},
        "model": {"family": model or "auto", "guess": guess},
        "fit": among("each", "using", "starts", "seed", "fixed", "max_steps", "robust"),
    }


def _orders(option: str, given: str | None) -> list[int] | None:
    if given is None:
        return None
    if not re.fullmatch(r"\W*\d{1,2}[ ,]+\d[ ,]+\d{1,2}\W*", given, re.ASCII) or "-" in given:
        _refuse(f"{option} is {given!r}, but it must be three small whole numbers, such as 0,1,1")
    return list(map(int, re.findall(r"\d+", given)))


def _carry_out(name: str, as_json: bool, no_cache: bool, *arguments: Any, cores: int | None = None) -> None:
    if cores is not None and cores < 1:
        _refuse(f"--cores is {cores}, but it must be at least 1")
    from filtrax.cli import commands

    if cause := commands.carry_out(
        getattr(commands, name), arguments, as_json, cached=not no_cache, cores=cores
    ):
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
