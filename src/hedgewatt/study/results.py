"""The folder of results: summary.json, report.html, costs.csv, and a folder for each plan."""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import pandas as pd
from pydantic import BaseModel, ValidationError

from hedgewatt.errors import InputError
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.plans.folders import file_names, recover, replacing
from hedgewatt.plans.plan import Plan
from hedgewatt.plans.saving import PLAN_FILE, read_plan, write_plan
from hedgewatt.plans.tidy import write_frame

SUMMARY_FILE = "summary.json"
REPORT_FILE = "report.html"


def summary_text(comparison: Comparison) -> str:
    return json.dumps(comparison.summary(), indent=1, allow_nan=False)


def write_results(comparison: Comparison, folder: Path, all_plans: Iterable[str] = ()) -> Comparison:
    """Write the folder of results. Plans of `all_plans` that were not solved this time keep their earlier folders.

    Returns the comparison, with a warning if its report could not be drawn: the plans are saved all the same.
    """
    folders = file_names(dict.fromkeys([*all_plans, *comparison.plans]))
    with replacing(folder, keep=[sub for name, sub in folders.items() if name not in comparison.plans]) as fresh:
        for name, plan in comparison.plans.items():
            write_plan(plan, fresh / folders[name], name)
        if comparison.evaluations:
            write_frame(_costs(comparison), fresh / "costs.csv")
        try:
            comparison.to_html(fresh / REPORT_FILE)
        except OSError:
            raise
        except Exception as error:
            note = f"The report could not be drawn ({type(error).__name__}: {error})."
            comparison = replace(comparison, warnings=(*comparison.warnings, note))
        (fresh / SUMMARY_FILE).write_text(summary_text(comparison) + "\n", encoding="utf-8")
    return comparison


def _costs(comparison: Comparison) -> pd.DataFrame:
    """The cost of each plan in each outcome. It is empty where the plan violates a constraint."""
    frames = {name: evaluation.costs.to_dataframe("cost") for name, evaluation in comparison.evaluations.items()}
    return pd.concat(frames, names=["plan"]).reset_index()


class Summary(BaseModel):
    """The part of summary.json that is read back."""

    title: str = ""
    units: dict[str, str] = {}
    plans: dict[str, object] = {}


def read_summary(folder: Path) -> Summary:
    """Read summary.json. The summary is empty if there is none to read, as beside a single plan."""
    try:
        return Summary.model_validate_json((folder / SUMMARY_FILE).read_bytes())
    except (OSError, ValidationError):
        return Summary()


def read_plans(folder: Path) -> dict[str, Plan]:
    """Read the one plan saved in `folder`, or all those in a folder of results, in the order of its summary."""
    recover(folder)
    files = [folder / PLAN_FILE] if (folder / PLAN_FILE).is_file() else sorted(folder.glob(f"*/{PLAN_FILE}"))
    if not files:
        raise InputError(f'{folder}: there are no saved plans. Name the folder that "hedgewatt run" wrote.')
    plans: dict[str, Plan] = {}
    for file in files:
        name, plan = read_plan(file.parent)
        plans[f"{name} ({file.parent.name})" if name in plans else name] = plan
    order = [name for name in read_summary(folder).plans if name in plans]
    return {name: plans[name] for name in [*order, *plans]}
