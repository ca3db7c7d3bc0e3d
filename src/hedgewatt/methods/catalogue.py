"""The methods by their names in a study. Each is imported when it is asked for."""

import importlib
from collections.abc import Mapping
from typing import Any

from hedgewatt.methods.base import Method
from hedgewatt.options import choose

_METHODS = {
    "deterministic": ("deterministic", "Deterministic"),
    "stochastic": ("stochastic.method", "Stochastic"),
    "robust": ("robust.method", "Robust"),
    "chance": ("chance.method", "Chance"),
    "distributionally-robust": ("dro.method", "DistributionallyRobust"),
    "rolling": ("rolling.method", "Rolling"),
}


def method_from(table: Mapping[str, Any]) -> Method:
    """Build the method that a study's table, or a plan's `method`, describes."""
    keys = dict(table)
    module, name = choose(keys, "method", _METHODS)
    method: type[Method] = getattr(importlib.import_module(f"hedgewatt.methods.{module}"), name)
    return method._from_table(keys)
