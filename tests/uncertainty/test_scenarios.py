import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_models import by, knowledge_of

import hedgewatt as hw
from hedgewatt.uncertainty.sampling import Stream

HOUR = pd.Index([1, 2], name="hour")


@pytest.mark.parametrize(
    "text",
    [
        "scenario,probability,2,1\ndry,0.25,2,1\nwet,0.75,4,3\n",
        "scenario,hour,probability,mw\ndry,1,0.25,1\nwet,2,0.75,4\nwet,1,0.75,3\ndry,2,0.25,2\n",
    ],
)
def test_probabilities_go_with_their_scenarios(write, text):
    listed = knowledge_of([HOUR], wind=hw.Scenarios(write("w.csv", text))).scenarios()
    assert list(listed.labels) == ["dry", "wet"]
    assert listed.values.tolist() == [[1, 2], [3, 4]]
    assert listed.probabilities.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    "declared",
    [
        hw.Scenarios([[1, 2], [3, 4]], [0.25, 0.75]),
        hw.Scenarios(pd.DataFrame({"hour": [2, 1], "dry": [2, 1], "wet": [4, 3]}), {"wet": 0.75, "dry": 0.25}),
        hw.Scenarios(pd.DataFrame({1: [1, 3], 2: [2, 4], "probability": [0.25, 0.75]})),
        hw.Scenarios(
            xr.DataArray(
                [[1, 2], [3, 4]], {"hour": HOUR, "probability": ("scenario", [0.25, 0.75])}, ["scenario", "hour"]
            )
        ),
    ],
)
def test_the_mean_is_weighted(declared):
    assert knowledge_of([HOUR], wind=declared).mean.tolist() == [2.5, 3.5]


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame([[1, 2], [3, 4]], columns=HOUR),
        pd.DataFrame({"scenario": [1, 1, 2, 2], "hour": [1, 2, 1, 2], "value": [1, 2, 3, 4]}),
        pd.Series([1, 2, 3, 4], pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["scenario", "hour"])),
    ],
)
def test_a_table_brings_its_own_dimensions(table):
    joint = knowledge_of(wind=hw.Scenarios(table))
    assert joint.parameters["wind"].dims == ["hour"]
    assert joint.mean.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenario,probability,1,2\na,-0.1,1,1\nb,1.1,1,1\n", r"w.csv, row 2 \(a\), column probability: -0.1 is negat"),
        ("scenario,probability,1,2\na,0.5,1,1\nb,0.49,1,1\n", "w.csv, column probability: .* sum to 0.99, not 1"),
        ("scenario,probability,1,2\na,0.5,1,1\na,0.5,1,1\n", "scenario a appears twice"),
        ("scenario,hour,probability,mw\na,1,1,5\na,2,0.5,5\n", "row 3 .* differs from row 2"),
    ],
)
def test_faults(write, text, message):
    with pytest.raises(hw.InputError, match=message):
        knowledge_of([HOUR], wind=hw.Scenarios(write("w.csv", text)))


@pytest.mark.parametrize("index", [[2002, 2001], [2, 1], ["b", "a"]])
def test_an_unnamed_index_holds_the_scenarios(index):
    listed = knowledge_of([HOUR], wind=hw.Scenarios(pd.DataFrame([[1, 2], [3, 4]], index, [1, 2]))).scenarios()
    assert dict(zip(listed.labels, listed.values.tolist(), strict=True)) == {index[0]: [1, 2], index[1]: [3, 4]}


def test_rounded_probabilities_are_scaled_with_a_warning():
    with pytest.warns(hw.HedgewattWarning, match="sum to 0.9999"):
        assert knowledge_of(d=hw.Scenarios([1, 2, 3], [0.3333] * 3)).mean == pytest.approx([2])


def test_tables_are_joined_by_label():
    a, b = by("scenario", ["x", "y"], [1, 2]), by("scenario", ["y", "x"], [20, 10])
    assert knowledge_of(a=hw.Scenarios(a), b=hw.Scenarios(b)).scenarios().values.tolist() == [[1, 10], [2, 20]]


@pytest.mark.parametrize(
    ("other", "message"),
    [(hw.Scenarios([1, 2, 3]), "only one has scenario 3"), (hw.Scenarios([1, 2], [0.4, 0.6]), "0.5 and 0.4")],
)
def test_a_joint_table_must_agree(other, message):
    with pytest.raises(hw.InputError, match=message):
        knowledge_of(a=hw.Scenarios([1, 2]), b=other)


def test_groups_are_independent():
    listed = knowledge_of(a=hw.Scenarios([1, 2], [0.1, 0.9]), b=hw.Scenarios([5, 6], [0.2, 0.8], group="b")).scenarios()
    chances = dict(zip(map(tuple, listed.values.tolist()), listed.probabilities, strict=True))
    assert chances == pytest.approx({(1, 5): 0.02, (1, 6): 0.08, (2, 5): 0.18, (2, 6): 0.72})


def test_independent_steps_multiply_and_equal_rows_merge():
    joint = knowledge_of([HOUR], a=hw.Scenarios([[1, 5], [1, 6], [2, 7]], independent="hour"))
    listed = joint.scenarios()
    chances = dict(zip(map(tuple, listed.values.tolist()), 9 * listed.probabilities, strict=True))
    assert chances == pytest.approx({(1, 5): 2, (1, 6): 2, (1, 7): 2, (2, 5): 1, (2, 6): 1, (2, 7): 1})
    assert abs(np.corrcoef(joint.sample(5000, 0, Stream.PLANNING, "plain").values.T)[0, 1]) < 0.05


def test_sampling_follows_the_probabilities():
    joint = knowledge_of(a=hw.Scenarios([0, 1, 2, 3], [0, 0.1, 0.9, 0]))
    drawn = joint.sample(100, 0, Stream.PLANNING, "latin-hypercube").values
    assert np.bincount(drawn.ravel().astype(int)).tolist() == [0, 10, 90]


@pytest.mark.parametrize("heading", ["probabilty", "Prob", "weight"])
def test_probabilities_under_another_heading_are_not_passed_over_in_silence(write, heading):
    file = write("demand.csv", f"scenario,{heading},demand\nlow,0.9,1\nhigh,0.1,5\n")
    with pytest.warns(hw.HedgewattWarning, match=f'equally likely. If "{heading}"'):
        hw.Model().add_uncertain(hw.Scenarios(file), {}, name="demand")
