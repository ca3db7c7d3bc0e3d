import json
from html.parser import HTMLParser

import numpy as np
import pytest
from small_models import farmer, fragile, newsvendor

import hedgewatt as hw
from hedgewatt.report import charts
from hedgewatt.report.wording import findings, number, overview, percent


class Page(HTMLParser):
    def __init__(self, comparison, folder):
        super().__init__()
        self.tags, self.text = [], []
        comparison.to_html(folder / "report.html")
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text.append(data)

    @property
    def figures(self):
        return [json.loads(attrs["data-figure"]) for _, attrs in self.tags if "data-figure" in attrs]


def test_the_page_holds_the_figures_and_needs_nothing_else(tmp_path):
    m = farmer()
    m.add_chart("Sown", lambda plan: plan["area"], "stack", "acres")
    m.add_chart("Sold", lambda plan: plan["sale"], "heatmap", "tons")
    plans = {"mean": hw.Deterministic(), "hedged": hw.Stochastic()}
    page = Page(hw.compare(m, plans, foresight=True, sweeps=[hw.Sweep("spread", [0.5, 1])]), tmp_path)
    assert {"-107,240", "-108,390", "Sown"} <= set(page.text)
    kinds = [figure["data"][0]["type"] for figure in page.figures]
    assert kinds == ["box", "scatter", "scatter", "bar", "bar", "heatmap", "heatmap"]
    assert [attrs.get("src") or attrs["href"] for _, attrs in page.tags if {"src", "href"} & set(attrs)] == ["data:,"]


def test_names_stay_text(tmp_path):
    name = '"></script><img src=x>'
    page = Page(hw.compare(farmer(), {name: hw.Stochastic()}, title=name), tmp_path)
    assert name in page.text
    assert "img" not in {tag for tag, _ in page.tags}
    assert "<img" not in json.dumps(page.figures)


@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
def test_the_curve_runs_from_the_worst_outcome(sense, sign):
    curve = charts.exceedance(hw.compare(farmer(sense), {"hedged": hw.Stochastic()})).data[0]
    assert curve.x == pytest.approx(sign * np.array([-48820, -109350, -167000]))
    assert curve.y == pytest.approx([1 / 3, 2 / 3, 1])


@pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")
def test_fragile_and_infeasible_plans_are_shown_for_what_they_are(tmp_path):
    m = fragile(hw.Scenarios([2, 4, 6, 8]))
    m.add_constraints(m.variables["capacity"] <= 7, name="site")
    result = hw.compare(m, {"mean": hw.Deterministic(), "hedged": hw.Stochastic()})
    assert ["mean cost", "11.0000*", "-"] in overview(result)
    assert "hedged is infeasible" in findings(result)[0]
    assert charts.exceedance(result).data[0].y == pytest.approx([0.75, 1])
    assert "What breaks" in Page(result, tmp_path).text


def test_a_difference_is_called_noise_only_when_it_may_be():
    m, plans = newsvendor(hw.Normal(100, std=20)), {"mean": hw.Deterministic(), "hedged": hw.Stochastic()}
    few, many = (findings(hw.compare(m, plans, samples=samples))[1] for samples in (3, 2000))
    assert "could be noise" in few
    assert "less than mean" in many
    assert "noise" not in many


def test_numbers_and_shares():
    assert [number(value) for value in (1234567.8, -0.0123456789, 0, None)] == ["1,234,568", "-0.0123457", "0", "-"]
    assert [percent(share) for share in (0, 1e-5, 0.5, 0.99999, 1)] == ["0.0%", "<0.1%", "50.0%", ">99.9%", "100.0%"]
