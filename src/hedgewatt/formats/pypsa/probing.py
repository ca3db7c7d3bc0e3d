"""Finding where a network's attributes enter the model that PyPSA builds, and with which slopes.

An entry is one value of an attribute: that of one component, in one snapshot. Each number y of the model (a
coefficient, a right-hand side or a cost) is taken to be affine in one entry k of the vector x of all entries,

    y(x) = y0 + slope * x[k].

To find k and the slope for all numbers at once, the model is built at made-up values x = a and x = b. Then

    y(b) / y(a) = b[k] / a[k]                     if y0 = 0,

and as each entry has a ratio of its own, that identifies k. If some number fits no ratio, the model is built again at
c = a + w * (b - a), where each entry has a share w[k] of its own:

    (y(c) - y(a)) / (y(b) - y(a)) = w[k]          for any y0.

A number that fits no share either is refused. As a rises along the entries and b falls, a maximum over them is refused
too. None of the values is zero, so a coefficient that the real values leave out of the matrix is found.

A hook may also add entries up. Unless it takes their total, the components are then probed one at a time, and if need
be the snapshots of each.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, round_to_bits, sparse
from hedgewatt.errors import InputError, listing
from hedgewatt.formats.editing import NONE
from hedgewatt.formats.pypsa.attributes import Attribute
from hedgewatt.formats.pypsa.built import NOISE, SUNK, BuiltModel, without_noise
from hedgewatt.formats.pypsa.networks import HOOK, Network, load_copy
from hedgewatt.program.program import Program
from hedgewatt.program.transforms import UncertainTerms

INFLOW = ("storage_units", "inflow")

_MOST_ROUNDS = 48
"""Up to so many snapshots of a component are probed one by one, at two builds each."""


class NotAffineError(InputError):
    """PyPSA's model is not affine in the attributes. `constraint` names a constraint in which that shows, if known."""

    def __init__(self, message: str, constraint: str = "") -> None:
        super().__init__(message)
        self.constraint = constraint


def _aligned(models: Sequence[BuiltModel]) -> tuple[Ints, Ints, Floats]:
    """The row and the column of each number that any of the models has, and its value in each model.

    The rows of the costs and the sunk costs are NONE and SUNK, and the column of the right-hand sides is NONE.
    """
    structures = [model.structure for model in models]
    if any(len(own) != len(structures[0]) or not all(map(np.array_equal, own, structures[0])) for own in structures):
        raise NotAffineError("it changes bounds, quadratic costs, or which constraints and variables there are")
    numbers = [model.numbers for model in models]
    height, width = numbers[0].shape
    flat_places = [matrix.row.astype(np.int64) * width + matrix.col for matrix in numbers]
    places = np.unique(np.concatenate(flat_places))
    values = np.zeros((len(models), len(places)))
    for row, at, matrix in zip(values, flat_places, numbers, strict=True):
        row[np.searchsorted(places, at)] = matrix.data
    rows, columns = np.divmod(places, width)
    return np.where(rows >= height + SUNK, rows - height, rows), np.where(columns == width - 1, NONE, columns), values


def _changed_numbers(models: Sequence[BuiltModel]) -> tuple[Ints, Ints, Floats, Floats]:
    """The numbers that differ between the models: their rows, columns, rounding errors and values in each model."""
    rows, columns, values = _aligned(models)
    noise = NOISE * np.abs(values).max(axis=0)
    moves = np.ptp(values, axis=0) > noise
    return rows[moves], columns[moves], noise[moves], values[:, moves]


def _is_additive(models: Sequence[BuiltModel]) -> bool:
    """Whether y(a) + y(b) = y(c) + y(a + b - c) for every number y, given the models in this order."""
    _, _, noise, (first, last, between, mirrored) = _changed_numbers(models)
    return bool((np.abs(first + last - between - mirrored) <= noise).all())


def _identify(codes: Floats, zero: Floats, one: Floats, seen: Floats, noise: Floats) -> tuple[Ints, Bools]:
    """For each number, the position in `codes` of the entry that it follows, and whether it does to within `noise`.

    A number follows an entry if `seen` = `zero` + code * (`one` - `zero`), with that entry's code: its ratio or its
    share.
    """
    ratios = (seen - zero) / np.where(one == zero, np.inf, one - zero)
    order = np.argsort(codes)
    best = order[np.searchsorted((codes[order][1:] + codes[order][:-1]) / 2, ratios)]
    return best, np.abs(zero + codes[best] * (one - zero) - seen) <= noise


