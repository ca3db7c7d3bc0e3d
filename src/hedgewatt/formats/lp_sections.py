"""Cutting an LP file into its sections, and those into numbers, operators and names.

In CPLEX's format `gas-north` is a difference. Gurobi, SCIP and PuLP put blanks between all tokens and write names
as they were given, so in their files it is one name. PuLP, though, writes `_` for a sign in a name.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, pairwise

from hedgewatt.errors import InputError, listing, warn
from hedgewatt.formats.cards import UNSUPPORTED
from hedgewatt.formats.writers import Text

_HEADINGS = {
    "min": r"minimi[sz]e|minimum|min",
    "max": r"maximi[sz]e|maximum|max",
    "rows": r"subject\s+to|such\s+that|s\.t\.|st\.?|lazy\s+constraints",
    "bounds": r"bounds?",
    "integers": r"generals?|gen|integers?",
    "binaries": r"binary|binaries|bin",
    "semi": r"semi-continuous|semis?",
    "sos": r"sos[12]?",
    "cuts": r"user\s+cuts",
    "general": r"general\s+constraints?|gencons",
    "piecewise": r"pwlobj",
    "end": r"end",
}
_ANY_HEADING = "|".join(f"(?P<{name}>{_HEADINGS[name]})" for name in reversed(_HEADINGS))
_HEADING = re.compile(rf"\s*(?:{_ANY_HEADING})(?=\s|:?\s*$)", re.IGNORECASE)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TOKEN = re.compile(
    _NUMBER
    + r"""| <?-> | [<>=]+ | [-+:*^\[\]]                                            # an operator
          | (?:[^\-+:*^<>=\[(]+ | \[[^\]]*\] | \((?:[^()]|\([^()]*\))*\) | [\[(])+  # a name, brackets and all""",
    re.VERBOSE | re.ASCII,
)
_split = _TOKEN.findall
_SIGNED_NUMBER = re.compile(rf"[+-]?(?:{_NUMBER}|inf|infinity)", re.IGNORECASE | re.ASCII)
_DIGIT_FIRST = re.compile(rf"(?!{_NUMBER}$)\d[^-+:*^<>=,]+")
_OPERATORS = re.compile(r"<?->|[<>=]+|[-+:*^\[\]]")
_OBJECTIVES = ("min", "max")
_LISTS = ("integers", "binaries")
_NAMES_AS_GIVEN = ("Gurobi", "PuLP", "SCIP")


@dataclass
class LpSection:
    """One section of an LP file. `lines` holds the number of each line and its words, as split at blanks."""

    heading: str
    lines: list[tuple[int, list[str]]] = field(default_factory=list)

    def words(self) -> Iterator[str]:
        return chain.from_iterable(words for _, words in self.lines)


@dataclass(frozen=True)
class Lexicon:
    """The tokens of each word of the file, and those among them that are names."""

    tokens: dict[str, list[str]]
    names: set[str]


def read_sections(text: Text) -> list[LpSection]:
    """The sections of an LP file before End, without their comments."""
    sections: list[LpSection] = []
    # A name that is written as given may hold a backslash, so there a comment must follow a blank.
    comment = re.compile(r"(?<!\S)\\.*" if text.writer in _NAMES_AS_GIVEN else r"\\.*")
    last = 1
    for number, raw in enumerate(text.lines, 1):
        if text.writer == "SCIP" and (left_out := re.match(r"\\ +\[(\w+)\] <", raw)):
            fault = f"SCIP could write this {left_out[1]} constraint only as a comment. Write it as linear constraints."
            raise InputError(f"{text.path}, line {number}: {fault}")
        line = comment.sub("", raw) if "\\" in raw else raw
        if not line.strip():
            continue
        last = number
        begun = None
        if (found := _HEADING.match(line)) and _is_heading(found, sections, text):
            begun = LpSection(str(found.lastgroup))
            line = line[found.end() :].removeprefix(":")
        if misplaced := _misplaced(line, begun, sections, text):
            raise InputError(f"{text.path}, line {number}: {misplaced}")
        if begun:
            sections.append(begun)
        if words := line.split():
            sections[-1].lines.append((number, words))
    if not sections:
        raise InputError(f"{text.path}: the file is empty. Export the model again.")
    if sections[-1].heading != "end":
        raise InputError(f"{text.path}, line {last}: the file ends without End, so it may have been cut short.")
    return sections[:-1]


def _misplaced(line: str, begun: LpSection | None, sections: list[LpSection], text: Text) -> str | None:
    """Why this line cannot stand here, or None if it can. `begun` is the section that it opens, if any."""
    if not sections and not begun:
        return "an LP file begins with Minimize or Maximize, and an MPS file with NAME or ROWS. This is neither."
    if sections and sections[-1].heading == "end":
        return "there is more after End. Remove one or the other."
    if begun and (begun.heading in _OBJECTIVES) == bool(sections):
        return "an LP file has one objective, and begins with it: Minimize or Maximize."
    if begun and line.strip().lower() == "multi-objectives":
        return UNSUPPORTED["objectives"]
    if text.writer == "Gurobi" and line.startswith("Scenario"):
        return UNSUPPORTED["scenarios"]
    return None


def _is_heading(found: re.Match[str], sections: list[LpSection], text: Text) -> bool:
    """Whether a line that begins with a keyword opens a section.

    A row or a column may be called `gen`, `bin` or `st` too. Programs indent such a name, and never a heading.
    """
    if not sections:
        return True
    word = found.group().strip()
    rest = found.string[found.end() :].strip()
    current = sections[-1]
    indented = found.string[0].isspace()
    indents_names = text.writer not in (None, "PuLP")
    if current.lines and current.lines[-1][1][-1] in ("+", "-"):
        return False
    if current.heading in _LISTS:
        if (indented or not indents_names) and _is_column(word, sections):
            return False
    elif indents_names and indented and word.isalpha():
        return False
    if current.heading in _OBJECTIVES and found.lastgroup == "rows":
        return True
    if current.heading in _OBJECTIVES and found.lastgroup in _LISTS and all(w[-1] == ":" for w in current.words()):
        return False
    names_follow = found.lastgroup in _LISTS and not re.search(r"[-+<>=:]|\bfree$", rest, re.IGNORECASE)
    return not rest or (names_follow and not indented)


def _is_column(name: str, sections: list[LpSection]) -> bool:
    """Whether the sections so far use `name` other than as a row's label."""
    words = (word for section in sections for word in section.words() if name in word)
    return any(token == name and after != ":" for word in words for token, after in pairwise([*_split(word), ""]))


def _is_plain_name(token: str) -> bool:
    return token[0] not in "0123456789.,;+-:*^<>=[]"


def build_lexicon(sections: list[LpSection], text: Text) -> Lexicon:
    """Decide for each word of the file whether it is one name, a row's label, or an expression to be split."""
    counts = Counter(chain.from_iterable(section.words() for section in sections))
    if text.writer in _NAMES_AS_GIVEN:
        labels = {word for word in counts if len(word) > 1 and word.endswith(":")}
        unsplit = {word for word in counts.keys() - labels if _may_be_name(word)}
        if text.writer == "PuLP":  # it replaces the signs in a name, so a person typed these
            unsplit = {word for word in unsplit if "+" not in word and "-" not in word}
        _warn_of_edits([word for word in counts if word in unsplit and counts[word] == 1], unsplit, text)
    else:
        firsts = (words[0] for section in sections for _, words in section.lines)
        labels = {word for word in firsts if re.fullmatch(r"[^<=]+:", word)}
        declaring = [section for section in sections if section.heading in ("bounds", *_LISTS)]
        unsplit = {word for section in declaring for word in section.words() if _is_hyphenated(word)}
        unsplit |= _after_coefficients(sections, {word for word in counts if _DIGIT_FIRST.fullmatch(word)})
    tokens = {word: _split(word) for word in counts.keys() - unsplit - labels}
    names = unsplit | {token for parts in tokens.values() for token in parts if _is_plain_name(token)}
    tokens |= {word: [word] for word in unsplit}
    _check_differences(sections, tokens, text)
    tokens |= {word: [word[:-1], ":"] for word in labels}
    return Lexicon(tokens, names)


def _may_be_name(word: str) -> bool:
    """Whether a word can be a name as given. One with `<=` in it is an expression that a person typed."""
    return not (_SIGNED_NUMBER.fullmatch(word) or _OPERATORS.fullmatch(word) or "<=" in word or ">=" in word)


def _after_coefficients(sections: list[LpSection], words: set[str]) -> set[str]:
    """Those of `words` that follow a signed number.

    HiGHS and Pyomo write `+1 2030_cap`, where the last word can only be a name, though it begins with a digit.
    """
    lines = (line for section in sections if words for _, line in section.lines)
    pairs = (pair for line in lines for pair in pairwise(line))
    return {word for before, word in pairs if word in words and before[0] in "+-" and _SIGNED_NUMBER.fullmatch(before)}


def _is_hyphenated(word: str) -> bool:
    return "-" in word[:-1] and _is_plain_name(word) and not re.search(r"[+:*^<>=]", word) and len(_split(word)) > 1


def _warn_of_edits(words: list[str], columns: set[str], text: Text) -> None:
    """Warn of names that look like expressions added by hand: used once, and made of other columns, as `3x` is."""
    ambiguous = []
    for word in words:
        tokens = _split(word)
        names = [token for token in tokens if _is_plain_name(token)]
        if len(tokens) > 1 and names and columns.issuperset(names):
            ambiguous.append(word)
    if ambiguous:
        warn(
            f"{text.path}: as {text.writer} wrote this file, each of these was read as one name: {listing(ambiguous)}. "
            "For an expression, put blanks between its numbers, signs and names."
        )


def _check_differences(sections: list[LpSection], tokens: dict[str, list[str]], text: Text) -> None:
    """Refuse, or warn of, hyphenated words that may be a name as well as a difference.

    Where blanks surround every other operator, `gas-north` is surely a difference only if its parts are columns.
    """
    ambiguous = {word: parts for word, parts in tokens.items() if len(parts) > 1 and _is_hyphenated(word)}
    joined = (parts for word, parts in tokens.items() if word not in ambiguous)
    if not ambiguous or any(_OPERATORS.fullmatch(token) for parts in joined for token in parts[1:]):
        return
    columns = {parts[-1] for word, parts in tokens.items() if word not in ambiguous and parts}
    for number, words in (line for section in sections for line in section.lines):
        for word, after in pairwise([*words, "+"]):
            if word not in ambiguous or _is_plain_name(after):
                continue
            where = f"{text.path}, line {number}"
            known = [token in columns for token in ambiguous.pop(word) if _is_plain_name(token)]
            advice = "Put blanks around a minus sign, or write the name with _."
            if not any(known):
                raise InputError(f'{where}: "{word}" may be one name or a difference. {advice}')
            if not all(known):
                warn(f'{where}: "{word}" was read as a difference. {advice}')
