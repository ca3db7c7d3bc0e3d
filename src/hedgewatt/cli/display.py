"""The comparison table and the sizes of a study, for a terminal or a pipe."""

import shutil
import sys
import textwrap

from hedgewatt.cli.terminal import printable, say
from hedgewatt.errors import counted
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.report.findings import findings, verdict
from hedgewatt.report.wording import overview
from hedgewatt.study.preparing import Prepared


def show_comparison(comparison: Comparison) -> None:
    rows = [[printable(cell) for cell in row] for row in overview(comparison)]
    if comparison.title:
        say(f"{comparison.title}\n")
    terminal = sys.stdout.isatty()
    (_draw if terminal else _write)(rows)
    say("")
    for sentence in filter(None, [verdict(comparison), *findings(comparison)]):
        say(
            textwrap.fill(sentence, shutil.get_terminal_size().columns, subsequent_indent="  ")
            if terminal
            else sentence
        )


def _write(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        say("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip())


def _draw(rows: list[list[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, highlight=False, emoji=False)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for at, heading in enumerate(rows[0]):
        table.add_column(heading, justify="right" if at else "left", overflow="fold")
    for row in rows[1:]:
        table.add_row(*row)
    console.print(table)


def show_sizes(prepared: Prepared) -> None:
    program, outcomes = prepared.base.program, prepared.trial.outcomes
    later, integer = int(program.recourse.sum()), int(program.integer.sum())
    say(f"{prepared.study.path} is in order. Nothing was solved.\n")
    say(
        f"Model: {'minimise' if program.sign > 0 else 'maximise'} over {counted(program.columns.size, 'variable')} "
        f"({integer:,} integer, {later:,} decided later) and {counted(program.rows.size, 'row')}"
    )
    for block in program.parameters:
        shape = " by ".join(f"{labels.name} ({len(labels)})" for labels in block.coords) or "one number"
        say(f"Uncertain {block.name}: {shape}; {program.knowledge.laws[block.name].describe()}")
    for name, job in prepared.jobs.items():
        say(f"Plan {name}: {job.method.kind}; {job.size}")
        for variation in job.variations:
            say(f"  and again for {counted(len(variation.jobs), 'value')} of {variation.vary.option}")
    say(f"Evaluation: {counted(len(outcomes), 'outcome')}; {outcomes.description}")
