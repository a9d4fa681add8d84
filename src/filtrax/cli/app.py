"""The command's arguments, and how it reports failure."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import jax
import typer

from filtrax.cli import analysis
from filtrax.cli.config import read_config

# JAX 0.10 compiles a loop into one kernel only if it is tiny; later versions do so by default.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def about() -> None:
    """Fit state-space models, and estimate their hidden states."""


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Bad input ends in one line on standard error and exit status 2; a warning is one line too."""
    with warnings.catch_warnings(), jax.enable_x64(True):
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            yield
        except (ValueError, OSError, NotImplementedError) as error:
            cause = (
                f"{error.filename}: {error.strerror}"
                if isinstance(error, OSError) and error.filename
                else error
            )
            print(f"error: {cause}", file=sys.stderr)
            raise typer.Exit(2) from None


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="A TOML file naming the data, the model and the fit.")],
    out: Annotated[Path | None, typer.Option(help="Where to write; by default out/<config's name>.")] = None,
) -> None:
    """Run a config: print the fit, and write a table of states and a picture."""
    with plain_messages():
        settings = read_config(config)
        directory = out or Path(settings.output.directory or Path("out") / config.stem)
        print(analysis.run(settings, config.parent, directory))


def main() -> None:
    if jax.__version_info__ < (0, 11) and "xla_backend_extra_options" not in os.environ.get("XLA_FLAGS", ""):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_WHOLE_LOOPS}".strip()
    app()
