"""The censoring points, and which rows are at them."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.data.reading import UserData
from cqivformula.data.sample import Given, given
from cqivformula.data.top_codes import several_piles
from cqivformula.errors import AN_ARRAY, CQIVError, count
from cqivformula.estimator.conventions import Conventions
from cqivformula.estimator.setup import Limit
from cqivformula.notes import Gravity, Notes
from cqivformula.options import Options

_GIVE = "Give the censoring point as a number, a column name or an array"
_NOT_A_FLAG = (
    "censor holds only 0 and 1, but it is not a flag for the censored rows: it is the "
    f"value at which each row's outcome is, or would be, cut off. {_GIVE}."
)
_PILE_CAVEAT = "The outcome piles up at a value that is not treated as a limit."

# The signs of the two kinds of limit.
_FLOOR = 1.0
_CEILING = -1.0
# Numbers this large count as infinite.
_HUGE = 1e100
# A number that was saved to seven digits is off by less than this share of itself.
_SEVEN_DIGITS = 1e-6
# An end of the outcome is a pile if it has this many times the next value's rows.
_PILE_AT_END = 1.5
# Any other value is a pile if it has this many times the rows of every other.
_PILE_ANYWHERE = 5
# A pile with over this share of the weight is too large to assume that it is no limit.
_LARGE_PILE = 0.1
# What stands for an infinite limit.
_NO_LIMIT = 1e30
# Chance could give fewer rows any pattern.
_FEWEST_TO_TELL = 5
# Shares of the censored rows, and of the others, in which a column is missing.
_NEARLY_ALL = 0.9
_FEW = 0.25


class CensoringPoint(NamedTuple):
    """A limit as the user gave it, with its value in each row of the sample."""

    limit: Limit
    value: float | str  # the number if there is just one, and otherwise `name`
    name: str | None  # a column's name, "an array", or None
    is_reached: bool  # whether any row is at it

    @property
    def sign(self) -> float:
        """1 for a floor, and -1 for a ceiling."""
        return self.limit.sign


def censoring_points(
    censor: Any, options: Options, table: UserData, notes: Notes
) -> dict[float, float | Given]:
    """Read the `censor` argument, as its floor under 1 and its ceiling under -1."""
    is_pair = isinstance(censor, list | tuple) and len(censor) == 2
    if is_pair:
        low, high = censor
        limits = {_FLOOR: low, _CEILING: high}
        if options.censor_side != "left":
            notes.warn("censor_side has no effect with censor=(low, high).")
    elif options.censor_side == "left":
        limits = {_FLOOR: censor}
    else:
        limits = {_CEILING: censor}

    points = {}
    for sign, limit in limits.items():
        if is_pair and isinstance(limit, float) and limit == -sign * np.inf:
            continue  # an infinite limit is no limit
        point = censoring_point(limit, table)
        if point is not None:
            points[sign] = point
    return points


def apply_limits(
    y: Floats,
    points: Mapping[float, float | Given],
    rows: Ints,
    name: str,
    conventions: Conventions,
    notes: Notes,
) -> tuple[Floats, list[CensoringPoint]]:
    """Return Y, equal to C in the censored rows, and the limits."""
    values = {sign: values_of(point, rows) for sign, point in points.items()}
    if len(values) == 2:
        low = values[_FLOOR]
        high = values[_CEILING]
        refuse_crossed_limits(low, high, low >= high)

    found = [_described(Limit(c, sign), points[sign]) for sign, c in values.items()]
    for k, point in enumerate(found):
        y, is_reached = _apply_limit(y, point, found, name, conventions, notes)
        found[k] = point._replace(is_reached=is_reached)

    reached = [point.limit for point in found if point.is_reached]
    inside = np.all([limit.margin(y) > 0 for limit in reached], axis=0)
    if not inside.any():
        raise CQIVError(
            f"Every row is censored: {name} is at a limit in all {count(y.size)}. "
            "Check censor= and the outcome."
        )
    return y, found


def check_limits(
    y: Floats,
    w: Floats,
    points: Sequence[CensoringPoint],
    name: str,
    conventions: Conventions,
    notes: Notes,
    *,
    is_assumed: bool,
) -> None:
    """Say if no row is at a limit, or if Y piles up at an end that has none.

    If the limit `is_assumed`, and not the user's own, such data is refused.
    """
    for point in points:
        if point.is_reached:
            piles = several_piles(y, name, point.sign)
            if piles and isinstance(point.value, float):
                notes.warn(piles, Gravity.BIAS, _PILE_CAVEAT)
            if len(points) == 1:
                _check_other_end(y, w, point, name, notes, is_assumed)
        elif is_assumed:
            raise _assumed_in_vain(y, name)
        else:
            _note_unreached(y, point, len(points), name, conventions, notes)


def _described(limit: Limit, source: float | Given) -> CensoringPoint:
    """Join a limit to how the user gave it. No row is known to reach it yet."""
    column = source.name if isinstance(source, Given) else None
    if column and np.ptp(limit.c):
        return CensoringPoint(limit, value=column, name=column, is_reached=False)
    return CensoringPoint(limit, value=float(limit.c[0]), name=column, is_reached=False)


def refuse_crossed_limits(low: Floats, high: Floats, crossed: Mask) -> None:
    """Refuse the rows whose floor and ceiling are the wrong way round."""
    if crossed.any():
        floor, ceiling = (c[crossed][0] for c in np.broadcast_arrays(low, high))
        raise CQIVError(
            "In censor=(low, high), low must be below high, but in "
            f"{count(int(crossed.sum()))} it is not, as in ({floor:.8g}, "
            f"{ceiling:.8g}). Swap the limits, or correct them."
        )


def censoring_point(censor: Any, table: UserData) -> float | Given | None:
    """Read one limit."""
    if isinstance(censor, np.ndarray) and censor.ndim == 0:
        censor = censor[()]
    if isinstance(censor, bool | np.bool_):
        raise CQIVError(f"censor={censor} is not valid. {_GIVE}, or censor=None.")
    if isinstance(censor, Real | Decimal):
        with suppress(OverflowError, ValueError):
            if abs(float(censor)) < _HUGE:
                return float(censor)
        raise CQIVError(f"censor must be finite. {_GIVE}, or censor=None.")
    if isinstance(censor, str) and censor not in table and censor in ("left", "right"):
        raise CQIVError(
            f"censor={censor!r} is not valid. {_GIVE}; the side is censor_side."
        )
    point = given(censor, "censor", table)
    if point and point.values.dtype.kind == "b":
        raise CQIVError(_NOT_A_FLAG)
    return point


def values_of(point: float | Given, rows: Ints) -> Floats:
    """Return the censoring point of some rows."""
    if isinstance(point, Given):
        values = point.values
        if values.dtype.kind == "f":
            values = values.astype(float).replace(
                {np.inf: _NO_LIMIT, -np.inf: -_NO_LIMIT}
            )
        return point._replace(values=values).numbers(rows, "censor")
    return np.full(rows.size, point)


def _apply_limit(
    y: Floats,
    own: CensoringPoint,
    points: Sequence[CensoringPoint],
    name: str,
    conventions: Conventions,
    notes: Notes,
) -> tuple[Floats, bool]:
    """Return Y, equal to C in the rows at one limit, and whether there are any."""
    c, sign = own.limit
    at = _at_limit(y, c, sign)
    rounded = at & ~np.isclose(y, c, rtol=1e-14, atol=0) & (c != 0)
    if rounded.any():
        notes.add(
            f"In {count(int(rounded.sum()))}, {name} differs from the censoring point "
            "only by rounding, and counts as censored."
        )
    y = np.where(at, c, y)

    beyond = sign * (y - c) < 0
    if _is_a_flag(c, at, beyond):
        raise CQIVError(_NOT_A_FLAG)
    if beyond.any():
        if conventions.refuses_rows_beyond:
            raise _rows_beyond_error(y, beyond, own, points, name)
        at |= beyond
        notes.warn(
            f"{_rows_beyond(name, own, beyond)}. As in Stata, they count as censored "
            "and keep their values. Check that censor= is the true limit."
        )

    if at.all():
        raise CQIVError(
            f"Every row is censored: {name} equals {_in_words(own)} in all "
            f"{count(y.size)}. Check censor= and the outcome."
        )
    return y, bool(at.any())


def _is_a_flag(c: Floats, at: Mask, beyond: Mask) -> bool:
    """Say whether C looks like a 0/1 flag of the censored rows, and not a limit."""
    is_dummy = np.isin(c, (0, 1)).all() and np.ptp(c) > 0
    if not is_dummy or at.all():
        return False
    censored_by_flag = [at[c == 0], at[c == 1]]
    sorts_rows = all(some.all() or not some.any() for some in censored_by_flag)
    return bool(sorts_rows or beyond.any())


def _in_words(point: CensoringPoint) -> str:
    """Name a limit in a sentence about the outcome."""
    c = point.limit.c
    if np.ptp(c) == 0:
        return f"the censoring point {c[0]:.8g}"
    return "its censoring point"


def _rows_beyond(name: str, point: CensoringPoint, beyond: Mask) -> str:
    """Say in how many rows the outcome is on the wrong side of a limit."""
    where = "below" if point.sign > 0 else "above"
    return f"{name} is {where} {_in_words(point)} in {count(int(beyond.sum()))}"


def _rows_beyond_error(
    y: Floats,
    beyond: Mask,
    own: CensoringPoint,
    points: Sequence[CensoringPoint],
    name: str,
) -> CQIVError:
    c, sign = own.limit
    side = "left" if sign > 0 else "right"
    extreme = y[np.argmin(sign * (y - c))]
    message = (
        f"{_rows_beyond(name, own, beyond)}, as far as {extreme:.8g}, which cannot "
        f"happen under {side} censoring. Check censor= and censor_side=, or pass "
        f"censor=None if {name} is not censored. To count such rows as censored, "
        "cut the outcome off at the limit, with np.clip."
    )
    if len(points) == 1:
        message += _pile(y, name, "Note that")
    return CQIVError(message)


def _assumed_in_vain(y: Floats, name: str) -> CQIVError:
    """Return the error for the default limit of 0, where no row is at it."""
    remedy = _pile(y, name, "But") or (
        " If it is censored elsewhere, pass that limit as censor=. If its zeros are "
        "stored as missing values, fill them in."
    )
    return CQIVError(
        f"censor= was left out, which means a limit of 0, and {name} is never 0 in the "
        f"sample.{remedy} If {name} is not censored, pass censor=None."
    )


def _note_unreached(
    y: Floats,
    point: CensoringPoint,
    limits: int,
    name: str,
    conventions: Conventions,
    notes: Notes,
) -> None:
    """Say that no row is at a limit. Unless that is 0, it may be in the wrong units."""
    if limits > 1:
        which = "lower" if point.sign > 0 else "upper"
        text = f"No row is at the {which} limit, so the coefficients are as without it."
        pile = ""
    else:
        text = (
            f"No row is censored: {name} is never at {_in_words(point)}, so the "
            "coefficients are as with censor=None."
        )
        pile = _pile(y, name, "But")
    text += " Predictions and effects still stop at that limit."
    if pile:
        notes.warn(f"No row is censored.{pile}", Gravity.BIAS, _PILE_CAVEAT)
    elif point.value == 0 or not conventions.checks_validity:
        notes.add(text)
    else:
        notes.warn(
            f"{text} Check that it is in the units of {name}.",
            Gravity.BIAS,
            "No row is at a limit that was given.",
        )


def cut_at(outcome: str, point: CensoringPoint, value: float | None = None) -> str:
    """Say how to move a limit inwards: by default, to the strictest of its values."""
    c, sign = point.limit
    if value is None:
        value = sign * rounded_up(np.max(sign * c), np.ptp(c))
    end = _literal(value + 0.0)  # no -0.0
    function = "maximum" if sign > 0 else "minimum"
    return (
        f"Write np.{function}({outcome}, {end}) as the outcome, and give {end} as that "
        "limit in censor=."
    )


def rounded_up(value: float, spread: float) -> float:
    """Round up by under a tenth of some spread, so as to give no row's own value."""
    decimals = 1 - int(np.floor(np.log10(spread)))
    step = Decimal(10) ** -decimals
    return float(math.ceil(Decimal(repr(float(value))) / step) * step)


