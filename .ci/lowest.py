"""Print pip requirements for the tests, with each direct dependency at the lowest version in pyproject.toml."""

import re
import tomllib
from pathlib import Path

LOWER_BOUND = re.compile(r"([\w.\[\],-]+)>=([\d.]+)")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
tools = extras.pop("dev")
del extras["pypsa"]  # it needs a later pandas than hedgewatt does
tools += extras.pop("gurobi")  # the latest, since the trial licence that comes with an old release has expired

for requirement in [*project["dependencies"], *(need for needs in extras.values() for need in needs)]:
    if not (found := LOWER_BOUND.match(requirement)):
        raise SystemExit(f'pyproject.toml: "{requirement}" has no lower bound. Write it as name>=version.')
    print(f"{found[1]}=={found[2]}")
for tool in tools:
    # Stubs serve only mypy, and ask for a recent NumPy.
    if not tool.startswith(project["name"]) and not tool.endswith("-stubs"):
        print(tool)
