"""Finds stored columns that are functions of a variable D, though no formula says so.

The data can show that a column *is* a known form of D, such as `logexp2`, a stored
`logexp > 6`, or a stored `logexp * nkids`. Of two columns that merely move together, it
cannot show which was made from the other. So each finding says how sure it is.
"""

from collections.abc import Mapping
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Mask, Values
from cqivformula.data.dependence import forms, products, shapes
from cqivformula.data.dependence.shapes import SIDE, distinct, thin

# With this many values of D, noise would break a relation that was only a trend.
_MANY_VALUES = 100
# A spline that leaves less than this share of a column's variance has met no noise.
_NOISELESS = 1e-8
# Rows tied in D are groups if they hold under this share of an instrument's variance.
_WITHIN_GROUPS = 0.05
# A gap in D is wide if it is this many times the usual one.
_WIDE_GAP = 20
# The test against the instruments uses at most so many pairs of rows, and rejects at
# this t-statistic.
_MOST_PAIRS = 20_000
_LARGE_T = 4
# A dummy that is on in each of so many parts of the range of D is no step in D.
_PARTS = 10


class Verdict(IntEnum):
    """How sure it is that a column was computed from D, from the surest down."""

    CERTAIN = auto()  # it is exactly a known form of D
    LIKELY = auto()  # it is a smooth or monotone function, which is a guess
    UNLIKELY = auto()  # it is monotone too, but so would a trend be that moves D


class Finding(NamedTuple):
    """A verdict on a column, with its form if that is simple, such as "I({}**2)".

    A product also has its other `factor`, which is empty if that is not known.
    """

    verdict: Verdict
    form: str = ""
    factor: str | None = None


def functions_of(
    d: Floats,
    columns: Mapping[str, Values],
    instruments: Floats | None = None,
    *,
    with_products: bool = True,
) -> dict[str, Finding]:
    """Return the columns that may be functions of d, or those times another column.

    A column that causes nearly all of d can look like one. The `instruments` of d, or
    gaps in d, give it away.
    """
    order = np.argsort(d)
    d = d[order]
    z = None
    if instruments is not None:
        z = instruments[order]
    are_groups = _ties_are_groups(d, z)
    ordered = {name: values[order] for name, values in columns.items()}
    numeric = {name: t for name, t in ordered.items() if t.dtype.kind == "f"}

    found = _of_d_alone(d, numeric, are_groups)
    for name, codes in ordered.items():
        if name not in numeric and _are_intervals(d, codes):
            found[name] = _bins(are_groups)
    rest = {name: t for name, t in ordered.items() if name not in found}
    for name in list(found):
        if _parts_clumps(d, ordered[name]) or _moves_with(d, ordered[name], z):
            del found[name]
    if with_products:
        found |= _of_d_and_another(d, rest, ordered, are_groups)

    # A hinge, or a logarithm with zeros filled in, has a known form where on.
    of_d_alone = found.keys() & (numeric.keys() - rest.keys())
    for name in of_d_alone:
        if found[name].verdict is Verdict.CERTAIN:
            continue
        where_on = _where_on(d, numeric[name], are_groups)
        if where_on is not None:
            found[name] = min(found[name], where_on)  # the surer of the two
    return found


def computed_from(found: Mapping[str, Finding]) -> set[str]:
    """Return the columns that are taken to be functions: all but the unlikely ones."""
    return {name for name, one in found.items() if one.verdict is not Verdict.UNLIKELY}


def determines(x: Floats, t: Floats) -> bool:
    """Say whether a column t that varies is a function of x."""
    if np.ptp(t) == 0:
        return False
    groups = pd.Series(t).groupby(x)
    if groups.ngroups < 2 * SIDE:
        return bool((groups.min() == groups.max()).all())
    return bool(computed_from(functions_of(x, {"t": t}, with_products=False)))


def _of_d_alone(
    d: Floats, columns: Mapping[str, Floats], are_groups: bool
) -> dict[str, Finding]:
    """Judge some numeric columns, which like d are in the order of d."""
    names = [name for name, t in columns.items() if t.size >= SIDE and np.ptp(t) > 0]
    if not names:
        return {}
    few = thin(d.size)
    table = np.column_stack([columns[name][few] for name in names])
    basis = shapes.spline(d[few])
    is_smooth = shapes.reproduces(basis, table)
    known = forms.known_forms(d[few], table)
    found = {}
    for j, name in enumerate(names):
        t = columns[name]
        is_recoding = shapes.is_recoding(d, t)
        is_monotone = shapes.is_monotone(d, t)
        if known[j] is not None:
            found[name] = Finding(Verdict.CERTAIN, known[j] or "")
        elif (is_recoding or is_monotone) and shapes.has_bins(d, t):
            found[name] = _bins(are_groups)
        elif is_recoding or is_monotone or is_smooth[j]:
            left = 1.0
            if is_smooth[j]:
                left = shapes.unexplained(table[:, [j]], basis)
            found[name] = Finding(_by_shape(d, left, are_groups))
    return found


def _where_on(d: Floats, t: Floats, are_groups: bool) -> Finding | None:
    """Judge a column by its non-zero rows, as a function of d times a dummy."""
    on = t != 0
    found = _of_d_alone(d[on], {"t": t[on]}, are_groups)
    if not found:
        return None
    return Finding(found["t"].verdict)


def _bins(are_groups: bool) -> Finding:
    """Judge a column that is bins of D.

    That is certain unless D varies only among groups. If D varies by year alone, a
    dummy for the years since 2000 can look like a bin of D.
    """
    if are_groups:
        return Finding(Verdict.LIKELY)
    return Finding(Verdict.CERTAIN)


