import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_models import farmer, fragile, newsvendor

import hedgewatt as hw
from hedgewatt.report import decisions, risk
from hedgewatt.report.findings import findings, verdict
from hedgewatt.report.formatting import number, percent
from hedgewatt.report.wording import overview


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
    assert kinds == ["scatter", "box", "scatter", "bar", "heatmap", "heatmap", "bar", "scatter"]
    assert [attrs.get("src") or attrs["href"] for _, attrs in page.tags if {"src", "href"} & set(attrs)] == ["data:,"]


def test_names_stay_text(tmp_path):
    name = '"></script><img src=x>'
    page = Page(hw.compare(farmer(), {name: hw.Stochastic()}, title=name), tmp_path)
    assert name in page.text
    assert "img" not in {tag for tag, _ in page.tags}
    assert "<img" not in json.dumps(page.figures)


@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
def test_the_curve_runs_from_the_worst_outcome(sense, sign):
    curve = risk.exceedance(hw.compare(farmer(sense), {"hedged": hw.Stochastic()})).data[0]
    assert curve.x == pytest.approx(sign * np.array([-48820, -109350, -167000]))
    assert curve.y == pytest.approx([1 / 3, 2 / 3, 1])


@pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")
def test_fragile_and_infeasible_plans_are_shown_for_what_they_are(tmp_path):
    m = fragile(hw.Scenarios([2, 4, 6, 8]))
    m.add_constraints(m.variables["capacity"] <= 7, name="site")
    result = hw.compare(m, {"mean": hw.Deterministic(), "hedged": hw.Stochastic()})
    assert ["expected cost", "11.0000*", "-"] in overview(result)
    assert "hedged is infeasible" in findings(result)[0]
    assert risk.exceedance(result).data[0].y == pytest.approx([0.75, 1])
    assert "Violations and shortfalls" in Page(result, tmp_path).text


def test_a_difference_is_called_noise_only_when_it_may_be():
    m, plans = newsvendor(hw.Normal(100, std=20)), {"mean": hw.Deterministic(), "hedged": hw.Stochastic()}
    few, many = (findings(hw.compare(m, plans, samples=samples))[0] for samples in (3, 2000))
    assert "could be sampling noise" in few
    assert "less than mean" in many
    assert "noise" not in many


def test_the_opening_says_what_the_hedge_costs_and_buys():
    plans = {"mean": hw.Deterministic(), "safe": hw.Stochastic()}
    m = fragile(hw.Scenarios([2, 4, 6, 8]))
    result = hw.compare(m, plans, violation_cost=4, tail=0.25, units={"cost": "EUR"})
    sentence = findings(result)[0]
    assert re.match(r"safe costs 1.0000 \+/- \S+ EUR \(5.9%\) more than mean", sentence)  # 8 + 10, against 5 + 8 + 4
    assert re.search(r"worst 25% it costs 3.0000 .*EUR \(11.1%\) less", sentence)  # 8 + 16, against 5 + 10 + 12
    assert "violating a constraint falls from 50.0% to 0.0%, which could be sampling noise" in sentence
    assert findings(result)[-1].endswith("A violated constraint is charged 4 EUR for each unit of excess.")
    assert verdict(result).startswith("mean has the lowest expected cost, and safe the lowest CVaR (")
    assert verdict(result).endswith("But mean is feasible in 50.0% of outcomes, against 100.0% for safe.")
    many = hw.compare(fragile(hw.Scenarios([2, 4, 6, 8] * 10)), plans, violation_cost=4)
    assert findings(many)[0].endswith("falls from 50.0% to 0.0%.")


def test_a_full_distribution_has_no_noise_and_no_intervals(tmp_path):
    m = fragile(hw.Scenarios([2, 8], [0.75, 0.25]))
    result = hw.compare(m, {"mean": hw.Deterministic(), "safe": hw.Stochastic()}, violation_cost=4)
    assert findings(result)[0].startswith("safe costs 2.2500 (17.6%) more than mean on average.")  # 15 against 12.75
    assert "exact for these probabilities" in findings(result)[-1]
    assert not re.search("noise|±|95%", " ".join(Page(result, tmp_path).text).partition("To repeat this")[0])


