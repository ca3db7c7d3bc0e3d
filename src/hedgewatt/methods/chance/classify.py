"""Sorting a program's constraints by how they must hold, and by the family of their parameters' distribution.

Nothing here depends on how high a level is, so a search for the highest level classifies only once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.counterpart.decision_rules import DecisionRules
from hedgewatt.algorithms.extensive.form import ExtensiveForm, extensive_form
from hedgewatt.algorithms.extensive.solve import check_size
from hedgewatt.arrays import Bools, Ints
from hedgewatt.errors import InputError, listing
from hedgewatt.methods.chance.distribution import DistributionSummary, Family
from hedgewatt.methods.chance.groups import Group
from hedgewatt.methods.chance.recourse import rewrite
from hedgewatt.methods.chance.sides import ConstraintSides
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.joint import Outcomes

_FAMILIES: dict[Family, str] = {"scenarios": "scenarios", "normal": "a normal distribution", "bounded": "bounds alone"}


@dataclass(frozen=True, eq=False)
class ChanceConstraint:
    """The random sides of one group, whose parameters are all of one `family`. There is at least one side."""

    group: Group
    family: Family
    sides: ConstraintSides

    @property
    def is_joint(self) -> bool:
        """Whether several sides must hold together."""
        return self.group.joint and len(self.sides) > 1

    @property
    def has_normal_coefficients(self) -> bool:
        """Whether a normal parameter multiplies a decision."""
        return self.family == "normal" and bool(self.sides.random_coefficients(self.sides.normal_terms).any())

    def at_level(self, level: float) -> "ChanceConstraint":
        return replace(self, group=replace(self.group, level=level))


@dataclass(frozen=True, eq=False)
class ChanceProgram:
    """A program that has been rewritten by `recourse.rewrite`, and whose constraints have been classified."""

    rules: DecisionRules | None
    """The decision rules that replaced the recourse, if any."""
    warnings: list[str]
    form: ExtensiveForm
    """The extensive form of the rewritten program, with the continuous parameters at their means."""
    kept: Ints
    """The rows of `form` that hold as they stand."""
    robust: ConstraintSides
    """The sides that have continuous parameters, and must hold for all their values."""
    constraints: list[ChanceConstraint]
    group_count: int
    """It includes the groups that have nothing random in them, and so are not among `constraints`."""

    def capped_at(self, level: float) -> "ChanceProgram":
        """Lower every level that is above this one."""
        return replace(self, constraints=[each.at_level(min(each.group.level, level)) for each in self.constraints])


def classify(program: Program, groups: Sequence[Group], samples: int | None, seed: int) -> ChanceProgram:
    """Sort the constraints, and refuse those that mix families of distributions."""
    by_scenarios = samples is not None or program.knowledge.count is not None
    program, rules, warnings = rewrite(program, groups, by_scenarios)
    distribution = DistributionSummary(program.knowledge)
    finite = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    rows_with = _rows_by_family(program, distribution, by_scenarios)
    continuous = (rows_with["normal"] | rows_with["bounded"]) & finite
    _refuse_mixed(program, np.flatnonzero(continuous & rows_with["scenarios"]), rows_with)
    form = _form(program, _outcomes(program, finite, samples, seed))

    may_fail = (continuous & (program.row_lower < program.row_upper)) | (rows_with["scenarios"] & finite)
    hard = finite.copy()
    constraints = []
    for group in groups:
        rows = group.rows(program)
        rows = rows[may_fail[rows]]
        hard[rows] = False
        families = [family for family in _FAMILIES if rows_with[family][rows].any()]
        if len(families) > 1:
            _refuse_mixed(program, rows[(rows_with["normal"] & rows_with["bounded"])[rows]], rows_with)
            raise InputError(
                f"Some constraints of {group.name} have {_FAMILIES[families[0]]}, and others {_FAMILIES[families[1]]}. "
                "Put them in groups of their own, or set samples."
            )
        if families and group.level > 0:
            constraints.append(ChanceConstraint(group, families[0], ConstraintSides.of(form, distribution, rows)))
    kept = np.flatnonzero((hard & ~continuous)[form.rows.source])
    robust = ConstraintSides.of(form, distribution, np.flatnonzero(hard & continuous))
    return ChanceProgram(rules, warnings, form, kept, robust, constraints, len(groups))


def _rows_by_family(program: Program, distribution: DistributionSummary, by_scenarios: bool) -> dict[Family, Bools]:
    """Mark the rows that have parameters of each family."""
    if by_scenarios:
        none = np.zeros(program.rows.size, dtype=bool)
        return {"scenarios": program.recourse_rows, "normal": none, "bounded": none}
    return {family: program.row_parameters @ distribution.entries_of(family).astype(float) > 0 for family in _FAMILIES}


def _refuse_mixed(program: Program, mixed: Ints, rows_with: dict[Family, Bools]) -> None:
    if len(mixed):
        families = listing(text for family, text in _FAMILIES.items() if rows_with[family][mixed.min()])
        raise InputError(
            f"{program.rows.name_of(mixed.min())} has parameters that are known in different ways ({families}), and "
            "no formula gives its probability. Set samples, to plan on draws of them all."
        )


def _form(program: Program, outcomes: Outcomes) -> ExtensiveForm:
    """Build the extensive form. Without recourse, the expected cost is the cost at the mean, whatever the outcomes."""
    form = extensive_form(program, outcomes)
    if program.recourse.any():
        return form
    mean = program.knowledge.mean[None]
    problem = replace(form.problem, cost=program.costs_at(mean)[0], constant=float(program.constants_at(mean)[0]))
    return replace(form, problem=problem)


def _outcomes(program: Program, finite: Bools, samples: int | None, seed: int) -> Outcomes:
    """Choose the scenarios of the extensive form. `finite` marks the rows that have a bound."""
    joint = program.knowledge
    if samples is not None and joint.sample_size(samples):
        check_size(program, samples)
        return joint.for_planning(samples, seed)
    if not program.recourse.any():  # the mean is all that matters of a parameter that is only in the cost
        distribution = DistributionSummary(joint)
        in_constraints = (finite.astype(float) @ program.row_parameters > 0) & distribution.entries_of("scenarios")
        if not in_constraints.any():
            return joint.at_mean()
        joint = distribution.with_scenarios_of(in_constraints)
    check_size(program, joint.count or 1)
    return joint.scenarios()
