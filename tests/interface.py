"""The public interface of the hedgewatt that is imported, as a listing. To record a release, run in its checkout:

    python tests/interface.py > tests/released/VERSION.txt

A listing has a line for each name, and under it one for each argument: how it is passed, its name, and its default.
"""

import abc
import dataclasses
import enum
import inspect
import re
import tempfile
import typing
from pathlib import Path
from typing import NamedTuple

import typer

import hedgewatt as hw
from hedgewatt.cli.commands import app
from hedgewatt.energy.catalogue import MODELS
from hedgewatt.evaluation.options import EvaluationOptions
from hedgewatt.methods.catalogue import _METHODS
from hedgewatt.options import Checked
from hedgewatt.solvers.settings import Settings
from hedgewatt.study.models import _READERS, build_model
from hedgewatt.study.reading import read_study
from hedgewatt.tables.sources import FileValue
from hedgewatt.uncertainty.kinds import KINDS

HEADING = """\
# The public interface of hedgewatt {version}, written by tests/interface.py. It is never changed.
# An argument is passed by its number or its name (1), by its number alone (1/), or by its name alone (-).
"""

PACKAGES = {"hw": hw, "hw.energy": hw.energy, "hw.calibration": hw.calibration, "hw.gaussian": hw.gaussian}
OPERATORS = ("__getitem__", "__contains__", "__len__", "__iter__")

MODEL = """
import hedgewatt as hw

def build():
    model = hw.Model()
    model.add_objective(1 * model.add_variables(0, 1, name="x"))
    return model
"""
PLAN = '[plans.NAME]\nmethod = "deterministic"\n'
STUDIES = {
    "title": 'title = "Town"',
    "[units]": 'units.cost = "EUR"',
    '[model] kind = "python", file': 'model = { kind = "python", file = "model.py" }',
    "[settings] data": 'settings.data = "."',
    "[plans.NAME] model": PLAN + "model.size = 1",
    "[plans.NAME] sweep option, values, x, y": PLAN + 'sweep = { option = "at", values = [1], x = "mean", y = "cvar" }',
    "[evaluate.NAME]": '[evaluate.NAME]\nkind = "scenarios"\nvalues = "unseen.csv"',
}
"""Keys that stand for no argument in Python, each with a study that uses it."""


class Argument(NamedTuple):
    passed: str
    """A position, with "/" if the name cannot be used; "-" for a name alone; "*" or "**"; or a flag's kind."""
    default: str | None


def interface(documented=None):
    """The arguments of each public name.

    A release promises less than there is: only the `documented` attributes, and nothing that it merely inherits.
    """
    found = {}
    for prefix, package in PACKAGES.items():
        for name in package.__all__:
            found |= python_names(f"{prefix}.{name}", getattr(package, name), documented)
    found["hw.__version__"] = {}
    return found | commands("hedgewatt", typer.main.get_command(app)) | study_keys()


def python_names(name, value, documented=None):
    if not inspect.isclass(value):
        return function(name, value) if callable(value) else {name: {}}
    # Users make options and models. Results, such as a Plan, are made for them.
    found = function(name, value) if issubclass(value, Checked | hw.Model) else {name: {}}
    for base in value.__mro__:
        if base not in (object, abc.ABC) and not is_ours(base):
            found[f"{name} extends {base.__module__.partition('.')[0]}.{base.__name__}"] = {}
    return found | members(name, value, documented)


def is_ours(kind):
    return inspect.isclass(kind) and kind.__module__.partition(".")[0] == "hedgewatt"


def members(name, kind, documented):
    """Its methods and attributes, and those of the results that they give."""
    fields = {field.name: field.type for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    fields |= {field: kind.__annotations__.get(field) for field in getattr(kind, "_fields", ())}
    bases = [base for base in reversed(kind.__mro__) if documented is None or is_ours(base)]
    defined = {key: value for base in bases for key, value in vars(base).items()}
    found = {}
    for key in dict.fromkeys([*fields, *defined]):
        if key.startswith("_") and key not in OPERATORS:
            continue
        value, path = defined.get(key), f"{name}.{key}"
        if key not in fields and inspect.isfunction(value):
            found |= function(path, value, skip="self")
            result = value.__annotations__.get("return")
        elif (documented is None or key in documented) and (key in fields or hasattr(value, "__get__")):
            found[path] = {}
            getter = getattr(value, "fget", None) or getattr(value, "func", None)
            result = fields.get(key) or getattr(getter, "__annotations__", {}).get("return")
        else:
            continue
        for inner in parts_of(result):
            public = any(getattr(inner, "__name__", None) in package.__all__ for package in PACKAGES.values())
            if is_ours(inner) and not public and not inspect.isabstract(inner):
                found |= members(path, inner, documented)
    return found


def parts_of(annotation):
    """All that a type is made of, the values of a Literal included."""
    yield annotation
    for argument in typing.get_args(annotation):
        yield from parts_of(argument)


def function(name, target, skip=None, by_name=False):
    """With one more line for each word that an argument may be."""
    parameters = [parameter for key, parameter in inspect.signature(target).parameters.items() if key != skip]
    arguments, words = {}, {}
    for number, parameter in enumerate(parameters, 1):
        passed = {
            parameter.POSITIONAL_ONLY: f"{number}/",
            parameter.POSITIONAL_OR_KEYWORD: "-" if by_name else f"{number}",
            parameter.KEYWORD_ONLY: "-",
            parameter.VAR_POSITIONAL: "*",
            parameter.VAR_KEYWORD: "**",
        }[parameter.kind]
        arguments[parameter.name] = Argument(passed, default_of(target, parameter))
        for part in parts_of(parameter.annotation):
            if typing.get_origin(part) is typing.Literal:
                words |= {f"{name} with {parameter.name} = {word!r}": {} for word in typing.get_args(part)}
    return {name: arguments, **words}


def default_of(target, parameter):
    if parameter.default is parameter.empty:
        return None
    field = getattr(target, "__dataclass_fields__", {}).get(parameter.name)
    made = field is not None and field.default_factory is not dataclasses.MISSING
    return written(field.default_factory() if made else parameter.default)


def written(value):
    """A default that is an object shows only the options that it sets, since its class may gain more."""
    if dataclasses.is_dataclass(value):
        fields = [field for field in dataclasses.fields(value) if getattr(value, field.name) != field.default]
        return f"{type(value).__name__}({', '.join(f'{f.name}={written(getattr(value, f.name))}' for f in fields)})"
    if isinstance(value, enum.Enum):
        return repr(value.value)
    return repr(float(value) if type(value) is int else value).removesuffix(".0")


def commands(name, command):
    arguments, words = {}, {}
    for parameter in command.params:
        default = None if parameter.required else written(parameter.default)
        if parameter.param_type_name == "argument":
            number = 1 + sum(argument.passed.endswith("/") for argument in arguments.values())
            arguments[parameter.metavar or parameter.name] = Argument(f"{number}/", default)
        else:
            passed = "flag" if parameter.is_flag else "repeated" if parameter.multiple else "option"
            arguments |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], Argument(passed, default))
    annotations = [parameter.annotation for parameter in inspect.signature(command.callback).parameters.values()]
    for part in (part for annotation in annotations for part in parts_of(annotation)):
        if isinstance(part, enum.EnumType):
            words |= {f"{name} with {word.value}": {} for word in part}
    found = {name: arguments, **words}
    for word, inner in getattr(command, "commands", {}).items():
        found |= commands(f"{name} {word}", inner)
    return found