def test_plans_that_perform_alike_are_named_together():
    plans = {"mean": hw.Deterministic(), "one": hw.Stochastic(), "two": hw.Stochastic(algorithm="l-shaped")}
    result = hw.compare(farmer(), plans, gap=1e-9)
    assert verdict(result).startswith("one and two have the lowest expected cost")
    assert findings(result)[0].endswith("two performs the same as one.")


@pytest.mark.parametrize(("repeats", "tail", "noise"), [(1, 0.5, True), (1, 0.05, True), (100, 0.05, False)])
def test_a_lead_in_cvar_can_be_noise_too(repeats, tail, noise):
    """In the second case the interval has no width, but rests on one outcome."""
    plans = {"mean": hw.Deterministic(), "safe": hw.Stochastic()}
    result = hw.compare(fragile(hw.Scenarios([2, 4, 6, 8] * repeats)), plans, violation_cost=4, tail=tail)
    assert ("In CVaR, the difference from mean is within the sampling noise" in verdict(result)) == noise
    assert ("less, which could be sampling noise" in findings(result)[0]) == noise


def test_prices_are_averaged_and_never_summed():
    m, hours = hw.Model(), pd.RangeIndex(24, name="hour")
    price, fee = m.add_variables(30, coords=[hours], name="price"), m.add_variables(5, coords=[hours[:2]], name="fee")
    m.add_objective(price.sum() + fee.sum())
    result = hw.compare(m, {"plan": hw.Deterministic()}, units={"price": "EUR/MWh"})
    expected = [["price, mean over hour (EUR/MWh)", "30"], ["fee[hour=0]", "5"], ["fee[hour=1]", "5"]]
    assert decisions.differences(result)[1][1:] == expected


def test_recourse_decisions_alone_are_shown_by_their_means():
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios([2, 4, 9]), name="demand")
    bought = m.add_variables(0, name="bought", observes=demand)
    m.add_constraints(bought - demand >= 0, name="cover")
    m.add_objective(1 * bought)
    note, table, _ = decisions.differences(hw.compare(m, {"plan": hw.Stochastic()}))
    assert (note[:26], table[1]) == ("Every decision is recourse", ["bought", "5"])


def test_a_models_chart_has_units_on_every_axis_and_says_what_it_leaves_out():
    values, m = [[0, 0], [1, 2]], farmer()
    m.add_chart("Named", lambda _: xr.DataArray(values, [("site", ["a", "b"]), ("size", [1, 2])]), "heatmap")
    m.add_chart("Numbered", lambda _: xr.DataArray(values, [("fill", [0, 50]), ("size", [1, 2])]), "heatmap")
    figures = hw.compare(m, {"plan": hw.Deterministic()}, units={"size": "GW", "fill": "%"}).figures()
    named, numbered = figures["Named: plan"], figures["Numbered: plan"]
    assert (named.layout.xaxis.title.text, named.layout.yaxis.title.text) == ("size (GW)", "site, without 1 at zero")
    assert (numbered.layout.yaxis.title.text, numbered.data[0].y) == ("fill (%)", ("0", "50"))


def test_a_plans_colour_does_not_mark_a_figure_of_the_same_name(tmp_path):
    def dots(name):
        page = Page(hw.compare(farmer(), {name: hw.Deterministic()}), tmp_path)
        return sum(attrs.get("class") == "dot" for _, attrs in page.tags)

    assert dots("worst") == dots("other") > 0


@pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")
def test_a_plan_that_leaves_outcomes_out_is_not_called_the_best():
    result = hw.compare(fragile(hw.Scenarios([2, 4, 6, 8])), {"mean": hw.Deterministic(), "safe": hw.Stochastic()})
    assert result.evaluations["mean"].mean < result.evaluations["safe"].mean
    assert verdict(result) == "Only safe is feasible in every outcome."
    beyond = hw.compare(fragile(hw.Scenarios([2, 4, 6, 8])), result.plans, {"demand": hw.Scenarios([9, 10])})
    assert verdict(beyond) == "No plan is feasible in any outcome."


