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
from hedgewatt.labels import SCENARIO, broadcast_values
from hedgewatt.model import bounds, operands
from hedgewatt.model.alignment import axes_of, held_variables, is_reordered
from hedgewatt.model.base import ModelBase
from hedgewatt.model.constraints import Constraint, FrozenConstraint, check_penalty
from hedgewatt.model.entries import scalar_rule
from hedgewatt.model.expressions import SYMBOLIC, expression_of
from hedgewatt.model.notes import Follower, Norm
from hedgewatt.model.objective import Objective
from hedgewatt.model.observation import Past, observation_of
from hedgewatt.model.terms import ABSENT, terms_of
from hedgewatt.model.variables import Variable
from hedgewatt.model.views import ChartView
from hedgewatt.plans.sheets import ChartKind
from hedgewatt.tables.shapes import WantedDims
from hedgewatt.tables.values import first_entry
from hedgewatt.uncertainty.binding import Target, Uncertainty, bind


class Model(ModelBase):
    """A linear or mixed-integer model in which some numbers are uncertain and some decisions can wait.

    It is a `linopy.Model` with uncertain parameters. A variable is a first-stage (here-and-now) decision unless it
    observes parameters, which makes it a recourse (wait-and-see) decision. The model holds no results: pass it to
    `hw.solve` with a method.

    Example:
        Power costs 2 a day ahead and 3 in real time. The last 40 MWh are needed only half the time, so they wait.

        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([80, 120]), name="demand")
        >>> ahead = m.add_variables(lower=0, name="ahead")
        >>> spot = m.add_variables(lower=0, name="spot", observes=demand)
        >>> balance = m.add_constraints(ahead + spot >= demand, name="balance")
        >>> m.add_objective(2 * ahead + 3 * spot)
        >>> plan = hw.solve(m, hw.Stochastic())
        >>> round(plan["ahead"].item(), 2), round(plan.objective, 2)
        (80.0, 220.0)
    """

    def add_uncertain(
        self,
        uncertainty: Uncertainty,
        coords: Sequence[Any] | Mapping[str, Any] | None = None,
        *,
        name: str,
        partial: str | None = None,
    ) -> linopy.Variable:
        """Add an uncertain parameter, which takes part in linopy's algebra like a variable.

        Args:
            uncertainty: What is known about it: `hw.Scenarios`, `hw.Normal`, `hw.Bounded`, `hw.Autoregressive` or
                `hw.ForecastErrors`.
            coords: Its dimensions, as named indexes or as a mapping from names to labels, in which None leaves the
                labels to the values. By default it has the dimensions of its values.
            name: Its name, which no other parameter or variable may have.
            partial: A dimension along which the values may lack labels. The parameter then has only those they give.

        Returns:
            The parameter, for use in expressions, bounds and `observes`.

        Example:
            >>> m = hw.Model()
            >>> wind = m.add_uncertain(hw.Normal(50, std=10), {"hour": [1, 2, 3]}, name="wind")
            >>> dict(wind.sizes)
            {'hour': 3}
        """
        labels, dist = bind(uncertainty, Target(name, _wanted(coords, name), [partial] if partial else []))
        parameter = self.add_variables(coords=list(labels) or None, name=name)
        self._notes.distributions[name] = dist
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
        """Add an array of variables, as linopy does. They are first-stage decisions unless they observe something.

        Args:
            lower, upper: The bounds, by default none. Each may be numbers, a parameter or an expression of parameters.
            coords: The dimensions and their labels. By default they are those of the bounds.
            name: The name in results and messages. By default linopy makes one up.
            mask: False for the entries to leave out.
            observes: What is known when the decision is taken: a parameter, `hw.past(...)`, or a list of them.
            shortfall: Marks a variable that buys a way out of a constraint, such as load shed. Evaluation reports it
                under this text, or under its name for True.
            auxiliary: Marks a variable that only helps to write constraints, as a bound on a maximum does. It is no
                decision, so evaluation does not hold it to its planned value.
            *args, **kwargs: linopy's other arguments, such as `binary` and `integer`.

        Returns:
            The variable.

        Example:
            >>> m = hw.Model()
            >>> wind = m.add_uncertain(hw.Scenarios([20, 60]), name="wind")
            >>> sold = m.add_variables(lower=0, upper=wind, name="sold", observes=wind)
            >>> m.add_objective(sold, sense="max")
            >>> hw.solve(m, hw.Stochastic())["sold"].values.round(2).tolist()
            [20.0, 60.0]
        """
        observed = [] if observes is None else _as_list(observes)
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
            mask = operands.as_mask(self, mask, axes, f"The mask of {name or 'a variable'}")
        with legacy_warnings_muted():
            variable: Any = super().add_variables(sides["lower"], sides["upper"], coords, name, mask, *args, **kwargs)
        variable.__class__ = Variable
        try:
            if SCENARIO in variable.dims:
                raise InputError(f'{variable.name} has a dimension "scenario". Use observes in its place.')
            if observed:
                self._notes.observations[variable.name] = observation_of(variable.name, variable.labels, observed)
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
        """Add an array of constraints, as linopy does. Either side may hold parameters and products.

        Args:
            lhs: A comparison such as `supply >= demand`, or its left-hand side, or a rule function over `coords`.
            sign, rhs: "<=", ">=" or "=", and the right-hand side, if `lhs` is only the left-hand side.
            name: The name in results and messages. By default linopy makes one up.
            coords: The labels for which a rule function is called.
            mask: False for the entries to leave out.
            on_average: Whether the constraint need hold only in expectation, and not in every outcome.
            penalty: The cost per unit of violation, paid in the outcomes where the constraint is violated. Add the
                objective first. By default no violation is allowed.
            **kwargs: linopy's other arguments.

        Returns:
            The constraint.

        Example:
            >>> m = hw.Model()
            >>> demand = m.add_uncertain(hw.Scenarios([80, 120]), name="demand")
            >>> supply = m.add_variables(lower=0, name="supply")
            >>> m.add_objective(2 * supply)
            >>> cover = m.add_constraints(supply >= demand, name="cover", penalty=3)
            >>> round(hw.solve(m, hw.Stochastic()).objective, 2)  # 2 * 80 + 3 * 40 / 2
            220.0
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
        written = self._adopt(self._constraint_from_lhs(lhs, sign, rhs, coords), name or "A constraint")
        constraint = Constraint(written.data.copy(), self, skip_broadcast=True)
        if mask is not None:
            mask = operands.as_mask(self, mask, axes_of(constraint.data), f"The mask of {called}")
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
        """Refuse a right-hand side of NaN, or warn of it under a mask, since linopy leaves such a constraint out."""
        if not np.isnan(constraint.rhs.values).any():
            return
        missing = constraint.rhs.isnull() & (constraint.vars >= 0).any(TERM_DIM)
        if mask is None:
            _refuse_missing(constraint.rhs.where(missing, 0), name)
        elif (unmasked := missing & mask).any():
            self._notes.warn(
                f"The right-hand side of {name} is missing or NaN{operands.entries_named(unmasked)}, so the "
                "constraint is left out there. Mask it there too, or fill it in, as with .fillna(0)."
            )

    def add_norm(self, vector: Any, bound: Any, *, dim: str, name: str | None = None) -> ConstraintBase:
        """Add second-order cone constraints: the Euclidean norm of `vector` along `dim` is at most `bound`.

        Args:
            vector: A linear expression, which may hold parameters.
            bound: Numbers or a linear expression, without the dimension `dim`.
            dim: The dimension along which the norm is taken.
            name: The name in results and messages. By default it is "norm0", "norm1" and so on.

        Returns:
            The constraint.

        Example:
            An inverter for 4 MW of active and 3 Mvar of reactive power needs a rating of 5 MVA.

            >>> m = hw.Model()
            >>> power = m.add_variables(lower=pd.Series({"active": 4, "reactive": 3}).rename_axis("part"), name="power")
            >>> rating = m.add_variables(name="rating")
            >>> apparent = m.add_norm(power, rating, dim="part")
            >>> m.add_objective(rating)
            >>> round(hw.solve(m, hw.Deterministic()).objective, 2)
            5.0
        """
        name = name or _unused_name("norm", self.constraints)
        vector = self._adopt(expression_of(vector), name) if isinstance(vector, SYMBOLIC) else None
        if vector is None or vector.has_products:
            raise InputError(f"The vector of {name} must be a linear expression. Give any product a variable.")
        if dim not in vector.coord_dims:
            raise InputError(f'The vector of {name} has no dimension "{dim}". {suggestion(dim, vector.coord_dims)}')
        if dim in getattr(bound, "dims", ()):
            raise InputError(f'The bound of {name} has the dimension "{dim}", along which the norm is taken. Drop it.')
        _refuse_missing(vector.const.where((vector.vars != ABSENT).any(TERM_DIM), 0), name)
        empty = 0 * vector.sum(dim)
        axes = axes_of(empty.data)
        limit = expression_of(bound).const if isinstance(bound, SYMBOLIC) else operands.numbers(self, bound, empty.data)
        for shared in axes.keys() & set(limit.dims):
            labels = limit.get_index(shared)
            if not labels.equals(axes[shared]) and not is_reordered(labels, axes[shared]):
                raise InputError(f"The vector and the bound of {name} have different labels. Give them the same.")
        if not isinstance(bound, SYMBOLIC):
            _refuse_missing(limit, name)
            bound = limit
        # linopy holds only `bound >= 0`. The compiler subtracts the norm, from the note that is made here.
        added = self.add_constraints(empty + bound, ">=", 0, name=name, freeze=False)
        sizes = {**added.labels.sizes, dim: vector.sizes[dim]}
        lines = xr.DataArray(np.arange(np.prod(list(sizes.values()))).reshape(list(sizes.values())), dims=list(sizes))
        offset = broadcast_values(vector.const.fillna(0), sizes).ravel()
        rows = broadcast_values(added.labels, sizes).ravel()
        self._notes.norms[name] = Norm(rows, terms_of(vector.data, lines), offset)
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
        """Add the lower level of a bilevel problem: a follower who minimises a cost, given the other decisions.

        The model's objective is the leader's. Where the follower has several optima, the leader chooses among them.

        Args:
            cost: The expression that the follower minimises.
            variables: The follower's variables, within their bounds: a variable, its name, or a list of them.
            constraints: The follower's constraints: a constraint, its name, or a list of them.
            name: The name in messages. By default it is "follower0", "follower1" and so on.
            prices: Maps names of those constraints to variables with the same labels, which become their duals.

        Example:
            A market buys 5 MWh from the cheaper seller. The leader can ask as much as the rival, who asks 7.

            >>> m = hw.Model()
            >>> ask, own, rival, price = (m.add_variables(0, 9, name=n) for n in ["ask", "own", "rival", "price"])
            >>> buy = m.add_constraints(own + rival >= 5, name="buy")
            >>> m.add_follower(ask * own + 7 * rival, [own, rival], "buy", prices={"buy": price})
            >>> m.add_objective(price * own, sense="max")
            >>> round(hw.solve(m, hw.Deterministic()).objective, 2)
            35.0
        """
        name = name or _unused_name("follower", self._notes.followers)
        if name in self._notes.followers:
            raise InputError(f"There is a follower {name} already. Choose another name.")
        if not isinstance(cost, SYMBOLIC):
            raise InputError(f"The cost of the follower {name} is a {type(cost).__name__}. Write an expression.")
        with located(f"The follower {name}"):
            decisions = [known for known in self.variables if known not in self._notes.distributions]
            candidates = [known for known in self.constraints if known not in self._notes.support]
            rows = _names(constraints, candidates, "constraint")
            priced = {
                _names(row, rows, "constraint")[0]: _names(price, decisions, "variable")[0]
                for row, price in (prices or {}).items()
            }
            own = _names(variables, decisions, "variable")
        data = self._adopt(expression_of(cost), f"The cost of {name}").data
        terms = terms_of(data, xr.zeros_like(data.const, dtype=int))
        self._notes.followers[name] = Follower(terms, own, rows, priced)

    def add_support(self, constraint: Any, name: str | None = None) -> None:
        """Narrow where the parameters can lie. This truncates their distributions and their uncertainty sets.

        Args:
            constraint: Linear constraints that hold parameters only.
            name: The name in messages. By default it is "support0", "support1" and so on.

        Example:
            Each of two sites takes up to 10 MW, but together they never take more than 15.

            >>> m = hw.Model()
            >>> load = m.add_uncertain(hw.Bounded(0, 10), {"site": ["north", "south"]}, name="load")
            >>> m.add_support(load.sum() <= 15)
            >>> supply = m.add_variables(name="supply")
            >>> cover = m.add_constraints(supply >= load.sum())
            >>> m.add_objective(supply)
            >>> round(hw.solve(m, hw.Robust()).objective, 2)
            15.0
        """
        added = self.add_constraints(constraint, name=name or _unused_name("support", self.constraints))
        self._notes.support.add(added.name)

    def add_objective(self, expr: Any, overwrite: bool = False, sense: str = "min", scaling: float = 1) -> None:
        """Set the objective, as linopy does.

        Args:
            expr: An expression, which is summed if it is an array. It may hold a constant, parameters, their products
                with variables, and a convex sum of squares.
            overwrite: Whether to replace an objective that the model has already, which is otherwise refused.
            sense: "min" or "max".
            scaling: linopy's scaling factor of the objective.

        Example:
            >>> m = hw.Model()
            >>> price = m.add_uncertain(hw.Scenarios([30, 50]), name="price")
            >>> sold = m.add_variables(0, 10, name="sold")
            >>> m.add_objective(price * sold - 100, sense="max")
            >>> round(hw.solve(m, hw.Stochastic()).objective, 2)
            300.0
        """
        if not overwrite and not self.objective.expression.empty:
            raise InputError("The model has an objective already. Pass overwrite=True to replace it.")
        self._objective = Objective(expr, self, sense, scaling)

    def add_indicator(self, name: str, value: Callable[[Any], Any]) -> None:
        """Add a number that every plan of this model reports among its `indicators`.

        Args:
            name: The indicator's name.
            value: A function that takes the plan and returns one number.

        Example:
            >>> m = hw.Model()
            >>> coal = m.add_variables(lower=100, name="coal")
            >>> m.add_objective(30 * coal)
            >>> m.add_indicator("emissions", lambda plan: 0.9 * plan["coal"].item())
            >>> round(hw.solve(m, hw.Deterministic()).indicators["emissions"], 2)
            90.0
        """
        self._notes.views.indicators[name] = value

    def add_chart(
        self, title: str, values: Callable[[Any], xr.DataArray], kind: ChartKind = "lines", unit: str = ""
    ) -> None:
        """Add a chart to the report of every plan of this model.

        Args:
            title: The chart's title.
            values: A function that takes the plan and returns an array. Its last dimension runs along the horizontal
                axis, and another one makes the series.
            kind: "lines", "steps", "stack" or "heatmap".
            unit: The unit of the values, such as "MW".

        Example:
            >>> m = hw.Model()
            >>> output = m.add_variables(lower=pd.Series({1: 40, 2: 60}).rename_axis("hour"), name="output")
            >>> m.add_objective(30 * output)
            >>> m.add_chart("Hourly dispatch", lambda plan: plan["output"], kind="steps", unit="MW")
            >>> "Hourly dispatch" in hw.compare(m, {"base": hw.Deterministic()}).figures()
            True
        """
        self._notes.views.charts[title] = ChartView(values, kind, unit)

    def _check_observable(self, item: Any, name: str | None) -> None:
        """Refuse an item of `observes` that is not a parameter of this model, or a selection of one."""
        if isinstance(item, Variable) and item.is_parameter and self.variables.data.get(item.name) is item:
            return
        held = held_variables(item.model, [item.data]) if isinstance(item, linopy.Variable) else []
        known = isinstance(item, linopy.Variable) and not self._foreign_names(item.model, item.data)
        if not known or any(variable.name not in self._notes.distributions for variable in [item, *held]):
            what = item.name if isinstance(item, linopy.Variable) else f"a {type(item).__name__}"
            raise InputError(
                f"{name or 'A variable'} observes {what}, which is not an uncertain parameter of this model. "
                "Pass what add_uncertain returned, or hw.past of it."
            )


def _unused_name(stem: str, taken: Iterable[str]) -> str:
    """The first of stem0, stem1 and so on that is not taken."""
    names = set(taken)
    return next(name for number in itertools.count() if (name := f"{stem}{number}") not in names)


def _as_list(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]


def _names(items: Any, known: list[str], kind: str) -> list[str]:
    """The distinct names of a follower's variables or constraints, each of which must be `known`."""
    names = [getattr(item, "name", item) for item in _as_list(items)]
    for name in names:
        if name not in known:
            raise InputError(f'it can have no {kind} "{name}". {suggestion(name, known)}')
    if not names:
        raise InputError(f"it has no {kind}. Give it at least one.")
    return list(dict.fromkeys(names))


def _refuse_missing(rhs: xr.DataArray, name: str) -> None:
    if rhs.isnull().any():
        entry, _ = first_entry(rhs, rhs.isnull().values, name)
        raise InputError(f"The right-hand side of {entry} is NaN or missing. Fill it in, or leave it out with mask.")


def _wanted(coords: Sequence[Any] | Mapping[str, Any] | None, name: str) -> WantedDims | None:
    """Read the `coords` of a parameter as a mapping from dimensions to labels, with None where they are open."""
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
