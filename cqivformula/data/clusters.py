"""The groups of rows that the bootstrap draws together, in one dimension or two."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Ints
from cqivformula.data.cleaning import clean, missing, refuse_missing_marks
from cqivformula.data.lookalikes import refuse_lookalikes
from cqivformula.data.reading import UserData
from cqivformula.data.sample import Given, argument, given
from cqivformula.errors import CQIVError, shown
from cqivformula.estimator.sampling import Clustering, lies_within
from cqivformula.notes import Notes

# Two-way clusters look like a survey's design if one dimension has at most so many
# labels, and they recur in this share of the other's levels.
_UNITS_IN_A_STRATUM = 3
_NEARLY_ALL = 0.9


def given_clusters(cluster: Any, table: UserData) -> list[Given]:
    """Read the argument: nothing, a column's name, an array, or two names."""
    dimensions = [cluster]
    if _is_list_of_names(cluster, table):
        if len(cluster) <= 2:
            dimensions = cluster
        elif all(name in table for name in cluster):
            raise CQIVError(
                f"cluster={shown(cluster)} is not valid. Name one column, or two."
            )
    found = [given_groups(one, "cluster", table) for one in dimensions]
    return [groups for groups in found if groups is not None]


def _is_list_of_names(value: Any, table: UserData) -> bool:
    """Say whether a value is a list of strings that is too short to label each row."""
    if not isinstance(value, list | tuple):
        return False
    return 0 < len(value) < len(table) and all(isinstance(name, str) for name in value)


def given_groups(value: Any, role: str, table: UserData) -> Given | None:
    """Read a column, an array, or a combination of columns such as "firm^year"."""
    is_combination = isinstance(value, str) and value not in table and "^" in value
    if not is_combination:
        groups = given(value, role, table)
        if groups:
            refuse_lookalikes(groups.values, groups.label)
        return groups
    parts = [given_groups(name.strip(" `"), role, table) for name in value.split("^")]
    columns = [part.values for part in parts if part]
    is_missing = np.any([missing(column) for column in columns], axis=0)
    values = [column.tolist() for column in columns]
    labels = pd.Series(list(zip(*values, strict=True)))  # a tuple for each row
    return Given(labels.mask(is_missing), name=value, label=value)


def coded(groups: Given, population: Ints) -> Clustering:
    """Code some rows' groups in the order of their labels, and not of the rows."""
    is_known = ~missing(groups.values)[population]
    column = clean(groups.values, population[is_known], groups.label)
    known_codes, labels = pd.factorize(column)
    if labels.dtype == object:
        refuse_missing_marks(labels, groups.label)
    plain = list(labels)
    try:
        order = sorted(range(len(plain)), key=plain.__getitem__)
    except TypeError:  # numbers beside text
        order = sorted(range(len(plain)), key=lambda k: str(plain[k]))
    codes = np.full(population.size, -1)
    codes[is_known] = np.argsort(order)[known_codes]
    return Clustering(groups.name, codes, labels[order])


def without_nested(found: Sequence[Clustering], notes: Notes) -> tuple[Clustering, ...]:
    """Of two dimensions that are nested, keep only the coarser."""
    if len(found) < 2:
        return tuple(found)
    first, second = found
    for finer, coarser in (second, first), (first, second):
        if lies_within(finer.codes, coarser.codes):
            notes.add(
                f"Each cluster of {finer.name} lies within one of {coarser.name}, so "
                f"the bootstrap clusters by {coarser.name} alone."
            )
            return (coarser,)
    return tuple(found)


def refuse_one_cluster(clustering: Clustering, rows: Ints) -> None:
    """Refuse a sample whose rows all lie in one cluster."""
    codes = clustering.codes[rows]
    if np.ptp(codes) == 0:
        raise CQIVError(
            f"{argument('cluster', clustering.name)} has only one cluster, "
            f"{shown(clustering.labels[codes[0]])}, so there is nothing to resample. "
            "Use a finer grouping, or leave cluster out."
        )


def refuse_like_strata(pair: Sequence[Clustering]) -> None:
    """Refuse two-way clusters that look like units numbered within strata."""
    units, strata = sorted(pair, key=lambda one: len(one.labels))
    if len(units.labels) > _UNITS_IN_A_STRATUM:
        return
    known = (units.codes >= 0) & (strata.codes >= 0)
    units_in_each = pd.Series(units.codes[known]).groupby(strata.codes[known]).nunique()
    share_with_several = (units_in_each > 1).mean()
    if share_with_several >= _NEARLY_ALL:
        raise CQIVError(
            f"{units.name} has only {len(units.labels)} labels, which recur in each "
            f"level of {strata.name}, so two-way clusters would give wrong standard "
            f"errors. For a survey's units and strata, pass strata={strata.name!r}, "
            f"cluster={units.name!r}. Otherwise pass cluster={strata.name!r}."
        )
