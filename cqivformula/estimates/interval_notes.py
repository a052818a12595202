"""What is said of a record's intervals. It follows from the record, so is not saved."""

import numpy as np

from cqivformula.arrays import Mask
from cqivformula.errors import listing
from cqivformula.estimates.intervals import Pointwise
from cqivformula.estimates.record import Record
from cqivformula.notes import QUANTILES, TERMS, Gravity, Note, Notes

_FEW_DEGREES = 5


def interval_notes(record: Record) -> list[Note]:
    """Say which values have no interval, or an unusual one, or a fragile one."""
    pointwise = Pointwise(record, record.ci_method)
    drawn = record.distribution
    notes = Notes(quiet=True)

    def say(cells: Mask, text: str, caveat: str, gravity: Gravity) -> None:
        notes.add_at(
            record.quantiles,
            cells.any(axis=1),
            lambda k: text.replace(TERMS, listing(record.named(cells[k]))),
            gravity,
            caveat,
            record.named(cells),
        )

    text = f"At {QUANTILES}, the value of {TERMS} is on a limit, and so only a bound."
    say(record.on_limit, text, text, Gravity.NOTE)
    if record.draws is None or record.freedom is None:
        return notes

    has_clusters = record.origin is not None and record.origin.has_clusters
    cause = f"is not identified without some one {'cluster' if has_clusters else 'row'}"
    if record.facts.measure.made_from:
        cause = "depends on one that has none"
    say(
        np.isnan(record.freedom) & (drawn.se > 0),
        f"At {QUANTILES}, there is no standard error for {TERMS}. Such a value "
        f"{cause}, so the draws cannot measure its noise.",
        f"There is no standard error for {TERMS}: such a value {cause}.",
        Gravity.NOTE,
    )
    # A coefficient that no draw moves has a warning of its own, and no freedom.
    text = f"At {QUANTILES}, no draw moves {TERMS}, so there is no standard error."
    is_fixed = (drawn.se == 0) & ~record.on_limit
    say(~np.isnan(record.freedom) & is_fixed, text, text, Gravity.NOTE)
    text = f"At {QUANTILES}, the interval and p-value of {TERMS} are the robust set's."
    say(pointwise.is_robust, text, text, Gravity.NOTE)
    if record.ci_method == "auto":
        say(
            pointwise.is_percentile,
            f"At {QUANTILES}, some draws of {TERMS} are far out, so the standard error "
            "depends on the seed. The interval and p-value are then percentile ones.",
            "Where draws have heavy tails, intervals are percentile.",
            Gravity.NOTE,
        )

    treatments = [stage.endogenous.key for stage in record.first_stages]
    is_treatment = np.array([term.key in treatments for term in record.terms])
    rests_on_se = ~np.isnan(pointwise.statistics) & (record.ci_method != "symmetric")
    say(
        drawn.has_heavy_tails & rests_on_se & is_treatment,
        f"At {QUANTILES}, the draws of {TERMS} have heavy tails, so its standard error "
        "and its interval rest on a few of them.",
        f"The standard error of {TERMS} at {QUANTILES} rests on a few extreme draws.",
        Gravity.INFERENCE,
    )

    is_few = (record.freedom < _FEW_DEGREES) & ~np.isnan(pointwise.se)
    if has_clusters and is_few.any():
        text = (
            f"Few clusters carry {listing(record.named(is_few))}, with as few as "
            f"{record.freedom[is_few].min():.1f} degrees of freedom. Even t intervals "
            "are then only rough."
        )
        caveat = f"Few clusters carry {TERMS}."
        gravity = int(Gravity.INFERENCE)
        notes.append(Note(text, gravity, caveat, terms=tuple(record.named(is_few))))
    return notes
