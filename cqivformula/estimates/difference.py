"""The difference between two sets of estimates, and whether their draws are paired."""

from dataclasses import replace

import numpy as np

from cqivformula.arrays import Ints
from cqivformula.errors import CQIVError, listing
from cqivformula.estimates.derived import BOTH_ON_A_LIMIT
from cqivformula.estimates.record import Origin, Record
from cqivformula.estimates.rounding import resolution_of
from cqivformula.notes import Gravity, Notes
from cqivformula.options import MEAN
from cqivformula.report.facts import Difference, Facts, GlanceValue, Measure
from cqivformula.report.terms import ReportedTerm
from cqivformula.report.wording import kind_of

_USE_SUBSET = (
    "fit both on one data frame, with the same bootstrap, cluster and seed, and choose "
    "each one's rows with subset=, or with subset=True for all of them"
)


def difference(
    a: Record, b: Record, names: tuple[str, str], independent: bool
) -> Record:
    """Return a - b over the terms and quantiles that they share."""
    pair = f"{names[0]} and {names[1]}"
    notes = Notes()
    for name, record in zip(names, (a, b), strict=True):
        notes.extend(note.of(name) for note in record.notes)

    terms = _shared_terms(a, b, pair, notes)
    quantiles = _shared_quantiles(a, b, pair)
    at_a = _cells(a, quantiles, terms)
    at_b = _cells(b, quantiles, terms)
    first, second = a.facts.measure, b.facts.measure
    _check_alike(first, second, pair, notes)

    draws = scale = pairing = None
    reps = min(a.reps, b.reps)
    if reps:
        of_a = a.distribution.part(*at_a)
        of_b = b.distribution.part(*at_b)
        if _are_paired(a, b, pair, independent, notes):
            pairing = "paired"
            draws = of_a.raw[:reps] - of_b.raw[:reps]
            scale = of_a.scale
        else:
            # One seed gives both the same multipliers, so draw k meets draw k + 1.
            # Two surveys' replicates may have different scales, so each is stretched.
            pairing = "independent"
            draws = of_a.draws[:reps] - np.roll(of_b.draws[:reps], -1, axis=0)
            scale = 1 / reps if of_a.scale or of_b.scale else None
        if a.reps != b.reps:
            notes.add(f"The difference uses the first {reps:,} draws of each.")
    elif a.reps or b.reps:
        notes.add(f"One of {pair} has no draws, so the difference has none.")
    if reps and (a.level, a.ci_method) != (b.level, b.ci_method):
        notes.add(f"Intervals have the level and the method of {names[0]}.")

    values = a.values[at_a] - b.values[at_b]
    is_unknown = a.on_limit[at_a] & b.on_limit[at_b]
    values[is_unknown] = np.nan
    if draws is not None:
        draws[:, is_unknown] = np.nan
    if (a.on_limit[at_a] | b.on_limit[at_b]).any():
        text = "Where a quantile lies on a limit, its difference is only a bound."
        notes.add(f"{text} {BOTH_ON_A_LIMIT}", caveat=text)

    are_separate = pairing == "independent" or (independent and not reps)
    same_rows = bool(a.origin and b.origin and a.origin.has_same_sample(b.origin))
    are_two_samples = are_separate or (pairing == "paired" and not same_rows)
    facts = Facts(
        measure=_measure(first, second),
        glance=_glance(a, b, are_two_samples),
        difference=Difference(
            names=names,
            sides=(a.facts, b.facts),
            pairing=pairing,
            reps=reps,
            has_replicates=bool(scale),
            are_two_samples=are_two_samples,
        ),
    )
    return Record(
        kind="estimates",
        terms=tuple(terms),
        quantiles=tuple(quantiles),
        values=values,
        resolution=resolution_of(a.values, a.draws)[at_a],
        draws=draws,
        level=a.level,
        ci_method=a.ci_method,
        outcome=_outcome(a, b),
        facts=facts,
        notes=tuple(notes),
        origin=None if are_separate else _common_origin(a.origin, b.origin),
        replicate_scale=scale,
        freedom=np.minimum(a.own_freedom[at_a], b.own_freedom[at_b]),
        degrees_of_freedom=_degrees_of_freedom(a, b),
    )


def _check_alike(first: Measure, second: Measure, pair: str, notes: Notes) -> None:
    """Refuse values of different kinds, whose difference would mean nothing."""
    roots = {first.root, second.root}
    is_unlike = len(roots - {"unknown", "difference"}) > 1
    if not (is_unlike or first.is_chance != second.is_chance):
        return
    text = f"{pair} measure different things: {kind_of(first)} and {kind_of(second)}."
    # The compliers' effect is often set against a regression's, in the same units.
    others = roots - {"quantile effect", "average effect"}
    has_same_units = others < roots and others <= {"coefficient", "marginal effect"}
    if first.is_chance != second.is_chance or not has_same_units:
        raise CQIVError(f"{text} Take the same kind of estimate from each model.")
    notes.warn(
        f"{text} They can differ though both models are right.",
        Gravity.BIAS,
        f"{pair} measure different things.",
    )


def _measure(first: Measure, second: Measure) -> Measure:
    """Return the measure of a difference, with what its two sides have in common."""
    made_from = (first.root,) if first.root == second.root else ()
    on = first.on if first.on == second.on else None
    return Measure("difference", made_from, on)


