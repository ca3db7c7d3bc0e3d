"""Where a network's attributes enter the model that PyPSA builds, and how steeply.

The model is built with made-up values a, and then b. A number of the model that is proportional to one entry changes by
that entry's own ratio b / a, which names it. If some number does not, the model is built again with a + w (b - a),
where each entry has a share w of its own: a number that is affine in one entry moves that very share of its way, and
any other is refused. As a rises along the entries and b falls, a maximum over them is refused too. None of the values
is zero, so a coefficient that the real values leave out of the matrix is found.

A hook may also add entries up. Unless it takes their total, the components then take turns, and then their snapshots.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, sparse, to_bits
from hedgewatt.errors import InputError, listing
from hedgewatt.formats.editing import NONE, Changes
from hedgewatt.formats.pypsa.attributes import Attribute
from hedgewatt.formats.pypsa.built import NOISE, SUNK, Built, without_noise
from hedgewatt.formats.pypsa.networks import HOOK, Network, own_copy
from hedgewatt.program.program import Program

INFLOW = ("storage_units", "inflow")

_MOST_TURNS = 48
"""Up to so many snapshots of a component are probed one by one, at two builds each."""


class NotAffineError(InputError):
    """What a probe changed is not what an affine model would."""


def _side_by_side(models: Sequence[Built]) -> tuple[Ints, Ints, Floats]:
    """The row and the column of each number that any of the models has, and its value in each."""
    frames = [model.frame for model in models]
    if any(len(frame) != len(frames[0]) or not all(map(np.array_equal, frame, frames[0])) for frame in frames):
        raise NotAffineError("it changes bounds, quadratic costs, or which rows and variables there are")
    numbers = [model.numbers for model in models]
    height, width = numbers[0].shape
    own = [matrix.row.astype(np.int64) * width + matrix.col for matrix in numbers]
    places = np.unique(np.concatenate(own))
    values = np.zeros((len(models), len(places)))
    for row, at, matrix in zip(values, own, numbers, strict=True):
        row[np.searchsorted(places, at)] = matrix.data
    rows, columns = np.divmod(places, width)
    return np.where(rows >= height + SUNK, rows - height, rows), np.where(columns == width - 1, NONE, columns), values


def _moving(models: Sequence[Built]) -> tuple[Ints, Ints, Floats, Floats]:
    """Of the numbers that differ between the models: rows, columns, what is noise in each, and values."""
    rows, columns, values = _side_by_side(models)
    noise = NOISE * np.abs(values).max(axis=0)
    moves = np.ptp(values, axis=0) > noise
    return rows[moves], columns[moves], noise[moves], values[:, moves]


def _adds_up(models: Sequence[Built]) -> bool:
    """Of the models at both ends of a way, and at two points that mirror each other about its middle."""
    _, _, noise, (first, last, between, mirrored) = _moving(models)
    return bool((np.abs(first + last - between - mirrored) <= noise).all())


def _by_code(
    entries: Ints, codes: Floats, zero: Floats, one: Floats, seen: Floats, noise: Floats
) -> tuple[Ints, Bools]:
    """The entry whose code is where `seen` lies on the scale from `zero` to `one`, and whether any entry's is."""
    order, ratios = np.argsort(codes), (seen - zero) / np.where(one == zero, np.inf, one - zero)
    best = order[np.searchsorted((codes[order][1:] + codes[order][:-1]) / 2, ratios)]
    return entries[best], np.abs(zero + codes[best] * (one - zero) - seen) <= noise


def _named(program: Program, row: int, column: int) -> str:
    if row in (NONE, SUNK):
        return "the objective's constant" if column == NONE else f"the cost of {program.columns.name_of(column)}"
    what = "the right-hand side" if column == NONE else f"the coefficient of {program.columns.name_of(column)}"
    return f"{what} in {program.rows.name_of(row)}"


def _shifted(built: Built, changes: Changes, values: Floats) -> Built:
    """With the changes made, for these values of the entries."""
    program, numbers = built.program, built.numbers.tocsr()
    (height, width), shape = program.matrix.shape, numbers.shape
    added = sparse(changes.scales * values[changes.entries], changes.rows % shape[0], changes.columns % shape[1], shape)
    total = numbers + added
    total = total.multiply(abs(total) > 100 * NOISE * abs(added)).tocsr()
    total.eliminate_zeros()
    sides = total[:height, [width]].toarray()[:, 0]
    sunk, costs = total[height:].toarray()
    program = replace(
        program,
        matrix=total[:height, :width],
        row_lower=np.where(np.isfinite(program.row_lower), sides, -np.inf),
        row_upper=np.where(np.isfinite(program.row_upper), sides, np.inf),
        cost=costs[:width],
        constant=float(costs[width]),
    )
    return replace(built, program=program, sunk=sunk)