def _describe(program: Program, row: int, column: int) -> str:
    """The number at this row and column, in words for a message."""
    if row in (NONE, SUNK):
        return "the objective's constant" if column == NONE else f"the cost of {program.columns.name_of(column)}"
    what = "the right-hand side" if column == NONE else f"the coefficient of {program.columns.name_of(column)}"
    return f"{what} in {program.rows.name_of(row)}"


def _shifted(built: BuiltModel, changes: UncertainTerms, values: Floats) -> BuiltModel:
    """The model with the changes added to it, for these values of the entries."""
    height, width = built.program.matrix.shape
    numbers = built.numbers.tocsr()
    shape = numbers.shape
    added = sparse(changes.scales * values[changes.entries], changes.rows % shape[0], changes.columns % shape[1], shape)
    total = numbers + added
    total = total.multiply(abs(total) > 100 * NOISE * abs(added)).tocsr()
    total.eliminate_zeros()
    sides = total[:height, [width]].toarray()[:, 0]
    sunk, costs = total[height:].toarray()
    program = replace(
        built.program,
        matrix=total[:height, :width],
        row_lower=np.where(np.isfinite(built.program.row_lower), sides, -np.inf),
        row_upper=np.where(np.isfinite(built.program.row_upper), sides, np.inf),
        cost=costs[:width],
        constant=float(costs[width]),
    )
    return replace(built, program=program, sunk=sunk)


def _substitute_sunk(changes: UncertainTerms, uses: Floats) -> UncertainTerms:
    """The changes, with those of sunk costs moved to the right-hand sides and the objective that use them."""
    sunk = changes[changes.rows == SUNK]
    nowhere = np.full(len(sunk.rows), NONE)
    sides = [
        UncertainTerms(np.full(len(nowhere), row), nowhere, sunk.entries, -uses[row] * sunk.scales)
        for row in np.flatnonzero(uses[:-1])
    ]
    constant = UncertainTerms(nowhere, nowhere, sunk.entries, uses[-1] * sunk.scales)
    return UncertainTerms.joined([changes[changes.rows != SUNK], *sides, constant])