def _literal(value: float | str) -> str:
    """Write a value as Python would, but a whole number without its ".0"."""
    return repr(value).removesuffix(".0")


def _check_other_end(
    outcome: Floats,
    w: Floats,
    point: CensoringPoint,
    name: str,
    notes: Notes,
    is_assumed: bool,
) -> None:
    """Warn of a pile at the end that has no limit, or refuse a large one."""
    sign = point.sign
    y = outcome[point.limit.margin(outcome) > 0]
    far_end = sign * np.max(sign * y)
    rest = y[y != far_end]
    if not rest.size:
        return
    if piles := several_piles(y, name, -sign):
        if is_assumed:
            raise CQIVError(f"{piles} If it is not censored there, pass censor=0.")
        notes.warn(piles, Gravity.BIAS, _PILE_CAVEAT)
        return
    neighbour = sign * np.max(sign * rest)
    pile = int((y == far_end).sum())
    is_large = pile >= max(10, 0.02 * outcome.size)
    stands_out = pile > _PILE_AT_END * (rest == neighbour).sum()
    if not (is_large and stands_out):
        return

    own = "..." if point.value == AN_ARRAY else _literal(point.value)
    other = _literal(float(far_end))
    if sign > 0:
        extreme = "maximum"
        censor = f"({own}, {other})"
    else:
        extreme = "minimum"
        censor = f"({other}, {own})"
    share = np.average(outcome == far_end, weights=w)
    text = (
        f"{name} also piles up at its {extreme}, {far_end:.8g}, in {count(pile)} "
        f"({share:.0%}). If it is censored there too, the estimates are biased: "
        f"pass censor={censor}."
    )
    if is_assumed and share > _LARGE_PILE:
        raise CQIVError(f"{text} If it is not, pass censor={own}.")
    notes.warn(text, Gravity.BIAS, _PILE_CAVEAT)


