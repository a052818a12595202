"""What to say of a column that the data lacks: a misspelling, or a misread file."""

import difflib
import re
import unicodedata
from contextlib import suppress

import pandas as pd

from cqivformula.errors import listing, quoted, shorten, shown

_SEPARATORS = {";": '";"', "\t": r'"\t"', ",": '","', "|": '"|"', " ": r'r"\s+"'}


def unknown_column(
    name: str, role: str, names: list[str], index: pd.Index, cells: set[str]
) -> str:
    """Return the message, given the data's names and the cells of its first rows."""
    problem = f"The data has no column {shown(name)}{role}."
    return f"{problem} {_hint(name, names, index, cells)}"


def _hint(name: str, names: list[str], index: pd.Index, cells: set[str]) -> str:
    if name in index.names:
        return "It is in the index: pass data.reset_index()."
    key = _key(name)
    for column in names:
        if column.startswith(("\ufeff", "ï»¿")) and _key(column.lstrip("ï»¿")) == key:
            return (
                f"{shown(column)} starts with a byte-order mark: read the file with "
                'encoding="utf-8-sig".'
            )
        if _key(column) == key and key:
            return (
                f"Did you mean {shown(column)}? Case, accents and spaces count: "
                f"write {shorten(quoted(column))}, or rename the column."
            )
    if misread := _misread(name, names, cells):
        return misread
    if re.fullmatch(r"[ic]\..+", name) and name[2:] in names:
        ours = f"C({name[2:]})" if name[0] == "i" else name[2:]
        return f"In place of Stata's {name}, write {ours}."
    keys = {_key(column): column for column in names}
    close = [keys[k] for k in difflib.get_close_matches(key[:100], keys, 3)]
    close += [column for column in names if name in re.split(r"\W+", column)]
    if not close:
        return f"Its columns are: {listing(map(shown, names), 12) or 'none'}."
    plain = all(column.isidentifier() for column in close)
    backticks = "" if plain else " In a formula, put such a name in backticks."
    return f"The closest names are: {listing(map(shown, close))}.{backticks}"


def _misread(name: str, names: list[str], cells: set[str]) -> str | None:
    for mark, argument in _SEPARATORS.items():
        joined = [c for c in names if c.count(mark) >= 1 + (len(names) > 1)]
        if mark == " ":
            joined = [c for c in names if len(names) == 1 and name in c.split()]
        if joined and len(names) <= 3:
            comma = ', and decimal="," if it has decimal commas' if mark == ";" else ""
            return (
                f"Its column {shown(joined[0])} looks like several, separated by "
                f"{mark!r}: read the file with sep={argument}{comma}."
            )
    below = {_key(word) for cell in cells for word in [cell, *re.split("[;\t]", cell)]}
    unnamed = [column for column in names if column.startswith("Unnamed: ")]
    # One unnamed first column is only a saved index.
    header_below = _key(name) in below and (len(names) < 4 or bool(unnamed))
    if header_below or unnamed not in ([], ["Unnamed: 0"]):
        return (
            f"Its columns are {listing(map(shown, names), 3)}, so the file's header "
            "may not be on its first line: read it with skiprows= or header=."
        )
    if sum(bool(re.fullmatch(r"[-+.\d]+", c)) for c in names) > len(names) / 2:
        return (
            f"Its columns are {listing(map(shown, names), 3)}, so it may have no "
            "header: read the file with header= or names=."
        )
    return None


def _key(name: str) -> str:
    """Ignore case, accents, spaces and punctuation, and UTF-8 read as Latin-1."""
    with suppress(UnicodeError):
        name = name.encode("latin-1").decode("utf-8")
    return "".join(
        c for c in unicodedata.normalize("NFKD", name.casefold()) if c.isalnum()
    )
