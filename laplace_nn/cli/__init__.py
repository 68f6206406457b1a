"""The `laplace-nn` command. Each subcommand is a module that imports what it needs when called."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from laplace_nn import __version__
from laplace_nn.cli.errors import describe
from laplace_nn.cli.forecast import forecast
from laplace_nn.cli.forget import forget
from laplace_nn.cli.index import index
from laplace_nn.cli.info import info
from laplace_nn.cli.locate import locate
from laplace_nn.cli.options import LenientCommand, printable
from laplace_nn.cli.recall import recall
from laplace_nn.cli.remember import remember
from laplace_nn.cli.run import run

__all__ = ["main"]

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
for command in (remember, index, recall, locate, forget, info):
    app.command(cls=LenientCommand)(command)
app.command()(forecast)
app.command()(run)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"laplace-nn {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Memory built on the Laplace transform: what happened when, and what comes next."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. A failure is one line, unless `LAPLACE_NN_TRACEBACK` is set."""
    if not (sys.argv[1:] if arguments is None else arguments):
        arguments = ["--help"]
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        sys.exit(app(arguments, prog_name="laplace-nn", standalone_mode=False) or 0)
    except Exception as error:
        if os.environ.get("LAPLACE_NN_TRACEBACK"):
            raise
        print(f"error: {printable(describe(error))}", file=sys.stderr)
        sys.exit(getattr(error, "exit_code", 1))
    finally:
        warnings.formatwarning = usual