def at_limits(y: Floats, points: Mapping[float, float | Given], rows: Ints) -> Mask:
    """Mark the rows at which Y is at some limit."""
    found = [
        _at_limit(y, values_of(point, rows), sign) for sign, point in points.items()
    ]
    return np.any(found, axis=0)


def refuse_loss_of_censored_rows(
    name: str, is_missing: Mask, is_censored: Mask
) -> None:
    """Refuse a column that is missing in nearly all censored rows, and few others."""
    censored = int(is_censored.sum())
    lost = int(is_missing[is_censored].sum())
    if censored < _FEWEST_TO_TELL or is_censored.all():
        return
    if lost >= _NEARLY_ALL * censored and is_missing[~is_censored].mean() <= _FEW:
        raise CQIVError(
            f"{name} is missing in {lost:,} of the {count(censored, 'censored row')}, "
            "and in few others. Without those rows the sample is selected on the "
            f"outcome. Leave {name} out of the model, or fill it in. To fit just the "
            "uncensored rows, choose them with subset=, and pass censor=None."
        )


def refuse_limits_out_of_reach(y: Floats, points: Sequence[CensoringPoint]) -> None:
    """Refuse limits that only the censored rows truly have, as a quantile fit must."""
    for point in points:
        c, sign = point.limit
        margin = point.limit.margin(y)
        is_free = margin > 0
        if point.is_reached and np.ptp(c) > 0 and is_free.sum() >= _FEWEST_TO_TELL:
            is_beyond_all = sign * c <= np.min(sign * y)
            follows_y = np.ptp(margin[is_free]) < _SEVEN_DIGITS * np.ptp(y[is_free])
            in_reach = np.count_nonzero(~is_beyond_all)
            if follows_y or (
                is_beyond_all[is_free].all() and in_reach >= _FEWEST_TO_TELL
            ):
                raise CQIVError(
                    f"The censoring point ({point.name}) is out of reach in just the "
                    "uncensored rows, as when it is made from a flag of events. A "
                    "quantile fit needs the limit that each row would have had, such "
                    "as its length of follow-up. Without that, use tobit()."
                )
        if np.abs(c).max() == _NO_LIMIT:
            raise CQIVError(
                f"The censoring point ({point.name}) is infinite in some rows. A "
                "quantile fit needs a finite one: give those rows a limit just beyond "
                "every outcome."
            )


