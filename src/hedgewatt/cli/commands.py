"""The commands and their arguments. The work is imported late, so that --help answers at once."""

import os
import shlex
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from hedgewatt import __version__
from hedgewatt.cli.calibrate import calibrate
from hedgewatt.cli.messages import plain_errors
from hedgewatt.cli.terminal import print_out
from hedgewatt.study.examples import EXAMPLES, copy_example

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.", show_default=False)]
Data = Annotated[Path | None, typer.Option(metavar="DIR", help="Read the study's tables from this folder.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the summary as JSON in place of the table.")]


def _command(function: Callable[..., None]) -> Callable[..., None]:
    """Register a command whose errors are reported without a traceback."""
    return app.command()(plain_errors()(function))


def _version(asked: bool) -> None:
    if asked:
        print_out(f"hedgewatt {__version__}")
        raise typer.Exit


Version = Annotated[bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")]


@app.callback()
def hedgewatt(version: Version = False) -> None:
    """Solve an energy model under uncertainty by several methods, and evaluate the plans on the same outcomes.

    Exit status: 0 if every plan has decisions, 1 if one has none, 2 for bad input.
    """


@_command
def run(
    study: StudyFile,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="For the results; by default STUDY-results.")] = None,
    only: Annotated[list[str] | None, typer.Option(metavar="PLAN", help="Solve only this plan; repeatable.")] = None,
    as_json: AsJson = False,
    data: Data = None,
) -> None:
    """Solve, evaluate, compare, and write the report."""
    from hedgewatt.cli import actions

    raise typer.Exit(actions.run(study, out, only or [], as_json, data))


@app.command(no_args_is_help=True)
def new(
    model: Annotated[str, typer.Argument(metavar="MODEL", help=f"One of: {', '.join(EXAMPLES)}.")],
    folder: Annotated[Path | None, typer.Argument(metavar="DIR", help="By default, named after the model.")] = None,
) -> None:
    """Write a working study to edit, its tables included."""
    with plain_errors():
        study = copy_example(model, folder or Path(model))
        print_out(f"Wrote {study} and its tables. Next: hedgewatt run {shlex.quote(str(study))}")


@_command
def check(study: StudyFile, data: Data = None) -> None:
    """Read everything and show the sizes; solve nothing."""
    from hedgewatt.cli import actions

    actions.check(study, data)


@_command
def evaluate(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The results of a run, or one saved plan.")],
    study: StudyFile,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Also write the results and a report here.")] = None,
    as_json: AsJson = False,
    data: Data = None,
) -> None:
    """Evaluate saved plans on a study's outcomes."""
    from hedgewatt.cli import actions

    raise typer.Exit(actions.evaluate(folder, study, out, as_json, data))


@_command
def export(
    study: StudyFile,
    plan: Annotated[str, typer.Argument(metavar="PLAN", help="One of the study's plans.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The MPS file to write.")],
    data: Data = None,
) -> None:
    """Write a plan's full problem as MPS; solve nothing."""
    from hedgewatt.cli import actions

    actions.export(study, plan, file, data)


app.command(short_help="Turn a dated history into tables for a study.")(calibrate)


@_command
def rank(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="The study file; it needs no plans.")],
    top: Annotated[int, typer.Option(metavar="N", min=1, help="Show this many lines of each table.")] = 10,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Also write the full tables here, as CSV.")] = None,
    data: Data = None,
) -> None:
    """Rank the uncertain parameters by their effect on the expected-value solution."""
    from hedgewatt.cli import actions

    actions.rank(study, top, out, data)


@_command
def write_back(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="One saved plan, such as study-results/hedged.")],
    study: Annotated[Path, typer.Argument(metavar="STUDY", help='The study, whose model is of kind "pypsa".')],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The new netCDF file to write.")],
    scenario: Annotated[str | None, typer.Option(metavar="LABEL", help="Write this scenario alone.")] = None,
    data: Data = None,
) -> None:
    """Write a PyPSA network that holds a saved plan as its solution."""
    from hedgewatt.cli import actions

    actions.write_back(folder, study, file, scenario, data)


def main() -> None:
    try:
        app(prog_name="hedgewatt")
    except SystemExit as leaving:
        # After Ctrl-C a solver may still be winding down on its thread. All is written, so do not wait for it.
        others = [t for t in threading.enumerate() if not t.daemon and t is not threading.main_thread()]
        for thread in others:
            thread.join(1)
        if any(thread.is_alive() for thread in others):
            sys.stdout.flush()
            os._exit(int(leaving.code or 0))
        raise