def test_a_plan_has_one_colour_and_the_axes_have_units():
    plans = {"mean": hw.Deterministic(), "hedged": hw.Stochastic()}
    figures = hw.compare(farmer(), plans, units={"cost": "USD", "area": "acres"}).figures()
    traces = [trace for figure in figures.values() for trace in figure.data if trace.name in plans]
    assert len(traces) >= 6
    assert len({(trace.name, trace.marker.color or trace.line.color) for trace in traces}) == 2
    assert figures["All outcomes"].layout.xaxis.title.text == "cost (USD)"
    sown = figures["area by crop"]
    assert sown.layout.xaxis.title.text == "area (acres)"
    assert sorted(sown.data[1].x) == pytest.approx([80, 170, 250])


def test_the_chance_of_a_violation_is_shown_by_hour():
    m, hours = hw.Model(), pd.Index([1, 2, 3], name="hour")
    table = pd.DataFrame([[1, 1, 5], [1, 3, 5], [1, 3, 5], [1, 1, 9]], columns=hours).rename_axis("scenario")
    demand = m.add_uncertain(hw.Scenarios(table), name="demand")
    supply = m.add_variables(lower=0, coords=[hours], name="supply")
    m.add_constraints(supply - demand >= 0, name="cover")
    m.add_objective(supply.sum())
    figures = hw.compare(m, {"mean": hw.Deterministic()}, violation_cost=1).figures()
    assert figures["Chance of cover breaking"].data[0].y == pytest.approx([0, 0.5, 0.25])


def test_the_keys_of_the_figures_stay_as_released():
    m, hours = hw.Model(), pd.Index([1, 2], name="hour")
    table = pd.DataFrame([[1, 5], [3, 5], [3, 7], [1, 9]], columns=hours).rename_axis("scenario")
    demand = m.add_uncertain(hw.Scenarios(table), name="demand")
    supply = m.add_variables(lower=0, coords=[hours], name="supply")
    m.add_constraints(supply - demand >= 0, name="cover")
    m.add_objective(supply.sum())
    plans = {"mean": hw.Deterministic(), "safe": hw.Stochastic(risk=hw.CVaR(0.25, 0.5))}
    sweeps = [
        hw.Sweep("mean", [1, 1.2]),
        hw.Vary("safe", "risk.weight", [0, 1]),
        hw.Vary("safe", "risk.tail", [0.25, 0.5], x="cvar", y="mean"),
    ]
    assert list(hw.compare(m, plans, violation_cost=1, sweeps=sweeps).figures()) == [
        "Mean cost against bad-case cost",
        "Mean cost against reliability",
        "All outcomes",
        "The bad outcomes, on a log scale",
        "supply by hour",
        "Chance of cover breaking",
        "Planned cost against risk weight",
        "Mean cost as judged against risk weight",
        "Mean cost as judged against bad-case cost",
        "Sweep 1: the mean",
    ]
    trace = np.array([[0.1, 20, 5], [0.2, 15, 9]])  # seconds, incumbent and bound: so short a solve keeps none
    searched = replace(hw.solve(m, hw.Stochastic()), _trace=trace)
    assert "How the searches converged: safe" in hw.compare(m, {"safe": searched}).figures()


def test_the_page_stays_small_with_very_many_outcomes(tmp_path):
    m = hw.Model()
    capacity = m.add_variables(lower=0, name="capacity")
    m.add_constraints(capacity - m.add_uncertain(hw.Normal(5, std=1), name="demand") >= 0, name="cover")
    m.add_objective(1 * capacity)
    plans = {f"plan {at}": hw.Deterministic() for at in range(5)}
    hw.compare(m, plans, samples=100_000, violation_cost=9).to_html(tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 15e6


def test_notebooks_get_tables_whose_names_stay_text():
    result = hw.compare(farmer(), {"<img>": hw.Stochastic()})
    for shown in (result._repr_html_(), result.plans["<img>"]._repr_html_()):
        assert "<table>" in shown
        assert "-108,390" in shown
        assert "<img>" not in shown


def test_numbers_and_shares():
    assert [number(value) for value in (1234567.8, -0.0123456789, 0, None)] == ["1,234,568", "-0.0123457", "0", "-"]
    assert [percent(share) for share in (0, 1e-5, 0.5, 0.99999, 1)] == ["0.0%", "<0.1%", "50.0%", ">99.9%", "100.0%"]