def _at_limit(y: Floats, c: Floats, sign: float) -> Mask:
    """Mark the rows where Y is C but for rounding, in float64 or to seven digits."""
    gap = np.abs(y - c)
    rounding = _SEVEN_DIGITS * np.maximum(np.abs(c), np.abs(y))
    clear_gaps = gap[gap > rounding]
    usual_gap = np.median(clear_gaps if clear_gaps.size else gap)
    usual_gap = min(
        usual_gap, np.ptp(y) or usual_gap
    )  # most limits may be out of reach
    # A limit far from zero must not swallow the outcome's own variation.
    near = gap <= np.minimum(rounding, 1e-4 * usual_gap)
    with np.errstate(over="ignore"):
        equal_in_float32 = y == c.astype(np.float32)
    if clear_gaps.size == 0 and np.unique(y - c).size == 1:
        return np.ones(y.size, bool)

    equal_in_float64 = gap <= np.maximum(1e-9 * rounding, 1e-13 * usual_gap)
    just_beyond = near & (sign * (y - c) < 0)
    at = equal_in_float64 | just_beyond
    if equal_in_float32.any() and (near[equal_in_float32].all() or _fits_float32(y)):
        at |= equal_in_float32

    # Rounding moves a whole pile of rows; a few rows close to the limit are data.
    a_few = max(2, 0.01 * at.sum(), 0.001 * y.size)
    if (near & ~at).sum() > a_few:
        return at | near
    return at