def _shared_terms(a: Record, b: Record, pair: str, notes: Notes) -> list[ReportedTerm]:
    """Return the terms that both have, and measure against the same base levels."""
    others = {term.name: term for term in b.terms}
    terms = [term for term in a.terms if term.name in others]

    def bases(term: ReportedTerm) -> set[tuple[str, str | None]]:
        return {(part.suffix, part.base) for part in term.parts if part.base}

    unlike = [term for term in terms if bases(term) != bases(others[term.name])]
    if unlike:
        notes.warn(
            f"{pair} measure {listing(t.name for t in unlike)} against different base "
            "levels, so the difference leaves that out. Give both the same base, as "
            'with C(g, Treatment("level")).'
        )
    comparable = [term for term in terms if term not in unlike]
    if not comparable:
        raise CQIVError(f"{pair} share no term, so they have no difference.")
    return comparable


def _shared_quantiles(a: Record, b: Record, pair: str) -> list[float | str]:
    """Return the quantiles that both have. A mean stands against every quantile."""
    if a.quantiles == (MEAN,):
        return list(b.quantiles)
    if b.quantiles == (MEAN,):
        return list(a.quantiles)
    shared = [u for u in a.quantiles if u in b.quantiles]
    if not shared:
        raise CQIVError(f"{pair} share no quantile. Fit them at the same ones.")
    return shared


def _cells(
    record: Record, quantiles: list[float | str], terms: list[ReportedTerm]
) -> tuple[Ints, ...]:
    """Index a record's values at some quantiles and terms. A mean's row is repeated."""
    if record.quantiles == (MEAN,):
        rows = [0] * len(quantiles)
    else:
        rows = [record.quantiles.index(u) for u in quantiles]
    columns = [record.names.index(term.name) for term in terms]
    return np.ix_(rows, columns)


def _are_paired(
    first: Record, second: Record, pair: str, independent: bool, notes: Notes
) -> bool:
    """Say whether two sets of draws are paired; if not, they must be independent."""
    a = first.origin
    b = second.origin
    if independent and a and b and a.has_same_sample(b):
        raise CQIVError(
            f"{pair} use the same rows, so they are not independent. Leave out "
            "independent=True, and give both the same bootstrap, cluster and seed."
        )
    if _common_origin(a, b):
        if independent:
            notes.warn(
                f"independent=True has no effect: {pair} drew the same multipliers "
                "for the same rows or clusters, so their draws are paired."
            )
        return True

    reason: str | None = "one of them comes from several samples"
    share_a_frame = False
    shares_clusters: bool | None = False
    if a and b and not a.other_rows(b):
        reason = a.other_multipliers(b)
        share_a_frame = True
    elif a and b:
        reason = a.other_rows(b)
        shares_clusters = a.shares_clusters(b)

    if shares_clusters or not independent:
        advice = "If the samples are separate, pass independent=True. Otherwise"
        if shares_clusters:
            advice = "They share clusters, so they are not independent. Instead,"
        raise CQIVError(
            f"The draws of {pair} cannot be paired, as {reason}. {advice} "
            f"{_USE_SUBSET}."
        )
    if share_a_frame:
        notes.warn(
            f"{pair} come from one frame, so these standard errors hold only if they "
            f"share no row or cluster. Otherwise {_USE_SUBSET}.",
            Gravity.INFERENCE,
            "These standard errors take two parts of one sample to be independent.",
        )
    elif first.replicate_scale and second.replicate_scale:
        notes.add(
            f"These standard errors hold only if {pair} are separate surveys. For two "
            f"parts of one, {_USE_SUBSET}."
        )
    elif shares_clusters is None:
        notes.add(
            "A saved fit does not list its clusters. These standard errors hold only "
            f"if {pair} share none."
        )
    return False


def _common_origin(a: Origin | None, b: Origin | None) -> Origin | None:
    """Return the origin of a difference, if the two drew the same multipliers."""
    if a is None or b is None:
        return None
    sample = a.sample
    if not a.has_same_sample(b):
        sample = f"{a.sample}, {b.sample}"
    if not (a.other_rows(b) or a.other_multipliers(b)):
        return replace(a, columns=a.columns | b.columns, sample=sample)
    if a.draws_alike_by_cluster(b):
        return replace(a, index=a.index + b.index, columns={}, sample=sample)
    return None


def _glance(a: Record, b: Record, are_two_samples: bool) -> dict[str, GlanceValue]:
    """Keep the figures on which the two agree, and count the rows behind both."""
    glance: dict[str, GlanceValue] = dict.fromkeys(a.glance)
    for name, value in a.glance.items():
        if b.glance.get(name) == value:
            glance[name] = value

    nobs = max(a.facts.nobs, b.facts.nobs)
    if are_two_samples:
        nobs = a.facts.nobs + b.facts.nobs
    dropped = a.glance["n_dropped"]
    share_a_frame = a.origin and b.origin and not a.origin.other_rows(b.origin)
    if share_a_frame and dropped is not None:
        # Two subsets can overlap, but hold no more rows than their frame.
        rows_in_frame = a.facts.nobs + int(str(dropped))
        nobs = min(nobs, rows_in_frame)
    glance["nobs"] = nobs
    return glance


def _outcome(a: Record, b: Record) -> ReportedTerm:
    """Return the outcome that they share, or a term that names both outcomes."""
    if a.outcome.name == b.outcome.name:
        return a.outcome
    return ReportedTerm(listing([a.outcome.name, b.outcome.name]))


def _degrees_of_freedom(a: Record, b: Record) -> int | None:
    """Return the smaller of the two, or None if either is not known."""
    if not (a.degrees_of_freedom and b.degrees_of_freedom):
        return None
    return min(a.degrees_of_freedom, b.degrees_of_freedom)
