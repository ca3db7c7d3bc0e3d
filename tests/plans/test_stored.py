"""Plans in each saved format, written when that format was new. They are never written again."""

import json
from pathlib import Path

import numpy as np
import pytest
from staged_models import by_recursion

import hedgewatt as hw
from hedgewatt.plans import codec
from hedgewatt.plans.codec import encode
from hedgewatt.plans.saving import FORMAT

HERE = Path(__file__).parent


@pytest.fixture(params=range(1, FORMAT + 1))
def examples(request):
    return HERE / f"format-{request.param}"


def stored(folder):
    return json.loads((folder / "plan.json").read_text())


def fields_in(data):
    """Each stored type with each of its fields."""
    if isinstance(data, dict):
        yield from ((data["type"], name) for name in data if "type" in data)
    for inner in data.values() if isinstance(data, dict) else data if isinstance(data, list) else ():
        yield from fields_in(inner)


def test_every_type_has_a_stored_example():
    documents = [stored(folder) for folder in (HERE / f"format-{FORMAT}").iterdir()]
    assert {document["format"] for document in documents} == {FORMAT}
    assert set(codec._TYPES) <= {kind for document in documents for kind, _ in fields_in(document["plan"])}


@pytest.mark.parametrize("folder", sorted(path.relative_to(HERE).as_posix() for path in HERE.glob("format-*/*")))
def test_no_stored_field_is_lost(folder):
    assert set(fields_in(stored(HERE / folder)["plan"])) <= set(fields_in(encode(hw.load(HERE / folder), {})))


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("rule", 6 + 2 * 4),  # capacity for the larger demand, and output for the mean one
        ("cuts", by_recursion([[0, 1, 0, 2], [3, 2, 5, 1], [9, 8, 7, 4]])),
        (
            "rolling",
            (5 + 5 + 7) / 2,
        ),  # it buys the first demand and two mean ones at 1; one path lacks a last unit at 5
        ("follower", (7 - 2) * 4),
        ("convex", (1 + 9) / 2),
    ],
)
def test_a_stored_plan_can_still_be_evaluated(examples, name, mean):
    assert hw.load(examples / name).evaluate().mean == pytest.approx(mean)


def test_what_a_stored_plan_says_of_itself(examples):
    sampled, infeasible = hw.load(examples / "sampled"), hw.load(examples / "infeasible")
    assert (sampled.estimate.replications, sampled.reduction.kept) == (2, 4)
    assert (infeasible.status, "site" in infeasible.diagnosis.rows) == ("infeasible", True)
    assert hw.load(examples / "rule").tables["worst demand"] == 6


def test_a_plan_with_every_distribution_loads_in_full(examples):
    plan, facts = hw.load(examples / "laws"), json.loads((examples / "laws" / "facts.json").read_text())
    assert (plan.status, plan.guarantee, plan.method["risk"]["tail"]) == ("optimal", "sampled", 0.25)
    assert plan.objective == facts["objective"]
    assert plan["size"].values.tolist() == facts["size"]
    assert plan.prices["balance"].dims == ("scenario", "hour")
    assert plan.indicators == {"total": sum(facts["size"])}
    assert plan._charts["Size"].values.tolist() == facts["size"]
    assert plan.evaluate().samples == 1000
    fixed = {name: hw.Scenarios([values]) for name, values in facts["outcome"].items()}
    assert plan.evaluate(fixed).mean == pytest.approx(facts["cost"])


def test_stored_information_sets_keep_their_order():
    """Each site sees its own latest demand, which is stored by hour and site."""
    plan = hw.load(HERE / "format-2" / "windows")
    program = plan._program
    seen = [np.flatnonzero(program.information.mask(number)).tolist() for number in program.observes]
    assert seen == [[0], [1], [2], [3], [4], [5]]
    assert plan.evaluate().mean == pytest.approx(2 * 6 * 3)
