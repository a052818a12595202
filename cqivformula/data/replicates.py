"""A survey's replicate weights: how users name them, and how they are read."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from cqivformula.arrays import Floats, Ints, Values
from cqivformula.data.cleaning import missing
from cqivformula.data.digests import digest
from cqivformula.data.reading import UserData
from cqivformula.data.sample import Given, argument
from cqivformula.errors import AN_ARRAY, CQIVError, count
from cqivformula.estimator.sampling import Replicates
from cqivformula.notes import Gravity, Notes
from cqivformula.options import (
    MAX_REPEATS,
    as_number,
    check_choice,
    check_share,
    refuse_argument,
)

_METHODS = ("brr", "sdr", "bootstrap", "jackknife")
_MANY_NEGATIVE = 0.01
# The replicates' average total is within this factor of the full weights' total.
_AVERAGE_RATIO = 1.5
# One replicate's can be much further out in a small subset, but not this far.
_SINGLE_RATIO = 50
# The standard errors that a method gives may be off by so much, from those that its
# columns imply. Real files are recalibrated, which adds noise to each weight.
_TOLERATED = {"brr": 1.25, "jackknife": 1.07}
_ROWS_READ = 2000
_NORMAL_MAD = 0.6745


@dataclass(frozen=True)
class ReplicateWeights:
    """A survey's replicate weights, to pass as ``bootstrap=``.

    Draw r is the estimator under column r, and the variance is ``scale`` times the sum
    of the draws' squared distances from the estimate. Give the full-sample weight as
    ``weights=``.

    Parameters
    ----------
    columns : str or sequence of str
        The columns' names, or a pattern with ``*``, which never takes in the
        full-sample weight. They hold whole weights, not factors.
    method : {"brr", "sdr", "bootstrap", "jackknife"}
        Balanced repeated replication, successive differences, a bootstrap or a
        jackknife. For R columns their scales are 1 / R, 4 / R, 1 / (R - 1) and
        (R - 1) / R. A jackknife fails for quantiles, so only `tobit` takes one.
    fay : float, optional
        Fay's coefficient, for ``"brr"``. It divides the scale by ``(1 - fay)**2``.
    scale : float, optional
        A scale to use in the place of the method's own.
    """

    columns: str | Sequence[str]
    method: str
    _: KW_ONLY
    fay: float | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.columns, str):
            object.__setattr__(self, "columns", _names(self.columns))
        method = self.method.lower() if isinstance(self.method, str) else self.method
        object.__setattr__(self, "method", check_choice("method", method, _METHODS))
        if self.fay is not None:
            object.__setattr__(self, "fay", check_share("fay", self.fay, zero=True))
            if self.method != "brr":
                refuse_argument("fay", self.fay, 'It is only for method="brr".')
        if self.scale is not None:
            if not 0 < as_number(self.scale) < np.inf:
                refuse_argument("scale", self.scale, "Give a positive number.")
            if self.fay is not None:
                raise CQIVError("fay has no effect with scale. Give one of them.")
            object.__setattr__(self, "scale", as_number(self.scale))


def _names(columns: object) -> tuple[str, ...]:
    is_frame = hasattr(columns, "columns")
    names = list(columns) if np.iterable(columns) and not is_frame else [columns]
    if not all(isinstance(name, str) for name in names):
        raise CQIVError(
            "The replicate weights must be columns of the data. Give a list of their "
            'names, or a pattern such as "repwt*".'
        )
    if twice := [name for name, times in Counter(names).items() if times > 1]:
        raise CQIVError(f"The replicate weights name {twice[0]!r} twice. Give it once.")
    return tuple(map(str, names))


def _scale(given: ReplicateWeights, columns: int) -> float:
    if given.scale is not None:
        return given.scale
    return {
        "brr": 1 / (columns * (1 - (given.fay or 0)) ** 2),
        "sdr": 4 / columns,
        "bootstrap": 1 / (columns - 1),
        "jackknife": (columns - 1) / columns,
    }[given.method]


def replicate_columns(
    given: ReplicateWeights, weights: Given | None, table: UserData
) -> list[str]:
    """Return the names of the replicates' columns."""
    if weights is None:
        raise CQIVError(
            "Replicate weights need the survey's full-sample weight, which gives the "
            "estimate itself. Pass it as weights=."
        )
    if isinstance(given.columns, str):
        names = _matching(given.columns, weights, table)
    else:
        names = list(given.columns)
    for name in names:
        if name not in table:
            raise table.unknown(name, ", given as a replicate weight")
        if name == weights.name:
            raise CQIVError(
                f"{name} is the full-sample weight, and not a replicate. Leave it out "
                "of ReplicateWeights."
            )
    if not 2 <= len(names) <= MAX_REPEATS:
        raise CQIVError(
            f"The replicate weights have {count(len(names), 'column')}, and need from "
            f'2 to {MAX_REPEATS:,}. Name them all, or use a pattern such as "repwt*".'
        )
    return names


def _matching(pattern: str, weights: Given, table: UserData) -> list[str]:
    """Find a pattern's columns, in another case if none has its own."""
    regular = ".*".join(map(re.escape, re.split(r"\*+", pattern)))
    for flags in re.NOFLAG, re.IGNORECASE:
        names = [name for name in table.names if re.fullmatch(regular, name, flags)]
        names = [name for name in names if not _is_full_weight(name, weights, table)]
        if names:
            stem = pattern.replace("*", "").casefold()
            # IPUMS has a flag REPWTP before REPWTP1, REPWTP2 and so on.
            return [n for n in names if n.casefold() != stem or table[n].nunique() > 2]
    raise CQIVError(
        f"The pattern {pattern!r} for the replicate weights matches no column. Only * "
        "is special: it stands for any characters."
    )


