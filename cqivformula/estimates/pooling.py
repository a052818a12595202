"""Rubin's rules, for estimates from each of several imputed data sets."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError
from cqivformula.estimates.derived import with_gaps_noted
from cqivformula.estimates.distribution import DrawDistribution
from cqivformula.estimates.intervals import Pointwise
from cqivformula.estimates.record import Origin, Record, check_drawn_values
from cqivformula.notes import Note, Notes
from cqivformula.report.facts import Facts

_DESIGN = ("bootstrap", "cluster", "strata", "weights")
_OF_FIRST_STAGES = ("f_statistic", "effective_f", "instrument_share", "mean")


def pooled(sets: Sequence[Record]) -> Record:
    """Return the mean of m sets, whose variance is T = W + (1 + 1/m) B."""
    _refuse_unlike(sets)
    first = sets[0]
    m = len(sets)
    estimates = np.array([one.values for one in sets])
    within = np.mean([Pointwise(one, "normal").se ** 2 for one in sets], axis=0)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = within + between
    own = np.mean([one.own_freedom for one in sets], axis=0)
    values = estimates.mean(axis=0)
    is_bound = np.any([one.on_limit for one in sets], axis=0)
    record = first.derived(
        kind="estimates" if first.kind == "estimates" else "pooled",
        terms=first.terms,
        values=values,
        draws=_draws(sets, values, total),
        freedom=_freedom(between / total, own, m),
        ci_method="auto",
        replicate_scale=None,
        facts=_facts([one.facts for one in sets]),
        notes=_notes(sets),
        origin=_origin(sets),
        bounds=first.bounds if all(one.bounds == first.bounds for one in sets) else (),
        limits=tuple(np.unique(values[is_bound]).tolist()),
    )
    return with_gaps_noted(record, None, "has no estimate in some of the imputations")


def _freedom(share: Floats, complete: Floats, m: int) -> Floats:
    """Return Barnard and Rubin's, where the imputing has this `share` of T."""
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = complete * (1 - share) * (1 - 2 / (complete + 3))
        return 1 / (share**2 / (m - 1) + 1 / observed)


def _draws(sets: Sequence[Record], values: Floats, total: Floats) -> Floats:
    """Join each set's own deviations, moved by its distance from the mean.

    Their variance is T but for their noise, which a last factor takes out.
    """
    m = len(sets)
    size = sum(one.distribution.raw.size for one in sets)
    check_drawn_values(size, "Fit each set with fewer reps.")
    parts = []
    for one in sets:
        deviations = one.distribution.draws - one.values
        deviations -= np.nansum(deviations, axis=0) / one.distribution.count
        parts.append(deviations + np.sqrt((m + 1) / (m - 1)) * (one.values - values))
    joined = np.concatenate(parts)
    spread = DrawDistribution(values, joined).se
    factor = np.sqrt(total) / np.where(spread > 0, spread, 1)
    return values + joined * np.nan_to_num(factor, nan=1.0)


def _refuse_unlike(sets: Sequence[Record]) -> None:
    def traits(one: Record) -> dict[str, Any]:
        design = [one.glance.get(name) for name in _DESIGN]
        return {
            "estimator": one.glance.get("estimator"),
            "kind of estimate": one.facts.measure,
            "outcome": one.outcome.name,
            "terms": [(term.name, term.parts) for term in one.terms],
            "quantiles": one.quantiles,
            "level": one.level,
            "kind of design": (*design, one.replicate_scale is None),
        }

    expected = traits(sets[0])
    for place, one in enumerate(sets, 1):
        if one.draws is None:
            raise CQIVError(
                f"Pooling needs standard errors, and set {place} has no draws. Fit "
                "each without bootstrap=None."
            )
        for name, value in traits(one).items():
            if value != expected[name]:
                raise CQIVError(
                    f"Set {place} differs from the first in its {name}. Make the same "
                    "call on each imputed data set."
                )


def _mean(values: Sequence[Any]) -> Any:
    """Return a figure's mean over the sets, or None if it is no number in some."""
    first = values[0]
    if all(value == first for value in values):
        return first
    if not all(isinstance(value, int | float) for value in values):
        return None
    mean = float(np.mean(values))
    return round(mean) if isinstance(first, int) else mean


def _facts(sets: Sequence[Facts]) -> Facts:
    first = sets[0]
    glance = {
        name: _mean([one.glance.get(name) for one in sets]) for name in first.glance
    }
    stages = []
    for same in zip(*(one.first_stages for one in sets), strict=False):
        means = {
            name: _mean([getattr(s, name) for s in same]) for name in _OF_FIRST_STAGES
        }
        stages.append(replace(same[0], **means))
    by_quantile = {}
    for name in first.by_quantile:
        if all(name in one.by_quantile for one in sets):
            columns = zip(*(one.by_quantile[name] for one in sets), strict=True)
            by_quantile[name] = tuple(map(_mean, columns))
    return replace(
        first,
        glance=glance | {"ci_method": "auto", "imputations": len(sets)},
        first_stages=tuple(stages),
        by_quantile=by_quantile,
    )


def _notes(sets: Sequence[Record]) -> tuple[Note, ...]:
    """Keep once what several sets say with other figures, and count who warned."""
    alike: dict[Any, dict[int, Note]] = defaultdict(dict)
    for place, one in enumerate(sets):
        for note in one.notes:
            gist = re.sub(r"-?\d[\d.,e+-]*", "", note.caveat or note.text)
            alike[gist, note.quantiles, note.terms][place] = note
    notes = Notes(quiet=True)
    for by_set in alike.values():
        note = next(iter(by_set.values()))
        if note.gravity or len(by_set) < len(sets):
            note = note.of(f"{len(by_set)} of {len(sets)} imputations")
        notes.append(note)
    text = (
        "Pooled by Rubin's rules. A figure that differs among the sets is their mean."
    )
    notes.add(text, caveat=text)
    if any(one.weak_iv for one in sets):
        notes.add("Robust sets are not pooled, so intervals need strong instruments.")
    return tuple(notes)


def _origin(sets: Sequence[Record]) -> Origin | None:
    """Keep what the sets share, so that two parts of the same sets are paired."""
    origins = [one.origin for one in sets if one.origin]
    if len(origins) < len(sets):
        return None
    first = origins[0]
    if any(o.index != first.index or first.other_multipliers(o) for o in origins):
        return None
    columns = {
        name: "".join(origin.columns.get(name, "") for origin in origins)
        for name in first.columns
    }
    reps = [len(one.distribution.raw) for one in sets]
    return replace(first, bootstrap=f"{first.bootstrap}, {reps}", columns=columns)
