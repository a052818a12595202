"""The difference between the estimates at two quantiles."""

from dataclasses import replace
from typing import Any

import numpy as np

from cqivformula.errors import CQIVError
from cqivformula.estimates.derived import BOTH_ON_A_LIMIT, with_gaps_noted
from cqivformula.estimates.record import Record
from cqivformula.estimates.rounding import resolution_of
from cqivformula.notes import Gravity, Notes
from cqivformula.report.sheet import known_quantile


def interquantile(record: Record, low: Any, high: Any) -> Record:
    """Return the values at `high` less those at `low`, also in each draw."""
    if isinstance(record.quantiles[0], str):
        raise CQIVError(
            "interquantile() needs estimates at two quantiles, and these have the one "
            f"column {record.quantiles[0]!r}. Fit quantiles with cqiv()."
        )
    ends = [known_quantile(u, record.quantiles) for u in (low, high)]
    if not float(ends[0]) < float(ends[1]):
        raise CQIVError("low must be below high, as in interquantile(0.1, 0.9).")
    k = [record.quantiles.index(u) for u in ends]
    values = np.diff(record.values[k], axis=0)
    is_unknown = record.on_limit[k].all(axis=0)
    values[:, is_unknown] = np.nan
    draws = None
    if record.draws is not None:
        draws = np.diff(record.draws[:, k], axis=1)
        draws[:, np.isnan(values)] = np.nan

    notes = Notes(quiet=True)
    notes.extend(note for own in record.notes if (note := own.only_at(ends)))
    if record.on_limit[k].any():
        text = "A quantile lies on a limit, so its gap from the other is only a bound."
        notes.add(f"{text} {BOTH_ON_A_LIMIT}", Gravity.NOTE, text)
    source = record.facts.measure
    made_from = (source.kind, *source.made_from)
    measure = replace(source, kind="interquantile", made_from=made_from)
    gap = record.derived(
        kind="estimates",
        quantiles=(f"{ends[1]:g}-{ends[0]:g}",),
        terms=tuple(replace(t, is_quantile_function=False) for t in record.terms),
        values=values,
        draws=draws,
        freedom=record.own_freedom[k].min(axis=0, keepdims=True),
        facts=replace(record.facts, measure=measure, by_quantile={}),
        notes=tuple(notes),
        resolution=resolution_of(record.values, record.draws)[k].max(axis=0),
    )
    return with_gaps_noted(gap, None, "has no estimate at one of the two")