def _fits_float32(y: Floats) -> bool:
    """Say whether float32 holds every value exactly, as if they were stored in it."""
    return bool((y == y.astype(np.float32)).all())


def _pile(y: Floats, name: str, opening: str) -> str:
    """Describe a pile of rows at one value, if there is one."""
    values, counts = np.unique(y, return_counts=True)
    if values.size < 2:
        return ""

    for sign in _FLOOR, _CEILING:
        if several := several_piles(y, name, sign):
            return f" {opening} {several}"

    # A pile is a count that stands out: at an end from its neighbour, else from all.
    piles = []
    for end, neighbour, side in (0, 1, "left"), (-1, -2, "right"):
        if counts[end] > _PILE_AT_END * counts[neighbour]:
            arguments = f'censor={values[end]:.15g}, censor_side="{side}"'
            piles.append((end, f"If it is the limit, pass {arguments}."))
    piles.sort(key=lambda pile: -counts[pile[0]])  # the larger first
    top, runner_up = np.argsort(-counts, kind="stable")[:2]
    if counts[top] > max(_PILE_ANYWHERE * counts[runner_up], 0.05 * y.size):
        piles.append((top, "If that is a code for missing values, recode it."))

    fewest_rows = max(5, 0.01 * y.size)
    for j, remedy in piles:
        if counts[j] >= fewest_rows:
            return (
                f" {opening} {name} piles up at {values[j]:.8g}, in "
                f"{count(int(counts[j]))} ({counts[j] / y.size:.0%}). {remedy}"
            )
    return ""
