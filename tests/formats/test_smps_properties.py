"""Random three-stage problems, written in each of the stoch file's forms and then damaged."""

import contextlib
import itertools
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import hedgewatt as hw

TIME = "TIME\nPERIODS\n X0 R0 T0\n X1 R1 T1\n X2 R2 T2\nENDATA\n"

costs = st.lists(st.integers(1, 9), min_size=3, max_size=3)
needs = st.lists(st.lists(st.integers(0, 20), min_size=1, max_size=3, unique=True), min_size=2, max_size=2)


def core(cost):
    """What is bought so far covers each period's need."""
    columns = [f" X{t} COST {cost[t]}\n" + "".join(f" X{t} R{row} 1\n" for row in range(t, 3)) for t in range(3)]
    rows = "".join(f" G R{t}\n" for t in range(3))
    return f"NAME P\nROWS\n N COST\n{rows}COLUMNS\n{''.join(columns)}RHS\n RHS R0 1 R1 2\n RHS R2 3\nENDATA\n"


def stoch(form, need):
    steps = [(t, value, 1 / len(own)) for t, own in enumerate(need, 1) for value in own]
    if form == "INDEP":
        lines = [f" RHS R{t} {value} T{t} {chance}" for t, value, chance in steps]
    elif form == "INDEP DISCRETE ADD":
        lines = [f" RHS R{t} {value - t - 1} {chance}" for t, value, chance in steps]
    elif form == "BLOCKS":
        lines = [f" BL B{t} T{t} {chance}\n  RHS R{t} {value}" for t, value, chance in steps]
    else:
        lines, chance = [], 1 / len(need[0]) / len(need[1])
        for (i, first), (j, second) in itertools.product(*map(enumerate, need)):
            head = f" SC S{i}{j} S{i}0 {chance} T2" if j else f" SC S{i}0 ROOT {chance} T1\n  RHS R1 {first}"
            lines.append(f"{head}\n  RHS R2 {second}")
    return "\n".join(["STOCH P", form, *lines, "ENDATA\n"])


def by_nodes(cost, need):
    first, second = map(len, need)
    middle, last = np.eye(first), np.eye(first * second)
    rows = np.block(
        [
            [np.ones((first, 1)), middle, np.zeros((first, len(last)))],
            [np.ones((len(last), 1)), np.repeat(middle, second, axis=0), last],
        ]
    )
    weights = [cost[0], *[cost[1] / first] * first, *[cost[2] / len(last)] * len(last)]
    bounds = [(1, None)] + [(0, None)] * (len(weights) - 1)
    return linprog(weights, -rows, -np.array(need[0] + need[1] * first), bounds=bounds).fun


FORMS = st.sampled_from(["INDEP", "INDEP DISCRETE ADD", "BLOCKS", "SCENARIOS"])


@settings(max_examples=20)
@given(costs, needs, FORMS, st.sampled_from([" ", "\t", "   "]), st.sampled_from(["\n", "\r\n", "\n\n* a note\n"]))
def test_every_form_and_spacing_gives_the_optimum_of_the_tree(write, cost, need, form, blank, ending):
    for name, text in {"p.cor": core(cost), "p.tim": TIME, "p.sto": stoch(form, need)}.items():
        write(name, text.replace(" ", blank).replace("\n", ending))
    method = hw.Stochastic(algorithm="auto" if form == "SCENARIOS" or sum(cost) % 2 else "sddp")
    assert hw.solve(hw.read_smps("p.cor"), method, gap=1e-9).objective == pytest.approx(by_nodes(cost, need))


def declared_tree(seed):
    """A stoch file over three later periods, and for each scenario its nodes and needs. Many needs are equal."""
    draw, lines, paths = random.Random(seed), ["STOCH", "SCENARIOS"], {"ROOT": (["ROOT"] * 4, [0] * 4)}
    for name in "ABCDE":
        parent, period = draw.choice(list(paths)), draw.randint(1, 3)
        nodes, need = paths[parent]
        need = need[:period] + [draw.choice([0, 4, 4, 9]) for _ in range(period, 4)]
        paths[name] = nodes[:period] + [name] * (4 - period), need
        lines += [f" SC {name} {parent} 0.2 T{period}", *(f" RHS R{t} {need[t]}" for t in range(period, 4))]
    return "\n".join([*lines, "ENDATA"]), [paths[name] for name in "ABCDE"]


@pytest.mark.parametrize("seed", range(20))
def test_decisions_follow_the_declared_branching(write, seed):
    """What is bought so far covers each period's need, and the price rises."""
    price, (text, paths) = [2, 2.5, 3, 7], declared_tree(seed)
    rows = "".join(f" G R{t}\n" for t in range(4))
    columns = "".join(f" X{t} COST {price[t]}\n" + "".join(f" X{t} R{u} 1\n" for u in range(t, 4)) for t in range(4))
    write("p.tim", TIME.replace("ENDATA", " X3 R3 T3\nENDATA"))
    write("p.sto", text)
    model = hw.read_smps(write("p.cor", f"NAME\nROWS\n N COST\n{rows}COLUMNS\n{columns}ENDATA\n"))

    nodes = sorted({node for path, _ in paths for node in enumerate(path)})
    costs = [0.2 * price[t] * sum(path[t] == name for path, _ in paths) for t, name in nodes]
    bought = [[t <= now and path[t] == name for t, name in nodes] for path, _ in paths for now in range(4)]
    optimum = linprog(costs, -np.array(bought, dtype=float), [-value for _, need in paths for value in need]).fun

    plan = hw.solve(model, hw.Stochastic())
    assert plan.guarantee == "exact"
    assert (plan.objective, plan.evaluate().mean) == pytest.approx((optimum, optimum))


@settings(max_examples=150)
@given(FORMS, st.sampled_from(["p.cor", "p.tim", "p.sto"]), st.data())
def test_a_damaged_file_is_read_or_refused_and_never_crashes(write, form, victim, data):
    for name, text in {"p.cor": core([1, 2, 3]), "p.tim": TIME, "p.sto": stoch(form, [[4, 6], [5, 9]])}.items():
        write(name, text)
    lines = [line.split(" ") for line in Path(victim).read_text().splitlines()]
    line = data.draw(st.sampled_from(lines))
    words = st.sampled_from(
        ["", "nan", "1e999", "-1", "0", "T0", "T2", "R0", "X1", "COST", "RHS", "BL", "SC", "UP", "a b"]
    )
    match data.draw(st.sampled_from(["drop", "repeat", "retype"])):
        case "drop":
            lines.remove(line)
        case "repeat":
            lines.insert(data.draw(st.integers(0, len(lines))), line)
        case _:
            line[data.draw(st.integers(0, len(line) - 1))] = data.draw(words)
    write(victim, "\n".join(map(" ".join, lines)))
    with warnings.catch_warnings(), contextlib.suppress(hw.InputError):
        warnings.simplefilter("ignore", hw.HedgewattWarning)
        program = hw.read_smps("p.cor")._program
        assert np.isfinite([*program.cost, *program.matrix.data, *program.knowledge.mean]).all()
        assert program.knowledge.scenarios().probabilities.sum() == pytest.approx(1)