def _settled(changes: Changes, uses: Floats) -> Changes:
    """What changes a sunk cost changes the right-hand sides and the objective that use it."""
    sunk = changes[changes.rows == SUNK]
    nowhere = np.full(len(sunk.rows), NONE)
    sides = [
        Changes(np.full(len(nowhere), row), nowhere, sunk.entries, -uses[row] * sunk.scales)
        for row in np.flatnonzero(uses[:-1])
    ]
    constant = Changes(nowhere, nowhere, sunk.entries, uses[-1] * sunk.scales)
    return Changes.joined([changes[changes.rows != SUNK], *sides, constant])


class Prober:
    """Probes `attributes`, whose entries lie end to end. `sizes` has a typical value for each entry.

    Sums are looked for in the first `summable` attributes only, as that takes many builds.
    """

    def __init__(
        self,
        network: Network,
        options: Mapping[str, Any],
        attributes: Sequence[Attribute],
        sizes: Floats,
        summable: int,
    ) -> None:
        self._summable = summable
        self._network, self._options, self._attributes = network, options, attributes
        counts = [int(np.prod([len(labels) for labels in attribute.coords])) for attribute in attributes]
        self._owners = np.repeat(np.arange(len(attributes)), counts)
        places = [np.arange(count) % len(attribute.names) for attribute, count in zip(attributes, counts, strict=True)]
        self._components = np.concatenate([np.empty(0, dtype=np.int64), *places])
        # Uneven, so that no sum of entries passes for another, but never so close that two could be confused.
        steps = (np.arange(len(sizes)) + np.random.default_rng(0).random((2, len(sizes))) / 2) / max(len(sizes), 1)
        self._low, self._high = sizes * (0.1 + 0.2 * steps[0]), sizes * (0.95 - 0.2 * steps[1])
        self._first = self._built(self._low)

    def affine(self, scenarios: Sequence[Network] = (), called: str = "") -> tuple[Program, Changes]:
        """The model with every entry at zero, and what each adds to it.

        Each of `scenarios` is one more entry: 1 puts that network in place of the probed one, which is their first.
        """
        slopes = self._slopes()
        program = _shifted(self._first, slopes, -self._low).settled()
        changes = Changes.joined([_settled(slopes, self._first.uses), *self._differences(scenarios, called)])
        signs = np.where(changes.rows == NONE, program.sign, 1)  # a program minimises, but changes are the user's
        return program, replace(changes, scales=signs * changes.scales)

    def _built(self, values: Floats, network: Network = None) -> Built:
        network = own_copy(self._network if network is None else network)
        for number, attribute in enumerate(self._attributes):
            attribute.put(network, values[self._owners == number])
        return Built.of(network, self._options, any(attribute.place == INFLOW for attribute in self._attributes))

    def _slopes(self) -> Changes:
        """All attributes at once if that works, as it does unless two meet in one number."""
        if not len(self._owners):
            return Changes.joined([])
        names = [attribute.parameter for attribute in self._attributes]
        sums = [at < self._summable for at in range(len(names))]
        try:
            return self._of_entries(np.ones(len(self._owners), dtype=bool), names[0], sums == [True])
        except NotAffineError:
            if len(names) == 1:
                raise
        changes = Changes.joined(
            [self._of_entries(self._owners == at, name, sums[at]) for at, name in enumerate(names)]
        )
        expected = _shifted(self._first, changes, self._high - self._low)
        rows, columns, (hoped, found) = _side_by_side([expected, self._built(self._high)])
        if (wrong := np.flatnonzero(without_noise(hoped - found, np.abs(hoped) + np.abs(found)))).size:
            row, column = rows[wrong[0]], columns[wrong[0]]
            blamed = np.unique(self._owners[changes[(changes.rows == row) & (changes.columns == column)].entries])
            raise NotAffineError(
                f"{listing([names[at] for at in blamed] or names)} do not enter affinely together: they multiply each "
                f"other in {_named(self._first.program, row, column)}. Keep one of them certain."
            )
        return changes

    def _of_entries(self, chosen: Bools, called: str, sums: bool) -> Changes:
        """Loads at one bus add up, so they take turns. With `sums`, any entries may, and all are of one attribute."""
        turns = np.concatenate([self._turns(attribute) for attribute in self._attributes])
        try:
            rounds = [self._round(np.flatnonzero(chosen & (turns == turn)), sums) for turn in np.unique(turns[chosen])]
        except NotAffineError as error:
            raise NotAffineError(
                f"{called} does not enter PyPSA's model affinely: {error}. {advice(str(error), self._options)}"
            ) from None
        return Changes.joined(rounds)

    def _turns(self, attribute: Attribute) -> Ints:
        turns = np.zeros(len(attribute.names), dtype=np.int64)
        if attribute.place == ("loads", "p_set"):
            buses = self._network.c.loads.static.loc[attribute.names, "bus"]
            turns = buses.groupby(buses).cumcount().to_numpy()
        return np.broadcast_to(turns, [len(labels) for labels in attribute.coords]).ravel()

    def _round(self, entries: Ints, sums: bool) -> Changes:
        way = np.zeros_like(self._low)
        way[entries] = (self._high - self._low)[entries]
        models = [self._first, self._built(self._low + way)]
        rows, columns, noise, (first, last) = _moving(models)
        found, fits = _by_code(entries, (self._high / self._low)[entries], np.zeros_like(first), first, last, noise)
        if not fits.all():
            shares = np.zeros_like(way)
            shares[entries] = np.linspace(0.25, 0.75, len(entries))
            models.append(self._built(self._low + shares * way))
            rows, columns, noise, (first, last, between) = _moving(models)
            found, fits = _by_code(entries, shares[entries], first, last, between, noise)
        changes = Changes(rows, columns, found, to_bits((last - first) / way[found], 40))
        if fits.all():
            return changes
        others = changes[~fits]
        if sums and len(entries) > 1:
            models.append(self._built(self._low + (1 - shares) * way))
            if _adds_up(models):
                steps = np.array([way[entries], (shares * way)[entries]])
                moves = np.array([last - first, between - first])[:, ~fits]
                if (totals := self._totals(entries, others, steps, moves, noise[~fits])) is not None:
                    return Changes.joined([changes[fits], totals])
                if turns := self._smaller_rounds(entries):
                    return Changes.joined([self._round(turn, sums) for turn in turns])
        raise NotAffineError(f"see {_named(self._first.program, others.rows[0], others.columns[0])}")

    def _totals(self, entries: Ints, places: Changes, steps: Floats, moves: Floats, noise: Floats) -> Changes | None:
        """If the numbers at `places` are multiples of the entries' total, plain or with the snapshots' weights.

        When the entries went each of the two rows of `steps`, the numbers went that row of `moves`.
        """
        owner = self._owners[entries[0]]
        attribute = self._attributes[owner]
        snapshots = (entries - np.searchsorted(self._owners, owner)) // len(attribute.names)
        weightings = self._network.snapshot_weightings.to_numpy(float).T if len(attribute.coords) > 1 else []
        for weights in [np.ones(len(entries)), *(weighting[snapshots] for weighting in weightings)]:
            whole, part = steps @ weights
            if whole and (np.abs(moves[0] * part / whole - moves[1]) <= noise).all():
                return Changes(
                    np.repeat(places.rows, len(entries)),
                    np.repeat(places.columns, len(entries)),
                    np.tile(entries, len(noise)),
                    to_bits(np.outer(moves[0] / whole, weights).ravel(), 40),
                )
        return None

    def _smaller_rounds(self, entries: Ints) -> list[Ints]:
        """One for each component, or for each snapshot of a single one. None if those would be too many."""
        components = self._components[entries]
        if len(distinct := np.unique(components)) > 1:
            return [entries[components == component] for component in distinct]
        return list(entries[:, None]) if len(entries) <= _MOST_TURNS else []

    def _differences(self, scenarios: Sequence[Network], called: str) -> list[Changes]:
        """What each scenario changes, which must not depend on the attributes."""
        if not scenarios:
            return []
        points = [self._low, self._high] if len(self._low) else [self._low]
        first, parts = [self._first, *map(self._built, points[1:])], []
        for number, network in enumerate(scenarios[1:], 1):
            models = [*first, *(self._built(point, network) for point in points)]
            try:
                rows, columns, values = _side_by_side([Built.plain(model.settled()) for model in models])
            except NotAffineError as error:
                raise NotAffineError(f"{called} cannot differ between the network's scenarios: {error}.") from None
            sizes = np.abs(values).max(axis=0)
            added = without_noise(values[len(points) :] - values[: len(points)], sizes)
            if (wrong := np.flatnonzero(without_noise(added[0] - added[-1], sizes))).size:
                raise NotAffineError(
                    f"What differs between the network's scenarios ({called}) multiplies what is declared uncertain, "
                    f"in {_named(self._first.program, rows[wrong[0]], columns[wrong[0]])}. Keep one of them certain."
                )
            parts.append(Changes(rows, columns, np.full(len(rows), len(self._low) + number), added[0])[added[0] != 0])
        return parts


def advice(place: str, options: Mapping[str, Any]) -> str:
    """For an attribute that is not affine in this part of the model."""
    if "-com-ext-" in place:
        return (
            "PyPSA takes a large coefficient from the peak load or availability for units that are both committable "
            "and extendable. Give those a p_nom_max and a certain availability."
        )
    remedy = "Keep it certain, or give the network scenarios of its own."
    if options.get(HOOK) is None:
        return remedy
    return (
        f"In {HOOK}, a number may be a sum of uncertain values, but not their peak or product. A sum over more than "
        f"{_MOST_TURNS} snapshots must take them all, alike or by the network's weightings. {remedy}"
    )
