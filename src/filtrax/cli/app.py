"""The command's arguments, and how it reports failure."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import jax
import typer
from typer.core import TyperGroup

from filtrax.cli import analysis, models
from filtrax.cli.config import Config, Data, Output, find_config, read_config
from filtrax.cli.report import Report
from filtrax.io import specs, storage
from filtrax.io.schema import validated

# JAX 0.10 compiles a loop into one kernel only if it is tiny; later versions do so by default.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
_GUESSABLE = [
    name
    for name, family in specs.FAMILIES.items()
    if hasattr(getattr(family, "__self__", family), "from_data")
]


def _option(text: str, panel: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)


_TABLE = "Reading the table"
_FIT = "Fitting"
Table = Annotated[Path, typer.Argument(metavar="DATA", help="A table: delimited text, or .xlsx.")]
Out = Annotated[
    Path | None, _option("The folder to write in; by default one in out/, named after the input.")
]
AsJson = Annotated[bool, _option("Print the results as JSON.", None, "--json")]
Ahead = Annotated[int, _option("Also forecast this many steps.")]
Columns = Annotated[
    list[str] | None, _option("The data's column, if there are several. Repeat it for vectors.", _TABLE)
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
            print(f"error: {error.format_message()}", file=sys.stderr)
            raise typer.Exit(2) from None


app = typer.Typer(cls=_Commands, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def about() -> None:
    """Fit state-space models, estimate their hidden states, and forecast.

    To see it work, run: filtrax run elnino
    """


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Bad input ends in one line on standard error and exit status 2; a warning is one line too."""
    with warnings.catch_warnings(), jax.enable_x64(True):
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            yield
        except (ValueError, OSError, NotImplementedError, MemoryError, jax.errors.JaxRuntimeError) as error:
            cause = (
                f"{error.filename}: {error.strerror}"
                if isinstance(error, OSError) and error.filename
                else str(error)
            )
            print(f"error: {' '.join(cause.split()) or 'out of memory'}", file=sys.stderr)
            raise typer.Exit(2) from None


@app.command()
def fit(
    data: Table,
    model: Annotated[str, typer.Option(help=f"One of {', '.join(_GUESSABLE)}.")],
    out: Out = None,
    forecast: Ahead = 0,
    as_json: AsJson = False,
    states: Annotated[int | None, _option("The number of states; an hmm has 2 by default.", _FIT)] = None,
    emission: Annotated[str | None, _option(f"For an hmm: {', '.join(specs.EMISSIONS)}.", _FIT)] = None,
    lags: Annotated[int | None, _option("For an hmm: make it autoregressive, of this order.", _FIT)] = None,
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
    with plain_messages():
        specs.lookup(specs.FAMILIES, model, "--model")
        layout = _given(
            column=column,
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
                "guess": _given(states=states, emission=emission, lags=lags, k=k, dynamics=dynamics),
            },
            "fit": _given(using=using, starts=starts, seed=seed, fixed=fixed),
            "output": {"forecast": forecast},
        }
        report = Report(out or Path("out") / data.stem, data)
        analysis.run(validated(Config, settings, "in the options"), Path(), report)
        _finish(report, as_json)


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
    column: Columns = None,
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
    with plain_messages():
        output = validated(Output, {"forecast": forecast, "smooth": smooth}, "in the options")
        loaded, saved = storage.read(model)
        before = validated(analysis.Preparation, saved or {}, f"in {model.name}")
        given = _given(time=time, series=series, gaps=gaps, dates=dates, decimal=decimal, missing=missing)
        layout = before.table | given | _given(column=column or before.column, encoding=encoding, sheet=sheet)
        source = validated(
            Data, {**layout, "path": str(data), "transform": before.transform}, "in the options"
        )
        report = Report(out or Path("out") / f"{data.stem}-applied", data, model)
        if (report.directory / "model.json").exists() and (report.directory / "states.csv").exists():
            raise ValueError(
                f"{report.directory} holds a fit, whose states would be lost; give another --out"
            )
        kept = {name: value for name, value in before.table.items() if name not in given}
        if kept := kept | _given(method=before.method):
            report.say(f"As in the fit: {', '.join(f'{name} {value!r}' for name, value in kept.items())}.")
        dataset, _ = analysis.load(models.with_gaps_for(type(loaded), source), Path(), report, before.centres)
        loaded = models.at_times_of(loaded, dataset)
        models.require_horizon(loaded, dataset, forecast)
        analysis.estimate_states(
            loaded, specs.build_method(before.method), dataset, data.name, output, report
        )
        _finish(report, as_json)


@app.command()
def run(
    config: Annotated[
        Path, typer.Argument(help="A TOML file, or the name of a bundled example: elnino or nile.")
    ],
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Run a config: simulate or read data, fit, estimate the states, and run any Monte Carlo study."""
    with plain_messages():
        settings = read_config(path := find_config(config))
        inputs = (
            [path.parent / Path(settings.data.path).expanduser()]
            if settings.data and settings.data.path
            else []
        )
        report = Report(out or Path(settings.output.directory or Path("out") / path.stem), *inputs)
        analysis.run(settings, path.parent, report)
        _finish(report, as_json)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _finish(report: Report, as_json: bool) -> None:
    text = report.as_json() if as_json else report.as_text()
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


def main() -> None:
    if jax.__version_info__ < (0, 11) and "xla_backend_extra_options" not in os.environ.get("XLA_FLAGS", ""):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_WHOLE_LOOPS}".strip()
    app()
