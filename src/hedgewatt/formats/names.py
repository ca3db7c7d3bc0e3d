"""Finding the rows and columns of a program by their names, and by glob patterns."""

import difflib
import fnmatch
import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from hedgewatt.arrays import Bools, Ints
from hedgewatt.errors import InputError
from hedgewatt.labels import Block, Layout

Patterns: TypeAlias = str | Sequence[str]
Groups: TypeAlias = Mapping[str, Patterns]

_MOST_COMPARED = 2000
"""Among more names than this, only those that begin most like the word are searched for the nearest."""


@dataclass(frozen=True, eq=False)
class Names:
    """The names of a program's rows, or of its columns. `what` is their noun in messages.

    A pattern that matches the name of a block among `families` takes all its entries.
    """

    what: str
    texts: list[str]
    families: Sequence[Block] = ()

    @classmethod
    def of(cls, layout: Layout, what: str) -> "Names":
        return cls(what, layout.entry_names(), layout.blocks)

    def positions(self, names: Sequence[str]) -> Ints:
        """The position of each of these exact names, or -1 where there is none."""
        return np.asarray(pd.Index(self.texts, dtype=object).get_indexer(pd.Index(names, dtype=object)), np.int64)

    def matching(self, patterns: Patterns) -> Bools:
        """Which names match any of the patterns. A pattern that matches nothing is refused."""
        chosen = np.zeros(len(self.texts), dtype=bool)
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            fits = self._compiled(pattern).fullmatch
            found = np.fromiter((fits(text) is not None for text in self.texts), bool, len(self.texts))
            for block in self.families:
                found[block.span] |= fits(block.name) is not None
            if not found.any():
                raise InputError(f'no {self.what} matches "{pattern}". {self.nearest(pattern)}')
            chosen |= found
        return chosen

    def nearest(self, word: str) -> str:
        """A sentence that offers the three nearest names."""
        names = list(dict.fromkeys([*(block.name for block in self.families), *self.texts]))
        plain = re.sub(r"[*?]", "", word).casefold()
        if len(names) > _MOST_COMPARED:
            names.sort(key=lambda name: -sum(map(operator.eq, name.casefold(), plain)))
        prefix_length = len(plain) if word.endswith("*") and not word.startswith("*") else None

        def similarity(name: str) -> float:
            return difflib.SequenceMatcher(None, name.casefold()[:prefix_length], plain).ratio()

        best = sorted(names[:_MOST_COMPARED], key=similarity, reverse=True)[:3]
        quoted = ", ".join(f'"{name}"' for name in best)
        return f"The nearest names are {quoted}." if best else f"The model has no {self.what}s."

    @cached_property
    def _bracketed(self) -> bool:
        return any("[" in text for text in self.texts)

    def _compiled(self, pattern: str) -> re.Pattern[str]:
        """The pattern as a regular expression.

        Brackets list characters, as in any glob, unless the model's own names hold brackets.
        """
        return re.compile(fnmatch.translate(pattern.replace("[", "[[]") if self._bracketed else pattern))
