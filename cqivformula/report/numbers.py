"""Numbers as text, with enough decimals that none looks like zero."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

MISSING = "n/a"
# A column's label: a quantile, or a word such as "mean".
Quantile = float | str
OLS = "ols"  # the label of a linear first stage

# What `number` or `p_value` writes, perhaps in parentheses or followed by stars.
NUMBER = re.compile(
    r"(?P<whole>\(?<?-?[\d,]+)(?P<fraction>\.\d+)?(?:e(?P<power>[-+]\d+))?"
    r"(?P<close>\)?)(?P<stars>\**)"
)

UNION = " ∪ "
# An interval, which may have no end on either side.
INTERVAL = re.compile(r"([\[(])(-∞|-?\d[\d.e+-]*), (∞|-?\d[\d.e+-]*)([\])])")

# Beyond these, a number is written with a power of ten.
_MOST_DECIMALS = 6
_LARGEST = 1e9
_DECIMALS_WITHOUT_ERRORS = 3


def number(value: float, decimals: int) -> str:
    """Write a number with `decimals`, or with more if it would round to zero."""
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return str(float(value))
    if value == 0:
        return "0"
    needed = decimals if _shows(value, decimals) else _first_digit(value)
    if needed > max(decimals, _MOST_DECIMALS) or abs(value) >= _LARGEST:
        return f"{value:.2e}"
    return f"{value:.{needed}f}"


def decimals(
    values: Sequence[float],
    errors: Sequence[float],
    digits: int | None,
    significant: int = 3,
) -> int:
    """Choose the decimals for a row's estimates and standard errors.

    That is `digits`. By default it gives the smallest standard error two significant
    digits. With no standard errors it is three, or as many fewer as leave the smallest
    estimate its `significant` digits. If a typical number would round to zero, it gets
    two significant digits.
    """
    value_sizes = _sizes(values)
    error_sizes = _sizes(errors)
    if digits is None and error_sizes:
        places = _decimals_for(min(error_sizes), significant=2, most=_MOST_DECIMALS)
        # One wild draw can make an error huge, and 0.35 should not then print as 0.
        is_fraction = 0 < max(value_sizes, default=0) < 1
        return places or (2 if is_fraction else 0)
    if digits is None:
        smallest = min(value_sizes, default=0.1)
        digits = _decimals_for(smallest, significant, most=_DECIMALS_WITHOUT_ERRORS)
    sizes = [*value_sizes, *error_sizes]
    if not sizes:
        return digits
    typical = float(np.median(sizes))
    if _shows(typical, digits):
        return digits
    return max(digits, min(_first_digit(typical) + 1, _MOST_DECIMALS))


def _sizes(values: Sequence[float]) -> list[float]:
    """Return the absolute values of the numbers that are finite and not zero."""
    return [abs(value) for value in values if value and math.isfinite(value)]


def _decimals_for(size: float, significant: int, most: int) -> int:
    """Return the decimals, up to `most`, that show some significant digits."""
    rounded = float(f"{size:.{significant}g}")
    needed = _first_digit(rounded) + significant - 1
    return min(max(needed, 0), most)


def beside_error(values: Sequence[float], error: float, decimals: int) -> list[str]:
    """Write numbers with the decimals of a standard error, which never rounds to 0.

    Beside an error that shows, an estimate may round to zero.
    """
    if not (error and math.isfinite(error)):
        return [number(value, decimals) for value in values]
    if not _shows(error, decimals):
        if _first_digit(error) > _MOST_DECIMALS:
            return [number(value, decimals) for value in values]
        decimals = _first_digit(error)
    zero = f"{0:.{decimals}f}"
    return [number(x, decimals) if _shows(x, decimals) else zero for x in values]


def z_score(value: float) -> str:
    """Write a test statistic to two decimals."""
    if abs(value) < 1e5:
        return f"{value:z.2f}"
    return number(value, 0)


def p_value(value: float, floor: float = 0.0) -> str:
    """Write a p-value to three decimals, or as a bound if the draws allow no less."""
    if math.isnan(value):
        return MISSING
    if value <= floor * (1 + 1e-9):
        next_thousandth = (math.floor(1000 * value + 1e-9) + 1) / 1000
        return f"<{next_thousandth:.3f}"
    if value < 0.001:
        return "<0.001"
    return f"{value:.3f}"


def robust_sets(
    sets: Iterable[Iterable[Sequence[float]]], places: int | None = None
) -> list[str]:
    """Write some unions of intervals with the same decimals. Any may have no end."""
    listed = [list(pieces) for pieces in sets]
    if places is None:
        finite = [[x for piece in s for x in piece if math.isfinite(x)] for s in listed]
        # A quarter of a set's length is about a standard error.
        errors = [(max(ends) - min(ends)) / 4 for ends in finite if ends]
        places = decimals([end for ends in finite for end in ends], errors, None)
    return [
        UNION.join(interval(number(a, places), number(b, places)) for a, b in pieces)
        or "empty"
        for pieces in listed
    ]


def interval(low: str, high: str) -> str:
    """Write an interval from its ends, as `number` wrote them."""
    if MISSING in (low, high):
        return f"[{MISSING}]"
    opening = "(-∞" if low == "-inf" else f"[{low}"
    closing = "∞)" if high == "inf" else f"{high}]"
    return f"{opening}, {closing}"


def percent(share: float) -> str:
    """Write a level such as 0.95 as a percentage."""
    return f"{100 * share:.10g}%"


def quantile_names(quantiles: Iterable[Quantile]) -> dict[Quantile, str]:
    """Name quantiles in order, with two to four decimals or more to tell them apart."""
    given = dict.fromkeys(quantiles)
    values = sorted(u for u in given if not isinstance(u, str))
    names = [np.format_float_positional(u, 4, min_digits=2) for u in values]
    rounded = set(map(float, names))
    if len(rounded) < len(values) or rounded & {0, 1}:
        names = [np.format_float_positional(u, min_digits=2) for u in values]
    words = {u: _in_heading(u) for u in given if isinstance(u, str)}
    return dict([*zip(values, names, strict=True), *words.items()])


def _in_heading(word: str) -> str:
    if word == OLS:
        return "OLS"
    return word[0].upper() + word[1:].replace("-", "−")  # as in 0.9−0.1


def align_points(cells: Sequence[str]) -> list[str]:
    """Pad the numbers of a right-aligned column, so that their points line up."""
    tails = {}  # how many signs follow each number's whole part
    for cell in cells:
        if match := NUMBER.fullmatch(cell):
            tails[cell] = len(cell) - match.end("whole")
    longest = max(tails.values(), default=0)
    return [cell + " " * (longest - tails.get(cell, longest)) for cell in cells]


def _shows(value: float, decimals: int) -> bool:
    """Say whether a number differs from zero when it is rounded."""
    return float(f"{value:.{decimals}f}") != 0


def _first_digit(value: float) -> int:
    """Return the decimal place of the first digit: 2 for 0.03, and -1 for 30."""
    return -math.floor(math.log10(abs(value)))