def _is_full_weight(name: str, weights: Given, table: UserData) -> bool:
    if weights.name == AN_ARRAY:
        return np.array_equal(table[name].to_numpy(), weights.values.to_numpy())
    return name == weights.name


def read_replicates(
    given: ReplicateWeights,
    names: Sequence[str],
    weights: Given,
    table: UserData,
    rows: Ints,
    w: Floats,
    notes: Notes,
) -> Replicates:
    """Copy the sample's rows of each replicate, and check that they are weights."""
    columns = [_copied(name, table, rows) for name in names]
    _refuse_factors(names, columns, w, argument("weights", weights.name))
    if given.method in _TOLERATED and given.scale is None:
        _refuse_other_scale(given, columns, w)
    _zero_negatives(columns, notes)
    witnesses = digest(np.array(names, object), table[names[0]], table[names[-1]])
    return Replicates(
        rows=np.arange(rows.size),
        scale=_scale(given, len(names)),
        w=w,
        columns=tuple(columns),
        name=f"{names[0]} to {names[-1]}",
        replicates={
            "method": given.method,
            "fay": given.fay,
            "scale": given.scale,
            "count": len(names),
        },
        digest=witnesses,
    )


def _copied(name: str, table: UserData, rows: Ints) -> Values:
    """Return some rows of a column, in its own type if that is smaller than float64."""
    column = table[name]
    if absent := int(missing(column)[rows].sum()):
        raise CQIVError(
            f"The replicate weight {name} is missing in {count(absent)} of the sample. "
            "If a blank stands for a weight of 0, fill the replicates with .fillna(0). "
            "Otherwise leave those rows out with subset=."
        )
    values = Given(column, name, name).numbers(rows, "A replicate weight")
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
    return np.require(values, column.dtype if is_plain else float, "W")


def _refuse_factors(
    names: Sequence[str], columns: Sequence[Values], w: Floats, full: str
) -> None:
    """Refuse columns that are not of the size of the full weights."""
    mean = np.zeros(w.size)
    for column in columns:
        mean += column
    mean /= len(columns)
    # Weights that average 1 have the totals of factors, but not their pattern.
    are_factors = np.abs(mean - 1).sum() < np.abs(mean - w).sum() / 2
    ratio = mean.sum() / w.sum()
    if are_factors or not 1 / _AVERAGE_RATIO < ratio < _AVERAGE_RATIO:
        remedy = "If the file has multiplicities, as the SCF does, multiply by those."
        if are_factors:
            remedy = "If they are factors, multiply each by the full-sample weight."
        raise CQIVError(
            f"The replicate weights average {mean.mean():.4g}, and do not follow "
            f"{full}, which averages {w.mean():.4g}. They must be whole weights, in "
            f"the same units. {remedy}"
        )
    for name, column in zip(names, columns, strict=True):
        ratio = column.sum(dtype=float) / w.sum()
        is_flag = np.ptp(column) == 0 and np.ptp(w) > 0
        if ratio and (is_flag or not 1 / _SINGLE_RATIO < ratio < _SINGLE_RATIO):
            raise CQIVError(
                f"{name} averages {column.mean():.4g}, and {full} {w.mean():.4g}, so "
                "it is not a replicate weight. Name the replicates in a list, without "
                "it."
            )


def _refuse_other_scale(
    given: ReplicateWeights, columns: Sequence[Values], w: Floats
) -> None:
    """Refuse a method whose scale is not the one that the columns imply.

    Under the right scale, a row's squared factors less 1 add up to 1 over the scale.
    """
    rows = slice(None, None, 1 + w.size // _ROWS_READ)
    changes = np.array([column[rows] / w[rows] - 1 for column in columns])
    squares = np.sum(changes**2, axis=0)
    if given.method == "jackknife":  # most of a row's factors differ by noise alone
        noise = np.median(np.abs(changes - np.median(changes, axis=0)), axis=0)
        squares -= len(columns) * (noise / _NORMAL_MAD) ** 2
    # Rows that were taken with certainty keep their weights.
    squares = squares[squares > 0.1 * np.quantile(squares, 0.9)]
    if not squares.size:
        return
    implied = 1 / float(np.median(squares))
    error = np.sqrt(_scale(given, len(columns)) / implied)
    if max(error, 1 / error) <= _TOLERATED[given.method]:
        return
    found = f"those of a jackknife within strata, with scale={implied:.2g}"
    if given.method == "brr":
        fay = max(round(1 - (implied * len(columns)) ** -0.5, 1), 0)
        found = f"Fay's, with fay={fay:g}" if fay else "plain BRR, with no fay="
    raise CQIVError(
        f"The replicate weights look like {found}. As they were given, standard errors "
        f"would be {error:.2g} times the right ones. Check the survey's documentation. "
        "If you give its scale=, that is taken as it is."
    )


def _zero_negatives(columns: Sequence[Values], notes: Notes) -> None:
    negative = 0
    for column in columns:
        negative += int(np.count_nonzero(column < 0))
        np.maximum(column, 0, out=column)
    if not negative:
        return
    share = negative / (len(columns) * columns[0].size)
    text = (
        f"Set {count(negative, 'negative replicate weight')} to 0 ({share:.2%} of "
        "them), since a fit cannot take a negative weight."
    )
    if share <= _MANY_NEGATIVE:
        notes.add(text)
        return
    notes.warn(
        f"{text} With so many, the standard errors may be too small. Check that the "
        "columns are whole weights, and that no negative value is a code for missing.",
        Gravity.INFERENCE,
        f"{share:.1%} of the replicate weights were negative, and count as 0.",
    )
