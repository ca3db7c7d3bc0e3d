"""The comparison table and the sizes of a study, for a terminal or a pipe."""

import shutil
import sys
import textwrap

from hedgewatt.cli.terminal import print_out, printable
from hedgewatt.errors import counted
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.report.findings import findings, verdict
from hedgewatt.report.wording import overview
from hedgewatt.study.preparation import Prepared


def show_comparison(comparison: Comparison) -> None:
    """Print the table of plans, and the findings below it."""
    rows = [[printable(cell) for cell in row] for row in overview(comparison)]
    if comparison.title:
        print_out(f"{comparison.title}\n")
    terminal = sys.stdout.isatty()
    (_print_rich_table if terminal else _print_plain_table)(rows)
    print_out("")
    width = shutil.get_terminal_size().columns
    for sentence in filter(None, [verdict(comparison), *findings(comparison)]):
        print_out(textwrap.fill(sentence, width, subsequent_indent="  ") if terminal else sentence)


def _print_plain_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        print_out("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip())


def _print_rich_table(rows: list[list[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for at, heading in enumerate(rows[0]):
        table.add_column(heading, justify="right" if at else "left", overflow="fold")
    for row in rows[1:]:
        table.add_row(*row)
    Console(markup=False, highlight=False, emoji=False).print(table)


def show_sizes(prepared: Prepared) -> None:
    """Print the size of the model, of each plan and of the evaluation, for `hedgewatt check`."""
    program = prepared.base.program
    recourse, integer = int(program.recourse.sum()), int(program.integer.sum())
    print_out(f"{prepared.study.path} is in order. Nothing was solved.\n")
    print_out(
        f"Model: {'minimise' if program.sign > 0 else 'maximise'} over {counted(program.columns.size, 'variable')} "
        f"({integer:,} integer, {recourse:,} recourse) and {counted(program.rows.size, 'constraint')}"
    )
    for block in program.parameters:
        shape = " by ".join(f"{labels.name} ({len(labels)})" for labels in block.coords) or "one number"
        print_out(f"Uncertain {block.name}: {shape}; {program.knowledge.laws[block.name].describe()}")
    for name, job in prepared.jobs.items():
        print_out(f"Plan {name}: {job.method.kind}; {job.size}")
        for variation in job.variations:
            print_out(f"  and again for {counted(len(variation.jobs), 'value')} of {variation.vary.option}")
    outcomes = prepared.sample.outcomes
    print_out(f"Evaluation: {counted(len(outcomes), 'outcome')}; {outcomes.description}")