def _by_shape(d: Floats, left: float, are_groups: bool) -> Verdict:
    """Judge a function of no known form, of whose variance a spline leaves `left`."""
    has_many_values = distinct(d) >= _MANY_VALUES
    if left < _NOISELESS and distinct(d) >= 2 * SIDE:
        is_likely = True
    elif are_groups:
        is_likely = has_many_values and left < shapes.CLOSE
    else:
        # Rows that share D by chance would not share a cause of D too.
        is_likely = has_many_values or _is_heavily_tied(d)
    return Verdict.LIKELY if is_likely else Verdict.UNLIKELY


def _is_heavily_tied(d: Floats) -> bool:
    """Say whether most values of d recur. One large heap is not enough."""
    _, counts = np.unique(d, return_counts=True)
    return bool(np.median(counts) > 1)


def _ties_are_groups(d: Floats, z: Floats | None) -> bool:
    """Say whether D varies only among groups such as years, and is not just rounded.

    Every trait of such groups is a function of D, however it was made.
    """
    if not _is_heavily_tied(d):
        return False
    if z is None:
        return not shapes.is_count(d)
    # Half the mean squared difference of tied rows is the variance within groups.
    tied_differences = np.diff(z, axis=0)[np.diff(d) == 0]
    within = np.mean(tied_differences**2, axis=0) / 2
    return bool((within < _WITHIN_GROUPS * z.var(axis=0)).any())


def _are_intervals(d: Floats, codes: Values) -> bool:
    """Say whether categories are intervals of d, or sets of a count's values."""
    t = pd.factorize(codes)[0].astype(float)
    if shapes.is_recoding(d, t):
        return True
    return shapes.is_monotone(d, t) and shapes.bin_width(d, t) >= SIDE


def _of_d_and_another(
    d: Floats,
    columns: Mapping[str, Values],
    every: Mapping[str, Values],
    are_groups: bool,
) -> dict[str, Finding]:
    """Judge the columns that are no function of d alone."""
    numeric = {name: t for name, t in columns.items() if t.dtype.kind == "f"}
    groups = [t for name, t in columns.items() if name not in numeric]
    supports: dict[str, Mask] = {}
    copied: dict[str, str] = {}
    found: dict[str, Finding] = {}
    for name, t in numeric.items():
        on = t != 0
        if on.all() or not on.any():
            continue
        groups.append(on)
        if times_a_dummy := _where_on(d, t, are_groups):
            found[name] = times_a_dummy
        elif (other := products.switched(name, on, every)) is not None:
            supports[name] = on
            copied[name] = other
    for name in products.steps_in_groups(d, supports, groups):
        found[name] = _bins(are_groups)
    others = {name: t for name, t in columns.items() if name not in found}
    for name, one in found.items():
        on = columns[name] != 0
        factor = copied.get(name) or products.switch_of(on, others)
        if not factor and _is_on_throughout(d, on):
            factor = f"I({name.strip('{}')} != 0)"
        found[name] = one._replace(factor=factor)
    few = thin(d.size)
    thinned = {name: t[few] for name, t in numeric.items()}
    for name, (is_known, factor) in products.derived(d[few], thinned).items():
        if is_known:
            found[name] = Finding(Verdict.CERTAIN, factor=factor)
        elif name not in found:
            # It counts as a close fit, but not as a noiseless one.
            left = 0.1 * shapes.CLOSE
            found[name] = Finding(_by_shape(d, left, are_groups), factor=factor)
    return found


def _is_on_throughout(d: Floats, on: Mask) -> bool:
    """Say whether a product's zeros are its dummy's, and not those of d or a hinge."""
    return bool(d.all()) and all(part.any() for part in np.array_split(on, _PARTS))


def _parts_clumps(d: Floats, t: Values) -> bool:
    """Say whether t changes just where d has wide gaps, as a cause of d would."""
    gaps = np.diff(d)
    changes = t[1:] != t[:-1]
    usual_gaps = gaps[~changes & (gaps > 0)]
    if not (changes.any() and usual_gaps.size):
        return False
    starts = np.flatnonzero(changes)[: shapes.ROWS] + 1
    spread = np.median([clump.std() for clump in np.split(d, starts)])
    wide = max(spread, _WIDE_GAP * np.median(usual_gaps))
    return bool(gaps[changes].min() > wide)


def _moves_with(d: Floats, t: Values, z: Floats | None) -> bool:
    """Say whether instruments explain how t differs between rows of nearly equal d.

    If t causes d, then of two rows with the same d, the one with more Z has less t.
    Take a spline in d out of t and Z, and let p be the product of their differences
    within a pair of neighbouring rows. The t-statistic is sum(p) / sqrt(sum(p^2)).
    """
    if z is None or t.dtype.kind != "f" or distinct(d[thin(d.size)]) < 2 * SIDE:
        return False
    stride = 1 + d.size // (2 * _MOST_PAIRS)
    first = np.arange(0, d.size - 1, 2)[::stride]
    pairs = np.column_stack([first, first + 1]).ravel()
    basis = shapes.spline(d[pairs])
    if not shapes.reproduces(basis, t[pairs, None])[0]:
        return False
    t_left = shapes.residuals(basis, t[pairs, None])
    z_left = shapes.residuals(basis, z[pairs])
    t_differences = t_left[1::2] - t_left[::2]
    z_differences = z_left[1::2] - z_left[::2]
    p = t_differences * z_differences
    is_significant = p.sum(axis=0) ** 2 > _LARGE_T**2 * (p**2).sum(axis=0)
    return bool(is_significant.any())
