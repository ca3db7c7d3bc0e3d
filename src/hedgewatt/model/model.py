"""linopy's Model, with uncertain parameters and the timing of decisions."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy.constants import TERM_DIM
from linopy.constraints import ConstraintBase
from linopy.semantics import legacy_warnings_muted

from hedgewatt.errors import InputError, located, suggestion
from hedgewatt.labels import SCENARIO, spread
from hedgewatt.model import bounds, operands
from hedgewatt.model.constraints import Constraint, FrozenConstraint, check_penalty
from hedgewatt.model.entries import scalar_rule
from hedgewatt.model.expressions import SYMBOLIC, expression_of
from hedgewatt.model.inherited import Inherited
from hedgewatt.model.matching import held_variables, is_reordered
from hedgewatt.model.notes import Follower, Norm
from hedgewatt.model.objective import Objective
from hedgewatt.model.observation import Past, observation_of
from hedgewatt.model.terms import ABSENT, terms_of
from hedgewatt.model.variables import Variable
from hedgewatt.model.views import ChartView
from hedgewatt.plans.sheets import ChartKind
from hedgewatt.tables.shapes import Wanted
from hedgewatt.tables.values import first_entry
from hedgewatt.uncertainty.binding import Target, Uncertainty, bind


class Model(Inherited):
    """A linear or mixed-integer model in which some numbers are uncertain and some decisions can wait."""

    def add_uncertain(
        self,
        uncertainty: Uncertainty,
        coords: Sequence[Any] | Mapping[str, Any] | None = None,
        *,
        name: str,
        partial: str | None = None,
    ) -> linopy.Variable:
        """Add a parameter, which takes part in linopy's algebra like a variable.

        Without `coords`, it has the dimensions of its values. In a mapping of `coords`, None leaves a
        dimension's labels to the values. Along the dimension `partial` the values may lack labels, and
        the parameter then has only those that they give.
        """
        labels, law = bind(uncertainty, Target(name, _wanted(coords, name), [partial] if partial else []))
        parameter = self.add_variables(coords=list(labels) or None, name=name)
        self._notes.laws[name] = law
        return parameter

    def add_variables(
        self,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        coords: Sequence[Any] | Mapping[Hashable, Any] | None = None,
        name: str | None = None,
        mask: Any = None,
        *args: Any,
        observes: Any = None,
        shortfall: bool | str = False,
        auxiliary: bool = False,
        **kwargs: Any,
    ) -> linopy.Variable:
        """Add decisions, as linopy does. They are taken now, unless they wait for what they observe.

        A bound may be a parameter, or an expression of parameters.
        `observes` is a parameter, `hw.past(...)`, or a list of them. A `shortfall` buys a way out of a
        row, and evaluation reports it under that text. An `auxiliary` variable only helps to write rows,
        as a bound on a maximum does: it is no decision, so evaluation does not hold it to its planned value.
        """
        observed = [] if observes is None else list(observes) if isinstance(observes, list | tuple) else [observes]
        for item in observed:
            self._check_observable(item.parameter if isinstance(item, Past) else item, name)
        sides = {"lower": lower, "upper": upper}
        axes = bounds.declared_axes(coords, [lower, upper], kwargs.get("dims"))
        uncertain = {}
        for side, bound in sides.items():
            what = f"The {side} bound of {name or 'a variable'}"
            if isinstance(bound, SYMBOLIC):
                uncertain[side] = bounds.uncertain_bound(self, bound, axes, what)
                sides[side] = -np.inf if side == "lower" else np.inf
            elif axes and coords is not None and isinstance(bound, bounds.LABELLED):
                sides[side] = operands.conformed(self, bound, axes, what)
        if uncertain and coords is None:
            coords = axes or None
        if axes and isinstance(mask, bounds.LABELLED):
            mask = operands.truths(self, mask, axes, f"The mask of {name or 'a variable'}")
        with legacy_warnings_muted():
            variable: Any = super().add_variables(sides["lower"], sides["upper"], coords, name, mask, *args, **kwargs)
        variable.__class__ = Variable
        try:
            if SCENARIO in variable.dims:
                raise InputError(f'{variable.name} has a dimension "scenario". Use observes in its place.')
            if observed:
                self._notes.sights[variable.name] = observation_of(variable.name, variable.labels, observed)
            for side, bound in uncertain.items():
                bounds.add_bound(variable, side, bound)
        except ValueError:
            self.remove_variables(variable.name)
            raise
        if shortfall:
            self._notes.shortfalls[variable.name] = variable.name if shortfall is True else shortfall
        if auxiliary:
            self._notes.auxiliary.add(variable.name)
        return variable  # type: ignore[no-any-return]

    def add_constraints(  # type: ignore[override]
        self,
        lhs: Any,
        sign: Any = None,
        rhs: Any = None,
        name: str | None = None,
        coords: Any = None,
        mask: Any = None,
        *,
        on_average: bool = False,
        penalty: Any = None,
        **kwargs: Any,
    ) -> ConstraintBase:
        """Add constraints, as linopy does. Either side may hold parameters and products.

        With `on_average`, a constraint need hold only for the mean of its two sides over the outcomes.
        With a `penalty` it may be broken at that cost per unit, which is paid in the outcomes where it is.
        """
        called = name or "a constraint"
        if penalty is not None:
            check_penalty(self, penalty, name)
        if isinstance(lhs, SYMBOLIC):
            lhs = expression_of(lhs)
        elif callable(lhs):
            lhs = scalar_rule(lhs)
        elif isinstance(rhs, SYMBOLIC) and not isinstance(lhs, list | tuple | ConstraintBase):
            lhs = 0 * expression_of(rhs) + lhs
        written = self._own(self._constraint_from_lhs(lhs, sign, rhs, coords), name or "A constraint")
        constraint = Constraint(written.data.copy(), self, skip_broadcast=True)
        if mask is not None:
            axes = operands.axes_of(constraint.data)
            mask = operands.truths(self, mask, axes, f"The mask of {called}")
        self._check_right_side(constraint, mask, called)
        if constraint.has_products:
            kwargs["freeze"] = False
        with legacy_warnings_muted():
            added: Any = super().add_constraints(constraint, name=name, mask=mask, **kwargs)
        added.__class__ = Constraint if isinstance(added, linopy.Constraint) else FrozenConstraint
        if on_average:
            self._notes.averaged.add(added.name)
        if penalty is not None:
            added.soften(penalty)
        return added  # type: ignore[no-any-return]

    def _check_right_side(self, constraint: Constraint, mask: xr.DataArray | None, name: str) -> None:
        """linopy leaves out a constraint whose right-hand side is NaN."""
        if not np.isnan(constraint.rhs.values).any():
            return
        missing = constraint.rhs.isnull() & (constraint.vars >= 0).any(TERM_DIM)
        if mask is None:
            _refuse_missing(constraint.rhs.where(missing, 0), name)
        elif (missing := missing & mask).any():
            self._notes.warn(
                f"The right-hand side of {name} is missing or NaN{operands.entries_named(missing)}, so the constraint "
                "is left out there. Mask it there too, or fill it in, as with .fillna(0)."
            )

    def add_norm(self, vector: Any, bound: Any, *, dim: str, name: str | None = None) -> ConstraintBase:
        """Add the rows: the Euclidean norm of `vector` along `dim` is at most `bound`."""
        name = name or _unused("norm", self.constraints)
        vector = self._own(expression_of(vector), name) if isinstance(vector, SYMBOLIC) else None
        if vector is None or vector.has_products:
            raise InputError(f"The vector of {name} must be a linear expression. Give any product a variable.")
        if dim not in vector.coord_dims:
            raise InputError(f'The vector of {name} has no dimension "{dim}". {suggestion(dim, vector.coord_dims)}')
        if dim in getattr(bound, "dims", ()):
            raise InputError(f'The bound of {name} has the dimension "{dim}", along which the norm is taken. Drop it.')
        _refuse_missing(vector.const.where((vector.vars != ABSENT).any(TERM_DIM), 0), name)
        empty = 0 * vector.sum(dim)
        axes = operands.axes_of(empty.data)
        limit = expression_of(bound).const if isinstance(bound, SYMBOLIC) else operands.numbers(self, bound, empty.data)
        for shared in axes.keys() & set(limit.dims):
            labels = limit.get_index(shared)
            if not labels.equals(axes[shared]) and not is_reordered(labels, axes[shared]):
                raise InputError(f"The vector and the bound of {name} have different labels. Give them the same.")
        if not isinstance(bound, SYMBOLIC):
            _refuse_missing(bound := limit, name)
        added = self.add_constraints(empty + bound, ">=", 0, name=name, freeze=False)
        sizes = {**added.labels.sizes, dim: vector.sizes[dim]}
        lines = xr.DataArray(np.arange(np.prod(list(sizes.values()))).reshape(list(sizes.values())), dims=list(sizes))
        offset = spread(vector.const.fillna(0), sizes).ravel()
        self._notes.norms[name] = Norm(spread(added.labels, sizes).ravel(), terms_of(vector.data, lines), offset)
        return added

    def add_follower(
        self,
        cost: Any,
        variables: Any,
        constraints: Any,
        *,
        name: str | None = None,
        prices: Mapping[str, Any] | None = None,
    ) -> None:
        """Hand `variables` to a follower, who minimises `cost` subject to `constraints` and the variables' bounds.

        Each is one of the model's, its name, or a list of them. `prices` maps names of those constraints to variables
        with the same labels, which become their duals. Ties go to the leader, whose objective is the model's.
        """
        name = name or _unused("follower", self._notes.followers)
        if name in self._notes.followers:
            raise InputError(f"There is a follower {name} already. Choose another name.")
        if not isinstance(cost, SYMBOLIC):
            raise InputError(f"The cost of the follower {name} is a {type(cost).__name__}. Write an expression.")
        with located(f"The follower {name}"):
            decisions = [known for known in self.variables if known not in self._notes.laws]
            rows = _names(
                constraints, [row for row in self.constraints if row not in self._notes.support], "constraint"
            )
            priced = {
                _names(row, rows, "constraint")[0]: _names(price, decisions, "variable")[0]
                for row, price in (prices or {}).items()
            }
            own = _names(variables, decisions, "variable")
        data = self._own(expression_of(cost), f"The cost of {name}").data
        terms = terms_of(data, xr.zeros_like(data.const, dtype=int))
        self._notes.followers[name] = Follower(terms, own, rows, priced)

    def add_support(self, constraint: Any, name: str | None = None) -> None:
        """Narrow where the parameters can lie, by linear rows that hold parameters only."""
        added = self.add_constraints(constraint, name=name or _unused("support", self.constraints))
        self._notes.support.add(added.name)

    def add_objective(self, expr: Any, overwrite: bool = False, sense: str = "min", scaling: float = 1) -> None:
        """Set the objective, as linopy does. It may hold a constant, parameters, their products with variables,
        and a convex sum of squares."""
        if not overwrite and not self.objective.expression.empty:
            raise InputError("The model has an objective already. Pass overwrite=True to replace it.")
        self._objective = Objective(expr, self, sense, scaling)

    def add_indicator(self, name: str, value: Callable[[Any], Any]) -> None:
        """Report `value(plan)`, one number, among the indicators of every plan."""
        self._notes.views.indicators[name] = value

    def add_chart(
        self, title: str, values: Callable[[Any], xr.DataArray], kind: ChartKind = "lines", unit: str = ""
    ) -> None:
        """Draw `values(plan)` in the report. Its last dimension runs across, and another one makes the series."""
        self._notes.views.charts[title] = ChartView(values, kind, unit)

    def _check_observable(self, item: Any, name: str | None) -> None:
        if isinstance(item, Variable) and item.is_parameter and self.variables.data.get(item.name) is item:
            return
        held = held_variables(item.model, [item.data]) if isinstance(item, linopy.Variable) else []
        known = isinstance(item, linopy.Variable) and not self._strangers(item.model, item.data)
        if not known or any(variable.name not in self._notes.laws for variable in [item, *held]):
            what = item.name if isinstance(item, linopy.Variable) else f"a {type(item).__name__}"
            raise InputError(
                f"{name or 'A variable'} observes {what}, which is not an uncertain parameter of this model. "
                "Pass what add_uncertain returned, or hw.past of it."
            )


def _unused(stem: str, taken: Iterable[str]) -> str:
    names = set(taken)
    return next(name for number in itertools.count() if (name := f"{stem}{number}") not in names)


def _names(items: Any, known: list[str], kind: str) -> list[str]:
    names: list[Any] = [getattr(item, "name", item) for item in (items if isinstance(items, list | tuple) else [items])]
    for name in names:
        if name not in known:
            raise InputError(f'it can have no {kind} "{name}". {suggestion(name, known)}')
    if not names:
        raise InputError(f"it has no {kind}. Give it at least one.")
    return list(dict.fromkeys(names))


def _refuse_missing(rhs: xr.DataArray, name: str | None) -> None:
    if rhs.isnull().any():
        row, _ = first_entry(rhs, rhs.isnull().values, name or "a row")
        raise InputError(f"The right-hand side of {row} is NaN or missing. Fill it in, or leave it out with mask.")


def _wanted(coords: Sequence[Any] | Mapping[str, Any] | None, name: str) -> Wanted | None:
    if coords is None:
        return None
    given = coords.values() if isinstance(coords, Mapping) else coords
    if any(isinstance(labels, pd.MultiIndex) for labels in given):
        raise InputError(
            f"The coords of {name} hold a MultiIndex. Give it a dimension for each level, and join them afterwards, "
            f'as in {name}.stack(snapshot=["period", "step"]).'
        )
    if isinstance(coords, Mapping):
        return {
            dim: None if labels is None else pd.Index(np.asarray(labels), name=dim) for dim, labels in coords.items()
        }
    indexes = [labels.to_index() if isinstance(labels, xr.DataArray) else labels for labels in coords]
    if not all(isinstance(index, pd.Index) and index.name for index in indexes):
        raise InputError(f'The coords of {name} need names, as in pd.Index([1, 2], name="hour").')
    return {str(index.name): index for index in indexes}
