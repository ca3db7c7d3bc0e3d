"""Validation of options: each is defined by its annotation, and checked alike from Python and from a study file."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ParamSpec, TypeAlias, TypeVar, get_type_hints

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from hedgewatt.errors import InputError, listing, located, suggestion

_LIMIT_WORDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most", "min_length": "of length"}


class Within:
    """Limits on an option, for `Annotated`, that `help` prints in words. A number must be finite as well."""

    def __init__(self, **limits: Any) -> None:
        self.limits = limits

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        limits: dict[str, Any] = self.limits | ({"allow_inf_nan": False} if source is float else {})
        return handler.generate_schema(Annotated[source, Field(**limits)])

    def __repr__(self) -> str:
        words = [f"{_LIMIT_WORDS[key]} {limit:g}" for key, limit in self.limits.items() if key in _LIMIT_WORDS]
        return repr(" and ".join(words) or "finite")


Number: TypeAlias = Annotated[float, Within()]
NonNegative: TypeAlias = Annotated[float, Within(ge=0)]
Positive: TypeAlias = Annotated[float, Within(gt=0)]
Share: TypeAlias = Annotated[float, Within(ge=0, le=1)]
Tail: TypeAlias = Annotated[float, Within(gt=0, le=1)]
NonNegativeInt: TypeAlias = Annotated[int, Within(ge=0)]
Count: TypeAlias = Annotated[int, Within(ge=1)]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_STRICT = ConfigDict(strict=True, arbitrary_types_allowed=True)


@functools.cache
def _adapters(owner: Callable[..., object]) -> dict[str, TypeAdapter[Any]]:
    """Return a pydantic validator for each argument of a function or a dataclass."""
    hints = get_type_hints(owner, include_extras=True)
    names = inspect.signature(owner).parameters
    return {name: TypeAdapter(list[hints[name]], config=_STRICT) for name in names}  # type: ignore[valid-type]


def _check(owner: Callable[..., object], name: str, value: object) -> None:
    """Raise an InputError unless the value fits the annotation of the argument `name` of `owner`."""
    plain = value.tolist() if isinstance(value, np.generic | np.ndarray) and value.ndim < 2 else value
    try:
        # Wrapped in a list because pydantic takes no configuration for a bare dataclass.
        _adapters(owner)[name].validate_python([plain])
    except ValidationError as error:
        wanted = dict.fromkeys(fault["msg"].removeprefix("Input should be ") for fault in error.errors())
        demand = " or ".join(wanted)
        advice = demand.replace("Value should", "it should") if demand[0].isupper() else f"it should be {demand}"
        raise InputError(f"{name} is {value!r}, but {advice}.") from None


class Checked:
    """A base for dataclasses of options, which checks each field against its annotation."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            _check(type(self), field.name, getattr(self, field.name))


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Check a function's arguments against its annotations on every call."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name, value in inspect.signature(function).bind(*args, **kwargs).arguments.items():
            _check(function, name, value)
        return function(*args, **kwargs)

    return call


def construct(target: Callable[..., Result], keys: Mapping[str, object]) -> Result:
    """Call `target` with `keys` as arguments, or raise an InputError that names an unknown or a missing key."""
    parameters = inspect.signature(target).parameters.values()
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        refuse_unknown(keys, [p.name for p in named])
    if missing := [p.name for p in named if p.default is p.empty and p.name not in keys]:
        raise InputError(f"add the missing {'keys' if len(missing) > 1 else 'key'} {listing(missing)}.")
    return target(**keys)


def choose(table: dict[str, Any], tag: str, choices: Mapping[str, Result]) -> Result:
    """Take the key `tag` out of the table, and return the choice that it names."""
    if tag not in table:
        raise InputError(f"add the missing key {tag}, one of: {listing(choices)}.")
    if (name := str(table.pop(tag))) not in choices:
        raise InputError(f'unknown {tag} "{name}". {suggestion(name, choices)}')
    return choices[name]


def from_table(target: Callable[..., Result], table: Mapping[str, Any]) -> Result:
    """Call `construct`, after building the options that `target.choices` lists from their nested tables."""
    keys = dict(table)
    for key, classes in getattr(target, "choices", {}).items():
        if key in keys:
            with located(key):
                keys[key] = _build_choice(keys[key], {choice.kind: choice for choice in classes})
    return construct(target, keys)


@dataclasses.dataclass(frozen=True)
class Prebuilt:
    """Wraps an option that is built already, so that `from_table` passes it on unchanged."""

    choice: object


def _build_choice(value: object, choices: Mapping[str, Callable[..., object]]) -> object:
    """Build a nested option from a table with a `kind`, a kind alone, a list of those, or a table of them by name."""
    if isinstance(value, list | tuple):
        return [_build_choice(item, choices) for item in value]
    if isinstance(value, str):
        value = {"kind": value}
    if isinstance(value, Prebuilt):
        return value.choice
    if not isinstance(value, Mapping):
        raise InputError(f'{value!r} is no table. Write one such as {{ kind = "{next(iter(choices))}" }}.')
    if value and "kind" not in value and all(isinstance(item, Mapping | list | tuple) for item in value.values()):
        return {name: _build_choice(item, choices) for name, item in value.items()}
    keys = dict(value)
    return from_table(choose(keys, "kind", choices), keys)


def refuse_unknown(keys: Mapping[str, object], known: list[str], what: str = "key") -> None:
    """Raise an InputError for the first key that is not known, with a suggestion."""
    for key in keys:
        if key not in known:
            raise InputError(f'unknown {what} "{key}". {suggestion(key, known)}')
