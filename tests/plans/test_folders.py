import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_models import farmer, newsvendor

import hedgewatt as hw
from hedgewatt.plans.folders import file_names, replacing


def test_saving_replaces_our_files_and_keeps_the_users(tmp_path):
    folder = tmp_path / "plan"
    hw.solve(farmer(), hw.Deterministic()).save(folder)
    (folder / "notes.txt").write_text("mine")
    (folder / "order.csv").write_text("mine too")
    for _ in range(2):
        hw.solve(newsvendor(hw.Scenarios([3])), hw.Deterministic()).save(folder)
    assert not (folder / "area.csv").exists()
    assert [(folder / name).read_text() for name in ("notes.txt", "order-kept.csv")] == ["mine", "mine too"]
    assert (folder / "order.csv").read_text() == "value\n3\n"


def test_a_folder_that_is_not_ours_is_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(hw.InputError, match="not written by hedgewatt"):
        hw.solve(farmer(), hw.Deterministic()).save(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_fault_while_writing_leaves_the_earlier_results(tmp_path):
    def write(text, fails):
        with replacing(tmp_path / "out") as fresh:
            (fresh / "result").write_text(text)
            if fails:
                raise OSError("the disk is full")

    write("earlier", fails=False)
    with pytest.raises(OSError, match="full"):
        write("later", fails=True)
    assert (tmp_path / "out" / "result").read_text() == "earlier"
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_crash_between_the_renames_is_recovered_from(tmp_path):
    hw.solve(farmer(), hw.Deterministic()).save(tmp_path / "plan")
    (tmp_path / "plan").rename(tmp_path / ".plan.previous")
    assert hw.load(tmp_path / "plan").objective == pytest.approx(-118600)


@given(st.lists(st.text("aA./\\-2_é\0", max_size=4) | st.sampled_from(["CON", "nul"]), unique=True))
def test_file_names_are_distinct_and_stay_in_their_folder(names):
    safe = list(file_names(names).values())
    assert len({name.casefold() for name in safe}) == len(names)
    assert all(name and not set(name) & set("./\\\0") and name.lower() not in ("con", "nul") for name in safe)