def study_keys():
    found = {f"study {key}": {} for key, text in STUDIES.items() if is_read(text)}
    builders = {kind: model.build for kind, model in MODELS.items()} | _READERS | {"smps": hw.read_smps}
    for kind, builder in builders.items():
        found |= function(f'study [model] kind = "{kind}"', builder, skip="uncertain", by_name=True)
    for kind, model in MODELS.items():
        found |= {f'study [uncertain.{name}] of "{kind}"': {} for name in model.uncertain}
    for kind, declared in KINDS.items():
        found |= table(f'study [uncertain.NAME] kind = "{kind}"', declared)
    for kind, (_, name) in _METHODS.items():
        found |= table(f'study [plans.NAME] method = "{kind}"', getattr(hw, name))
    others = {
        "[settings]": Settings,
        "[evaluate]": EvaluationOptions,
        "[evaluate] sweeps": hw.Sweep,
        "a file": FileValue,
    }
    for name, options in others.items():
        found |= table(f"study {name}", options)
    return found


def table(name, options, within=()):
    found = function(name, options, by_name=True)
    for key, choices in getattr(options, "choices", {}).items() if options not in within else ():
        for choice in choices:
            found |= table(f'{name}, {key} kind = "{choice.kind}"', choice, (*within, options))
    return found


def is_read(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.toml")).write_text(text, encoding="utf-8")
        Path(folder, "model.py").write_text(MODEL, encoding="utf-8")
        try:
            if (study := read_study(path)).model:
                build_model(study, {})
        except hw.InputError:
            return False
    return True


def as_text(listing):
    lines = []
    for name, arguments in listing.items():
        lines.append(name)
        for key, (passed, default) in arguments.items():
            lines.append(f"    {passed} {key}" + ("" if default is None else f" = {default}"))
    return "\n".join(lines) + "\n"


def from_text(text):
    listing, arguments = {}, {}
    for line in text.splitlines():
        if argument := re.fullmatch(r"    (\S+) (\S+)(?: = (.*))?", line):
            arguments[argument[2]] = Argument(argument[1], argument[3])
        elif not line.startswith("#"):
            arguments = listing[line] = {}
    return listing


def breaks(released, current):
    """Whatever could stop a program that was written for the release, or change what it means."""
    found = [f"{name} is gone" for name in released if name not in current]
    for name in [name for name in released if name in current]:
        found += [f"{name}: {fault}" for fault in broken_arguments(released[name], current[name])]
    return found


def broken_arguments(released, current):
    by_place = {argument.passed: key for key, argument in current.items()}
    kept = set()
    for key, (passed, default) in released.items():
        now = key
        if passed in ("*", "**") or passed.endswith("/"):  # callers never name these
            now = by_place.get(passed) or by_place.get(passed.removesuffix("/"))
        kept.add(now)
        if now not in current:
            yield f"{key} is gone"
            continue
        gained_a_position = passed == "-" and current[now].passed.isdigit()
        if current[now].passed not in (passed, passed.removesuffix("/")) and not gained_a_position:
            yield f"{key} was passed as {passed}, and is passed as {current[now].passed}"
        if default is not None and current[now].default != default:
            change = "is required" if current[now].default is None else f"has {current[now].default}"
            yield f"{key} had the default {default}, and {change}"
    for key, (passed, default) in current.items():
        if key not in kept and passed not in ("*", "**") and default is None:
            yield f"{key} is new and required"


if __name__ == "__main__":
    pages = (Path(hw.__file__).parents[2] / "docs").glob("*.md")
    manual = "\n".join(page.read_text(encoding="utf-8") for page in pages if page.name != "development.md")
    words = set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]*`", manual, re.DOTALL))))
    print(HEADING.format(version=hw.__version__) + as_text(interface(words)), end="")
