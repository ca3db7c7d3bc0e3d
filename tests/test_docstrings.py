"""Every public name explains its arguments and its result, and its example runs."""

import doctest
import inspect
import pydoc
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from interface import PACKAGES

import hedgewatt as hw

NAMES = {
    f"{prefix}.{name}": value
    for prefix, package in PACKAGES.items()
    for name in package.__all__
    if callable(value := getattr(package, name))
}


def members_of(name, owner):
    """Those that we wrote, but for what only replaces a member of another library's class."""
    ours = [base for base in owner.__mro__ if base.__module__.startswith("hedgewatt.")]
    theirs = {key for base in owner.__mro__ if base not in ours for key in vars(base)}
    found = {key: inspect.getattr_static(owner, key) for base in ours for key in vars(base) if not key.startswith("_")}
    return {
        f"{name}.{key}": getattr(owner, key)
        for key, member in found.items()
        if (key not in theirs or key in ("add_variables", "add_constraints", "add_objective"))
        and (inspect.isroutine(member) or isinstance(member, property))
    }


MEMBERS = {
    key: member
    for name, value in NAMES.items()
    if isinstance(value, type)
    for key, member in members_of(name, value).items()
}
CALLED = NAMES | {name: member for name, member in MEMBERS.items() if callable(member)}


def is_error(value):
    return isinstance(value, type) and issubclass(value, BaseException)


@pytest.mark.parametrize("name", [name for name, value in CALLED.items() if not is_error(value)])
def test_every_argument_and_the_result_are_explained(name):
    value = CALLED[name]
    signature, text = inspect.signature(value), inspect.getdoc(value) or ""
    arguments = [key for key in signature.parameters if key != "self" and not key.startswith("_")]
    listed = [key.strip(" *") for line in re.findall(r"^    ([\w*, ]+): ", text, re.M) for key in line.split(",")]
    assert [key for key in arguments if key not in listed] == []
    if not isinstance(value, type) and signature.return_annotation not in (None, "None"):
        assert "\nReturns:\n" in text


@pytest.mark.parametrize("name", [name for name in MEMBERS if name not in CALLED])
def test_every_property_is_explained(name):
    assert inspect.getdoc(MEMBERS[name])


@pytest.mark.parametrize("name", CALLED)
def test_the_example_runs(name, tmp_path, monkeypatch):
    if "pypsa" in name:
        pytest.importorskip("pypsa")
    monkeypatch.chdir(tmp_path)
    names = {"hw": hw, "np": np, "pd": pd, "xr": xr}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(CALLED[name]) or "", names, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(example)
    assert attempted
    assert not failed
    assert any(step.want for step in example.examples)


@pytest.mark.parametrize("name", NAMES)
def test_help_shows_nothing_of_pydantic(name):
    assert not re.search("pydantic|FieldInfo", pydoc.render_doc(NAMES[name]))
