"""Stata's lists: of variables, with wildcards, ranges and ``i.x``, and of numbers."""

import re
from dataclasses import dataclass
from fractions import Fraction

from cqivformula.stata.scanner import NUMBER, Scanner, StataToken

PATTERN = r"(?!(?:if|in|using)(?![\w*?~]))(?!\d)[\w*?~]+(?![\w*?~.])"
_OPERATOR = r"\w+(?:\([^()\n]{0,20}\))?\."
_FACTOR = re.compile(r"i\.|i?b(?:([0-9]{1,9})|\(([0-9]{1,9})\))\.")

MAX_NUMBERS = 1000
_DECIMALS = 8
_TOO_MANY = f"The list has more than {MAX_NUMBERS:,} quantiles. Take larger steps."


@dataclass(frozen=True)
class Item:
    """One entry of a varlist, which may stand for several variables."""

    first: StataToken
    last: StataToken | None = None
    factor: bool = False
    base: int | None = None


def has_wildcard(token: StataToken) -> bool:
    """Tell whether a token is a pattern, not a name."""
    return bool(set(token.text) & set("*?~"))


def parse_varlist(scanner: Scanner) -> tuple[Item, ...]:
    """Read entries for as long as there are any."""
    items: list[Item] = []
    while True:
        if operator := scanner.take(_OPERATOR):
            items += _factors(scanner, operator)
        elif scanner.peek(PATTERN):
            items.append(_item(scanner))
        else:
            return tuple(dict.fromkeys(items))


def require_varlist(scanner: Scanner, wanted: str) -> tuple[Item, ...]:
    """Read a varlist that may not be empty."""
    if items := parse_varlist(scanner):
        return items
    raise scanner.unexpected(wanted)


def _factors(scanner: Scanner, operator: StataToken) -> list[Item]:
    match = _FACTOR.fullmatch(operator.text)
    if match is None:
        raise operator.error(
            f"The operator {operator} is not supported, only i.x and ib#.x. "
            "Make the column first, or write the term in a formula for cqiv()."
        )
    base = int(match[match.lastindex]) if match.lastindex else None
    grouped = scanner.take(r"\(")
    items = [_item(scanner, True, base)]
    while grouped and not scanner.take(r"\)"):
        items.append(_item(scanner, True, base))
    return items


def _item(scanner: Scanner, factor: bool = False, base: int | None = None) -> Item:
    first = scanner.expect(PATTERN, "a variable")
    if not scanner.take("-"):
        return Item(first, None, factor, base)
    last = scanner.expect(PATTERN, "the last variable of the range")
    for end in (first, last):
        if has_wildcard(end):
            raise end.error("A range runs between two names, without wildcards.")
    return Item(first, last, factor, base)


def exact(number: float) -> Fraction:
    """Return the decimal that was typed, so that steps of 0.1 land on their end."""
    return Fraction(repr(number))


def parse_percentages(scanner: Scanner) -> tuple[float, ...]:
    """Read ``25 50``, ``10/15``, ``20(5)95``, ``20[5]95`` and ``10 20 to 90``."""
    numbers: list[Fraction] = []
    first = scanner.peek(NUMBER)
    while not numbers or not scanner.peek(r"\)"):
        start = _percentage(scanner)
        if mark := scanner.take("/"):
            stop = _percentage(scanner)
            numbers += _steps(start, Fraction(1 if stop >= start else -1), stop, mark)
        elif mark := scanner.take(r"[(\[]"):
            step = scanner.expect(NUMBER, "a step, as in 20(5)95")
            closing = ")" if mark.text == "(" else "]"
            scanner.expect(rf"\{closing}", f"'{closing}'")
            numbers += _steps(start, exact(step.number()), _percentage(scanner), step)
        elif numbers and (mark := scanner.take(r"to\b|:")):
            numbers += _steps(start, start - numbers[-1], _percentage(scanner), mark)
        else:
            numbers.append(start)
        if first and len(numbers) > MAX_NUMBERS:
            raise first.error(_TOO_MANY)
        scanner.take(",")
    if first and max(numbers) < 1:
        raise first.error(
            "Quantiles are percentages in a Stata command. "
            f"Did you mean {float(100 * numbers[0]):g}?"
        )
    # cqiv() takes quantiles that differ only further out for the same one.
    return tuple(sorted({float(round(number, _DECIMALS)) for number in numbers}))


def _percentage(scanner: Scanner) -> Fraction:
    token = scanner.expect(NUMBER, "a percentage such as 50")
    if not 0 < token.number() < 100:
        raise token.error(f"A quantile must be above 0 and below 100, not {token}.")
    return exact(token.number())


def _steps(
    start: Fraction, step: Fraction, stop: Fraction, token: StataToken
) -> list[Fraction]:
    if step == 0 or (stop - start) / step < 0:
        raise token.error(
            f"Steps of {float(step):g} never lead from {float(start):g} to "
            f"{float(stop):g}. Change the step, or swap the ends."
        )
    count = (stop - start) // step + 1
    if count > MAX_NUMBERS:
        raise token.error(_TOO_MANY)
    return [start + j * step for j in range(count)]