@dataclass(eq=False)
class Prober:
    """Finds the slopes of PyPSA's model in `attributes`, whose entries lie end to end.

    `sizes` has a typical value for each entry. Sums are looked for in the first `summable` attributes only, as that
    takes many builds. `_low` and `_high` are a and b of the formulas above.
    """

    network: Network
    options: Mapping[str, Any]
    attributes: Sequence[Attribute]
    sizes: Floats
    summable: int

    def __post_init__(self) -> None:
        counts = [int(np.prod([len(labels) for labels in attribute.coords])) for attribute in self.attributes]
        self._owners = np.repeat(np.arange(len(counts)), counts)  # the attribute of each entry
        # Uneven, so that no sum of entries passes for another, but never so close that two could be confused.
        size = len(self.sizes)
        steps = (np.arange(size) + np.random.default_rng(0).random((2, size)) / 2) / max(size, 1)
        self._low, self._high = self.sizes * (0.1 + 0.2 * steps[0]), self.sizes * (0.95 - 0.2 * steps[1])
        self._base = self._build(self._low)

    def affine(self, scenarios: Sequence[Network] = (), subject: str = "") -> tuple[Program, UncertainTerms]:
        """The model with every entry at zero, and what each entry adds to it.

        Each of `scenarios` is one more entry: 1 puts that network in place of the probed one, which is their first.
        `subject` says in messages what differs between them.
        """
        slopes = self._slopes()
        program = _shifted(self._base, slopes, -self._low).substituted()
        by_scenario = self._scenario_changes(scenarios, subject) if scenarios else []
        changes = UncertainTerms.joined([_substitute_sunk(slopes, self._base.uses), *by_scenario])
        signs = np.where(changes.rows == NONE, program.sign, 1)  # a program minimises, but changes are the user's
        return program, replace(changes, scales=signs * changes.scales)

    def _build(self, values: Floats, network: Network = None) -> BuiltModel:
        """Have PyPSA build the model with these values of the entries, of the probed network or of another."""
        network = load_copy(self.network if network is None else network)
        for number, attribute in enumerate(self.attributes):
            attribute.put(network, values[self._owners == number])
        return BuiltModel.of(network, self.options, any(attribute.place == INFLOW for attribute in self.attributes))

    def _slopes(self) -> UncertainTerms:
        """The slopes of all attributes: probed together or, if two meet in one number, each alone and then checked."""
        if not len(self._owners):
            return UncertainTerms.joined([])
        names = [attribute.parameter for attribute in self.attributes]
        sums = [at < self.summable for at in range(len(names))]
        try:
            return self._slopes_of(np.ones(len(self._owners), dtype=bool), names[0], sums == [True])
        except NotAffineError:
            if len(names) == 1:
                raise
        parts = [self._slopes_of(self._owners == at, name, sums[at]) for at, name in enumerate(names)]
        changes = UncertainTerms.joined(parts)
        expected = _shifted(self._base, changes, self._high - self._low)
        rows, columns, (predicted, actual) = _aligned([expected, self._build(self._high)])
        if (wrong := np.flatnonzero(without_noise(predicted - actual, np.abs(predicted) + np.abs(actual)))).size:
            row, column = rows[wrong[0]], columns[wrong[0]]
            blamed = np.unique(self._owners[changes[(changes.rows == row) & (changes.columns == column)].entries])
            raise NotAffineError(
                f"{listing([names[at] for at in blamed] or names)} do not enter affinely together: they multiply each "
                f"other in {_describe(self._base.program, row, column)}. Keep one of them certain."
            )
        return changes

    def _slopes_of(self, chosen: Bools, subject: str, sums: bool) -> UncertainTerms:
        """The slopes of the `chosen` entries, probed in as many rounds as the loads at one bus need.

        With `sums`, any entries may add up in one number, and all are of one attribute.
        """
        numbers = np.concatenate([self._round_numbers(attribute) for attribute in self.attributes])
        rounds = (np.flatnonzero(chosen & (numbers == number)) for number in np.unique(numbers[chosen]))
        try:
            return UncertainTerms.joined([self._probe_round(entries, sums) for entries in rounds])
        except NotAffineError as error:
            remedy = advice(error.constraint, self.options)
            raise NotAffineError(f"{subject} does not enter PyPSA's model affinely: {error}. {remedy}") from None

    def _round_numbers(self, attribute: Attribute) -> Ints:
        """The round in which each entry is probed. Loads at one bus add up, so each of them gets its own."""
        rounds = np.zeros(len(attribute.names), dtype=np.int64)
        if attribute.place == ("loads", "p_set"):
            buses = self.network.c.loads.static.loc[attribute.names, "bus"]
            rounds = buses.groupby(buses).cumcount().to_numpy()
        return np.broadcast_to(rounds, [len(labels) for labels in attribute.coords]).ravel()

    def _probe_round(self, entries: Ints, sums: bool) -> UncertainTerms:
        """The slopes of these entries, which move from a to b while all others stay at a."""
        step = np.zeros_like(self._low)
        step[entries] = (self._high - self._low)[entries]
        # Numbers that are proportional to an entry are identified by its ratio.
        models = [self._base, self._build(self._low + step)]
        rows, columns, noise, (first, last) = _changed_numbers(models)
        found, fits = _identify((self._high / self._low)[entries], np.zeros_like(first), first, last, noise)
        if not fits.all():
            # Numbers that are affine in an entry are identified by its share.
            shares = np.zeros_like(step)
            shares[entries] = np.linspace(0.25, 0.75, len(entries))
            models.append(self._build(self._low + shares * step))
            rows, columns, noise, (first, last, between) = _changed_numbers(models)
            found, fits = _identify(shares[entries], first, last, between, noise)
        slopes = round_to_bits((last - first) / step[entries[found]], 40)
        changes = UncertainTerms(rows, columns, entries[found], slopes)
        if fits.all():
            return changes
        unexplained = changes[~fits]
        if sums and len(entries) > 1:
            # The rest may be sums: of all the entries, or of some, which smaller rounds take apart.
            models.append(self._build(self._low + (1 - shares) * step))
            if _is_additive(models):
                steps = np.array([step[entries], (shares * step)[entries]])
                moves = np.array([last - first, between - first])[:, ~fits]
                if (totals := self._totals(entries, unexplained, steps, moves, noise[~fits])) is not None:
                    return UncertainTerms.joined([changes[fits], totals])
                if rounds := self._smaller_rounds(entries):
                    return UncertainTerms.joined([self._probe_round(smaller, sums) for smaller in rounds])
        row, column = unexplained.rows[0], unexplained.columns[0]
        constraint = "" if row in (NONE, SUNK) else self._base.program.rows.name_of(row)
        raise NotAffineError(f"see {_describe(self._base.program, row, column)}", constraint)

    def _totals(
        self, entries: Ints, places: UncertainTerms, steps: Floats, moves: Floats, noise: Floats
    ) -> UncertainTerms | None:
        """The slopes of the numbers at `places` if each is a multiple of the entries' total, or else None.

        The total is plain, or weighted by one of the snapshots' weightings. When the entries moved by each of the two
        rows of `steps`, the numbers moved by that row of `moves`.
        """
        owner = self._owners[entries[0]]
        attribute = self.attributes[owner]
        snapshots = (entries - np.searchsorted(self._owners, owner)) // len(attribute.names)
        weightings = self.network.snapshot_weightings.to_numpy(float).T if len(attribute.coords) > 1 else []
        for weights in [np.ones(len(entries)), *(weighting[snapshots] for weighting in weightings)]:
            full_step, partial_step = steps @ weights
            if full_step and (np.abs(moves[0] * partial_step / full_step - moves[1]) <= noise).all():
                return UncertainTerms(
                    np.repeat(places.rows, len(entries)),
                    np.repeat(places.columns, len(entries)),
                    np.tile(entries, len(noise)),
                    round_to_bits(np.outer(moves[0] / full_step, weights).ravel(), 40),
                )
        return None

    def _smaller_rounds(self, entries: Ints) -> list[Ints]:
        """One round for each component, or for each snapshot of a single one. Empty if those would be too many."""
        owner = self._owners[entries[0]]
        components = (entries - np.searchsorted(self._owners, owner)) % len(self.attributes[owner].names)
        if len(distinct := np.unique(components)) > 1:
            return [entries[components == component] for component in distinct]
        return list(entries[:, None]) if len(entries) <= _MOST_ROUNDS else []

    def _scenario_changes(self, scenarios: Sequence[Network], subject: str) -> list[UncertainTerms]:
        """What each scenario changes in the model of the first. That must not depend on the attributes."""
        points = [self._low, self._high] if len(self._low) else [self._low]
        first = [self._base, *map(self._build, points[1:])]
        parts = []
        for number, network in enumerate(scenarios[1:], 1):
            models = [*first, *(self._build(point, network) for point in points)]
            try:
                rows, columns, values = _aligned([BuiltModel.plain(model.substituted()) for model in models])
            except NotAffineError as error:
                raise NotAffineError(f"{subject} cannot differ between the network's scenarios: {error}.") from None
            sizes = np.abs(values).max(axis=0)
            added = without_noise(values[len(points) :] - values[: len(points)], sizes)
            if (wrong := np.flatnonzero(without_noise(added[0] - added[-1], sizes))).size:
                raise NotAffineError(
                    f"What differs between the network's scenarios ({subject}) multiplies what is declared uncertain, "
                    f"in {_describe(self._base.program, rows[wrong[0]], columns[wrong[0]])}. Keep one of them certain."
                )
            terms = UncertainTerms(rows, columns, np.full(len(rows), len(self._low) + number), added[0])
            parts.append(terms[terms.scales != 0])
        return parts


def advice(constraint: str, options: Mapping[str, Any]) -> str:
    """What to do about an attribute that does not enter affinely. `constraint` is PyPSA's name for where, or ""."""
    if "-com-ext-" in constraint:
        return (
            "PyPSA takes a large coefficient from the peak load or availability for units that are both committable "
            "and extendable. Give those a p_nom_max and a certain availability."
        )
    remedy = "Keep it certain, or give the network scenarios of its own."
    if options.get(HOOK) is None:
        return remedy
    return (
        f"In {HOOK}, a number may be a sum of uncertain values, but not their peak or product. A sum over more than "
        f"{_MOST_ROUNDS} snapshots must take them all, alike or by the network's weightings. {remedy}"
    )
