"""What each command does once its arguments are read, and how it reports failure."""

import functools
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from filtrax.cli import analysis, backtesting, models, wording
from filtrax.cli.config import Config, Data, Output, find_config, read_config
from filtrax.cli.estimates import estimate_states
from filtrax.cli.report import Report
from filtrax.host import cache
from filtrax.host.cores import limited_to
from filtrax.io import specs, storage
from filtrax.io.schema import validated


def carry_out(
    command: Callable[..., Report], arguments: tuple[Any, ...], as_json: bool, cached: bool, cores: int | None
) -> str | None:
    """Run a command and print its report. If the input was bad, give the cause in one line."""
    programs = cache.caching() if cached else cache.configured(jax_enable_compilation_cache=False)
    worded = wording.for_config if command is run else wording.for_flags
    with warnings.catch_warnings(), jax.enable_x64(True), programs, limited_to(cores):
        warnings.showwarning = functools.partial(_show_warning, worded)
        try:
            report = command(*arguments)
            text = report.as_json() if as_json else report.as_text()
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "replace").decode(encoding))
        except (ValueError, OSError, NotImplementedError, MemoryError, jax.errors.JaxRuntimeError) as error:
            named = isinstance(error, OSError) and error.filename
            cause = f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore[union-attr]
            return worded(" ".join(cause.split())) or "out of memory"
    return None


def _show_warning(worded: Callable[[str], str], message: Any, *_: Any, **__: Any) -> None:
    if not cache.mended(str(message)):
        print(f"warning: {worded(str(message))}", file=sys.stderr)


def fit(settings: dict[str, Any], data: Path, out: Path | None) -> Report:
    report = Report(out or Path("out") / data.stem, data)
    analysis.run(validated(Config, settings, "in the options"), Path(), report)
    return report


def backtest(settings: dict[str, Any], asked: dict[str, Any], data: Path, out: Path | None) -> Report:
    report = Report(out or Path("out") / f"{data.stem}-backtest", data)
    rolling = validated(backtesting.Rolling, asked, "in the options")
    backtesting.run(validated(Config, settings, "in the options"), rolling, report)
    return report


def apply(
    model: Path,
    data: Path,
    out: Path | None,
    asked: dict[str, Any],
    given: dict[str, Any],
    file: dict[str, Any],
) -> Report:
    """`given` has the options that say what a table means, and `file` those about this one file."""
    output = validated(Output, asked, "in the options")
    loaded, saved = storage.read(model)
    before = validated(analysis.Preparation, saved or {}, f"in {model.name}")
    layout = before.table | given | ({} if before.column is None else {"column": before.column}) | file
    source = validated(Data, {**layout, "path": str(data), "transform": before.transform}, "in the options")
    report = Report(out or Path("out") / f"{data.stem}-applied", data, model)
    if (report.directory / "model.json").exists() and (report.directory / "states.csv").exists():
        raise ValueError(f"{report.directory} holds a fit, whose states would be lost; give another --out")
    report.require_writable(*analysis.files_of(output))
    kept = {name: value for name, value in before.table.items() if name not in given}
    if before.method is not None:
        kept["method"] = before.method
    if kept:
        report.say(f"As in the fit: {', '.join(f'{name} {value!r}' for name, value in kept.items())}.")
    loaded = models.without_intervals(loaded)
    family = next(name for name, one in specs.FAMILIES.items() if one is type(loaded))
    dataset, now = analysis.load(models.as_read_for(family, source), Path(), report, before.centres)
    if None not in (before.seasons, now.seasons) and before.seasons != now.seasons:
        message = f"the rows of {data.name} are not as far apart as those fitted, which the model assumes"
        warnings.warn(message, stacklevel=2)
    models.require_rows_ahead(loaded, dataset, output.forecast)
    estimate_states(loaded, specs.build_method(before.method), dataset, data.name, output, report)
    return report


def run(config: Path, out: Path | None) -> Report:
    settings = read_config(path := find_config(config))
    inputs = (
        [path.parent / Path(settings.data.path).expanduser()] if settings.data and settings.data.path else []
    )
    report = Report(
        out or Path(settings.output.directory or Path("out") / path.stem), *inputs, worded=wording.for_config
    )
    analysis.run(settings, path.parent, report)
    return report
