"""Sorting a program's rows by how they must hold and by what is known of their parameters. No level is used yet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.extensive.form import ExtensiveForm, extensive_form
from hedgewatt.algorithms.extensive.solve import check_size
from hedgewatt.arrays import Bools, Ints
from hedgewatt.errors import InputError, listing
from hedgewatt.methods.chance.groups import Group
from hedgewatt.methods.chance.marginals import Family, Laws
from hedgewatt.methods.chance.sides import Sides
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.joint import Outcomes

_KINDS: dict[Family, str] = {"scenarios": "scenarios", "normal": "a normal law", "bounded": "bounds alone"}


@dataclass(frozen=True, eq=False)
class Part:
    """The sides of a group that have something random in them. With none, there is no `family`."""

    group: Group
    family: Family | None
    sides: Sides


@dataclass(frozen=True, eq=False)
class Setting:
    """In `form`, continuous parameters are at their means. Its rows `kept` hold as they stand.

    The sides `guarded` have continuous parameters, and must hold for all their values.
    """

    form: ExtensiveForm
    laws: Laws
    kept: Ints
    guarded: Sides
    parts: list[Part]

    def at_most(self, level: float) -> "Setting":
        parts = [replace(part, group=replace(part.group, level=min(part.group.level, level))) for part in self.parts]
        return replace(self, parts=parts)


def by_scenarios(program: Program, samples: int | None) -> bool:
    return samples is not None or program.knowledge.count is not None


def setting_of(program: Program, groups: Sequence[Group], samples: int | None, seed: int) -> Setting:
    """Columns may wait for something only if the program goes `by_scenarios`."""
    laws, needed = Laws(program.knowledge), np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    holds = _holding(program, laws, samples)
    continuous = (holds["normal"] | holds["bounded"]) & needed
    _refuse_mixed(program, continuous & holds["scenarios"], holds)
    form = _form(program, laws, needed, samples, seed)

    loose = (continuous & (program.row_lower < program.row_upper)) | (holds["scenarios"] & needed)
    sure, parts = needed.copy(), []
    for group in groups:
        rows = group.rows(program)
        rows = rows[loose[rows]]
        present = [family for family in _KINDS if holds[family][rows].any()]
        if len(present) > 1:
            _refuse_mixed(program, np.isin(np.arange(len(sure)), rows) & holds["normal"] & holds["bounded"], holds)
            raise InputError(
                f"Some rows of {group.name} have {_KINDS[present[0]]}, and others {_KINDS[present[1]]}. "
                "Put them in groups of their own, or set samples."
            )
        sure[rows] = False
        parts.append(Part(group, present[0] if present else None, Sides.of(form, rows)))
    kept = np.flatnonzero((sure & ~continuous)[form.rows.source])
    return Setting(form, laws, kept, Sides.of(form, np.flatnonzero(sure & continuous)), parts)


def _holding(program: Program, laws: Laws, samples: int | None) -> dict[Family, Bools]:
    """The rows that have parameters of each family."""
    if by_scenarios(program, samples):
        none = np.zeros(program.rows.size, dtype=bool)
        random = program.recourse_rows
        return {"scenarios": random, "normal": none, "bounded": none}
    return {family: program.row_parameters @ laws.entries_of(family).astype(float) > 0 for family in _KINDS}


def _refuse_mixed(program: Program, mixed: Bools, holds: dict[Family, Bools]) -> None:
    if mixed.any():
        row = int(np.argmax(mixed))
        kinds = listing(text for family, text in _KINDS.items() if holds[family][row])
        raise InputError(
            f"{program.rows.name_of(row)} has parameters that are known in different ways ({kinds}), and no formula "
            "gives its probability. Set samples, to plan on draws of them all."
        )


def _form(program: Program, laws: Laws, needed: Bools, samples: int | None, seed: int) -> ExtensiveForm:
    form = extensive_form(program, _outcomes(program, laws, needed, samples, seed))
    if program.recourse.any():
        return form
    mean = program.knowledge.mean[None]
    cost, constant = program.costs_at(mean)[0], float(program.constants_at(mean)[0])
    return replace(form, problem=replace(form.problem, cost=cost, constant=constant))


def _outcomes(program: Program, laws: Laws, needed: Bools, samples: int | None, seed: int) -> Outcomes:
    knowledge = program.knowledge
    if samples is not None and knowledge.draws_for(samples):
        check_size(program, samples)
        return knowledge.for_planning(samples, seed)
    if not program.recourse.any():  # the mean is all that matters of a parameter that is only in the cost
        wanted = (needed.astype(float) @ program.row_parameters > 0) & laws.entries_of("scenarios")
        if not wanted.any():
            return knowledge.at_mean()
        knowledge = laws.listing_only(wanted)
    check_size(program, knowledge.count or 1)
    return knowledge.scenarios()
