"""The work of the commands that read a study. A function that returns a number returns the exit status."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hedgewatt import progress
from hedgewatt.cli.display import show_comparison, show_sizes
from hedgewatt.cli.messages import INTERRUPTED, WarningLog, reporting
from hedgewatt.cli.terminal import print_out
from hedgewatt.errors import InputError, located
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.ranking import rank_program
from hedgewatt.formats.export import write_formulation
from hedgewatt.formats.pypsa.networks import calling_pypsa
from hedgewatt.formats.pypsa.writing import to_pypsa
from hedgewatt.options import refuse_unknown
from hedgewatt.plans.folders import check_replaceable
from hedgewatt.plans.saving import read_plan
from hedgewatt.study.preparation import base_model, prepare, working_on_plan
from hedgewatt.study.reading import read_study
from hedgewatt.study.results import REPORT_FILE, summary_text, write_results
from hedgewatt.study.running import PartialRunError, evaluate_saved, run_study
from hedgewatt.tables.digests import recording_digests
from hedgewatt.tables.writing import add_files, atomic_write, csv_text


def run(path: Path, out: Path | None, only: Sequence[str], as_json: bool, data: Path | None) -> int:
    status = None
    with reporting() as log, recording_digests():
        study = read_study(path, data)
        out = out or study.path.with_name(f"{study.path.stem}-results")
        check_replaceable(out)
        prepared = prepare(study, only)
        log.print_new()
        try:
            comparison = run_study(prepared)
        except PartialRunError as early:
            comparison = early.comparison
            status = INTERRUPTED if isinstance(early.__cause__, KeyboardInterrupt) else 1
        with progress.task("writing the results"):
            comparison = write_results(_with_warnings(comparison, log), out, study.plans)
    finished = _finish(comparison, log, out, as_json)
    return status or finished


def check(path: Path, data: Path | None) -> None:
    with reporting():
        prepared = prepare(read_study(path, data))
    show_sizes(prepared)


def evaluate(folder: Path, path: Path, out: Path | None, as_json: bool, data: Path | None) -> int:
    with reporting() as log, recording_digests():
        study = read_study(path, data)
        if out is not None:
            check_replaceable(out)
        comparison = _with_warnings(evaluate_saved(folder, study), log)
        if out is not None:
            comparison = write_results(comparison, out)
    return _finish(comparison, log, out, as_json)


def export(path: Path, plan: str, file: Path, data: Path | None) -> None:
    with reporting():
        study = read_study(path, data)
        with located(str(study.path)):
            refuse_unknown({plan: None}, list(study.plans), "plan")
        job = prepare(study, [plan]).jobs[plan]
        target = file.absolute()
        with working_on_plan(study, plan, f"writing {file}"):
            write_formulation(job.method, job.compiled.program, study.settings, target)
    print_out(f"Wrote {file}")


def rank(path: Path, top: int, out: Path | None, data: Path | None) -> None:
    with reporting():
        study = read_study(path, data)
        program = base_model(study).program
        with located(str(study.path)):
            ranking = rank_program(program, study.evaluation, study.settings)
    print_out(ranking.text(top))
    if out is not None:
        tables = {"parameters": ranking.parameters, "entries": ranking.entries, "rows": ranking.rows}
        add_files(out, {f"ranking-{name}.csv": csv_text(table) for name, table in tables.items()})


def write_back(folder: Path, path: Path, file: Path, scenario: str | None, data: Path | None) -> None:
    if file.exists():
        raise InputError(f"{file} exists already. Name a new file, or remove that one.")
    with reporting(), atomic_write(file) as draft:
        study = read_study(path, data)
        name, plan = read_plan(folder)
        keys = {**study.model, **(study.plans[name].overrides if name in study.plans else {})}
        if keys.get("kind") != "pypsa" or not isinstance(keys.get("network"), str):
            raise InputError(f'{study.path}: [model] needs kind = "pypsa" and a network to write into.')
        network = to_pypsa(plan, study.data / keys["network"], scenario=scenario, options=keys.get("options"))
        with calling_pypsa():
            network.export_to_netcdf(draft)
    print_out(f"Wrote {file}")


def _with_warnings(comparison: Comparison, log: WarningLog) -> Comparison:
    return replace(comparison, warnings=(*log.texts, *comparison.warnings))


def _finish(comparison: Comparison, log: WarningLog, out: Path | None, as_json: bool) -> int:
    """Print the remaining warnings and the comparison, and return the exit status."""
    log.print_new(comparison.warnings)
    if as_json:
        print(summary_text(comparison))
    else:
        show_comparison(comparison)
        if out is not None:
            print_out(f"\nReport: {out / REPORT_FILE}" if (out / REPORT_FILE).is_file() else f"\nResults: {out}")
    return 0 if all(plan.has_decisions for plan in comparison.plans.values()) else 1
