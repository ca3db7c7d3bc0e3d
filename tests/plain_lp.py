"""A scalar way to write small LPs for SciPy, for references that share nothing with the product."""

import itertools

import numpy as np
from scipy.optimize import linprog

ROOM = 160


class Sum:
    """Coefficients, with the constant last."""

    __array_ufunc__ = None

    def __init__(self, terms):
        self.terms = terms if isinstance(terms, np.ndarray) else np.append(np.zeros(ROOM), terms)

    def __add__(self, other):
        return Sum(self.terms + (other if isinstance(other, Sum) else Sum(other)).terms)

    def __mul__(self, number):
        return Sum(self.terms * number)

    def __sub__(self, other):
        return self + other * -1

    def __rsub__(self, other):
        return self * -1 + other

    __radd__, __rmul__ = __add__, __mul__


class PlainLP:
    def __init__(self):
        self.costs, self.uppers, self.rows = [], [], []

    def variable(self, cost, upper=None):
        terms = np.zeros(ROOM + 1)
        terms[:ROOM][len(self.costs)] = 1
        self.costs.append(cost)
        self.uppers.append(upper)
        return Sum(terms)

    def at_most(self, left, right):
        self.rows.append((Sum(0) + left - right).terms)

    def equal(self, left, right):
        self.at_most(left, right)
        self.at_most(right, left)

    def least(self):
        rows = np.array(self.rows)
        found = linprog(self.costs, rows[:, : len(self.costs)], -rows[:, -1], bounds=[(0, u) for u in self.uppers])
        assert found.status in (0, 2)
        return found.fun if found.status == 0 else np.inf


def runs_are_long_enough(states, least_up, least_down, first_is_known=True):
    """The last run may go on after the horizon, and the first may have begun before it."""
    runs = [(state, len(list(run))) for state, run in itertools.groupby(states)]
    return all(length >= (least_up if state else least_down) for state, length in runs[0 if first_is_known else 1 : -1])
