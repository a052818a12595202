"""The first stage's design R: an intercept, the instruments and the controls."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Values
from cqivformula.data.dependence import Finding, Verdict, computed_from, functions_of
from cqivformula.errors import CQIVError, count, listing
from cqivformula.estimator.conventions import Conventions
from cqivformula.estimator.interface import FormulaRules
from cqivformula.formula.absorption import (
    Ranked,
    Reported,
    described,
    largest_category,
    ranked,
    reported,
    sources_of,
    width,
)
from cqivformula.formula.design import DesignColumn, Factors, Rank, build, lay_out, rank
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.expressions import Expression, Term, term_name
from cqivformula.formula.max_sizes import too_few_rows
from cqivformula.formula.operators import distinct
from cqivformula.formula.stored_columns import candidates, sources
from cqivformula.formula.terms import (
    Specification,
    beyond_one_treatment,
    mentions,
    no_instrument,
    uses_control,
)
from cqivformula.notes import Gravity, Notes

# So many of the instruments' columns are enough to tell a control from a function of D.
_ENOUGH = 20
# An instrument counts as a flag of the outcome's extreme only with so many rows at
# that extreme, and so many off it.
_FEWEST_FLAGGED = 5
# Controls that explain more than this share of D's variance may be computed from D.
_NEARLY_ALL = 0.99

# A function of a variable that keeps this share of its values is that variable again.
_AS_FINE = 0.9
_MOST_BINS = 50

# A term without the order of its factors, so that a:b is b:a.
_Key = frozenset[Expression]


class FirstStageDesign(NamedTuple):
    """The columns of R, and the second stage's terms that are functions of D.

    `stored` has what the data showed of the columns, for each endogenous variable.
    """

    columns: list[DesignColumn]
    instruments: tuple[int, ...]
    functions_of_d: list[Term]
    reported: Reported
    stored: dict[Expression, dict[str, Finding]]
    has_intercept: bool


def first_stage(
    spec: Specification,
    endogenous: Sequence[DesignColumn],
    factors: Factors,
    rows: Rows,
    rules: FormulaRules,
    conventions: Conventions,
    notes: Notes,
) -> FirstStageDesign:
    """Choose R's columns. Controls that depend on D are left out, except by Stata."""
    own = [(), *spec.instrumented]
    second = [t for t in spec.regressors if t not in own and not uses_control(t)]
    included = {frozenset(term) for term in second}
    excluded = [term for term in spec.instruments if frozenset(term) not in included]
    repeated = [term for term in spec.instruments if frozenset(term) in included]

    z = build(lay_out(excluded, factors)[:_ENOUGH], rows)
    possible = [*second, *excluded, *(spec.first_stage_controls or [])]
    exempt = [*spec.effects.values(), *spec.added]
    judged = [term for term in possible if term not in exempt]
    stored = _stored_functions(spec.endogenous, judged, rows, z)
    verdicts = _verdicts(stored, judged)
    dependent = _dependent(verdicts)
    functions_of_d = [term for term in second if frozenset(term) in dependent]
    # Where everyone complies, the instrument is the treatment itself.
    may_equal_d = rules.needs_compliers
    written = [term for term in excluded if term not in spec.added]
    _check_instruments(spec, written, {} if may_equal_d else stored, rows, notes)
    if rules.has_one_treatment and functions_of_d:
        raise beyond_one_treatment(_functions(functions_of_d, spec.endogenous), rules)

    chosen = spec.first_stage_controls
    wanted = second if chosen is None else chosen
    proposed = [
        t
        for t in distinct([*wanted, *repeated, *spec.multipliers])
        if t not in excluded
    ]
    controls = _screened(proposed, spec, verdicts, rules, conventions, notes)

    # D goes last, so that the rank shows what the other columns leave of it.
    ranks = []
    for d in endogenous:
        with_d = _design(controls, excluded, spec, factors, rows, conventions, [d])
        if may_equal_d and _is_an_instrument(with_d, excluded):
            continue
        _identify(d, with_d, spec)
        ranks.append((d, with_d.rank))

    design = _without_last(with_d)
    _check_excluded(spec, len(endogenous), design, excluded)
    _warn_of_redundant_instruments(spec, design, written, notes)
    intercept, *kept = [design.columns[j] for j in design.rank.kept]
    instruments = [column for column in kept if column.term in excluded]
    others = [column for column in kept if column not in instruments]

    # A function of D among the controls has had its own warning.
    if not any(frozenset(term) in dependent for term in controls):
        for d, found in ranks:
            _warn_if_explained(d, found, len(instruments), notes)
    if chosen is not None:
        # The instruments must add to the second stage's controls too.
        exogenous = [term for term in second if term not in functions_of_d]
        with_all = _design(exogenous, excluded, spec, factors, rows, conventions)
        _check_excluded(spec, len(endogenous), with_all, excluded)

    columns = [intercept, *instruments, *others]
    terms = [(), *excluded, *controls]
    always = rules.needs_compliers or not conventions.has_extensions
    has_intercept = always or _spans_constant(spec, second, factors, rows)
    if not has_intercept:  # it would be one more instrument
        columns = columns[1:]
    return FirstStageDesign(
        columns=columns,
        instruments=tuple(map(columns.index, instruments)),
        functions_of_d=functions_of_d,
        reported=reported(columns, terms, spec.effects.values()),
        stored=stored,
        has_intercept=has_intercept,
    )


def _spans_constant(
    spec: Specification, second: list[Term], factors: Factors, rows: Rows
) -> bool:
    """Say whether the model has an intercept, or columns that add up to one."""
    if () in spec.regressors:
        return True
    x = build(lay_out([*spec.instrumented, *second], factors), rows)
    return x.shape[1] in rank(np.column_stack([x, np.ones(rows.size)])).relations


def _design(
    controls: list[Term],
    excluded: list[Term],
    spec: Specification,
    factors: Factors,
    rows: Rows,
    conventions: Conventions,
    last: Sequence[DesignColumn] = (),
) -> Ranked:
    """Build the intercept, the controls, the instruments and any `last` columns."""
    terms = [(), *controls, *excluded]
    absorbed = None
    if conventions.has_extensions:
        absorbed = largest_category([(), *controls], factors)
    size = width(lay_out(terms, factors, absorbed))
    if rows.size <= size:
        raise too_few_rows(rows.size, size, "first stage")
    return ranked(terms, factors, rows, None, absorbed, spec.effects.values(), last)


def _stored_functions(
    d: Sequence[Expression], terms: list[Term], rows: Rows, instruments: Floats | None
) -> dict[Expression, dict[str, Finding]]:
    """Search the terms' columns for functions of each endogenous variable."""
    # Another regressor can be the other half of a stored product.
    in_terms = [e for term in terms for e in term]
    used = dict.fromkeys([*in_terms, *d])
    found = {}
    for variable in d:
        others = [e for e in used if not mentions((e,), variable)]
        columns = candidates(others, rows)
        values = _as_numbers(variable, rows)
        found[variable] = functions_of(values, columns, instruments)
    return found


def _verdicts(
    stored: Mapping[Expression, Mapping[str, Finding]], terms: list[Term]
) -> dict[_Key, Verdict]:
    """Judge the terms that may depend on D, by what they say or what the data show.

    Each has the surest of its verdicts. A term with no sign of D is left out.
    """
    found: dict[_Key, list[Verdict]] = defaultdict(list)
    for variable, findings in stored.items():
        for term in terms:
            key = frozenset(term)
            if mentions(term, variable):
                found[key].append(Verdict.CERTAIN)
            for expression in term:
                for name in sources(expression, findings):
                    found[key].append(findings[name].verdict)
    return {key: min(verdicts) for key, verdicts in found.items()}


def _dependent(verdicts: Mapping[_Key, Verdict]) -> set[_Key]:
    """Return the terms that are taken to be functions of D."""
    return {term for term, verdict in verdicts.items() if verdict < Verdict.UNLIKELY}


def _screened(
    proposed: list[Term],
    spec: Specification,
    verdicts: Mapping[_Key, Verdict],
    rules: FormulaRules,
    conventions: Conventions,
    notes: Notes,
) -> list[Term]:
    """Return the controls less the functions of D, and say what went or stayed.

    A function of D stays if the user chose it, or under Stata's conventions.
    """
    d = spec.endogenous
    chosen = spec.first_stage_controls
    dependent = _dependent(verdicts)
    suspect = [term for term in proposed if frozenset(term) in dependent]
    left_out = []
    if conventions.screens_first_stage:
        left_out = [term for term in suspect if term not in (chosen or [])]
    guessed = [t for t in left_out if verdicts[frozenset(t)] is Verdict.LIKELY]
    certain = [term for term in left_out if term not in guessed]
    kept = [term for term in suspect if term not in left_out]

    if certain:
        notes.add(f"The first stage leaves out {_functions(certain, d)}.")
    if kept:
        remedy = "with compat=None" if chosen is None else "of first_stage_controls"
        notes.warn(
            f"The first stage keeps {_functions(kept, d)}. That explains {_names(d)} "
            f"by itself, and can bias every estimate. Leave such terms out {remedy}.",
            Gravity.IDENTIFICATION,
            "The first stage keeps a function of the endogenous regressor.",
        )
    controls = [term for term in proposed if term not in left_out]
    if chosen is None and conventions.screens_first_stage:
        doubted = [term for term in controls if frozenset(term) in verdicts]
        named = [term for term in controls if term not in spec.effects.values()]
        _warn_of_guesses(d, named, guessed, doubted, rules, notes)
    return controls


def _warn_of_guesses(
    d: Sequence[Expression],
    controls: list[Term],
    left_out: list[Term],
    kept: list[Term],
    rules: FormulaRules,
    notes: Notes,
) -> None:
    """Warn of each choice that rests on a column's shape, and show the other choice."""

    def option(terms: Sequence[Term]) -> str:
        written = " + ".join(map(term_name, terms)) or "1"
        return f"first_stage_controls={json.dumps(written, ensure_ascii=False)}"

    if left_out:
        names = listing(map(term_name, left_out))
        notes.warn(
            f"The first stage leaves out {names}, which looks like a function of the "
            f"endogenous {_names(d)}. That is a guess from its shape. If it was not "
            f"computed from {_names(d)}, as a time trend is not, it must stay: pass "
            f"{option([*controls, *left_out])}.",
            Gravity.IDENTIFICATION,
            f"The first stage leaves out {names}, on a guess that it is a function of "
            f"{_names(d)}.",
        )
    if kept:
        names = listing(map(term_name, kept))
        if rules.has_one_treatment:
            remedy = "leave it out of the formula"
        else:
            rest = [term for term in controls if term not in kept]
            remedy = f"pass {option(rest)}"
        notes.warn(
            f"The first stage keeps {names}, though it moves in step with the "
            f"endogenous {_names(d)}, as a time trend can. That is a guess. If it was "
            f"computed from {_names(d)}, it would bias every estimate: {remedy}.",
            Gravity.IDENTIFICATION,
            f"The first stage keeps {names}, on a guess that it is not a function of "
            f"{_names(d)}.",
        )


def _as_numbers(variable: Expression, rows: Rows) -> Floats:
    """Return a variable's first column or, for a category, its codes."""
    return rows.values[variable].reshape(rows.size, -1)[:, 0].astype(float)


def _names(d: Sequence[Expression]) -> str:
    return " or ".join(e.text for e in d)


def _functions(terms: list[Term], d: Sequence[Expression]) -> str:
    """Write "x2, a function of the endogenous x", for a message."""
    what = "a function" if len(terms) == 1 else "functions"
    return f"{listing(map(term_name, terms))}, {what} of the endogenous {_names(d)}"


def _check_instruments(
    spec: Specification,
    instruments: list[Term],
    stored: Mapping[Expression, Mapping[str, Finding]],
    rows: Rows,
    notes: Notes,
) -> None:
    """Refuse an instrument that is made from D or the outcome, or is one over again.

    One that is only a threshold or bins of them may have been assigned first. A
    product is judged by its suspect factors, since a lottery times age is no finer.
    """
    y = rows.values[spec.outcome][:, 0]
    expressions = dict.fromkeys(e for term in instruments for e in term)
    columns = candidates(expressions, rows)
    of_y = computed_from(functions_of(y, columns, with_products=False))
    of_y.update(_flags_of_extremes(y, columns))
    of_d = _dependent(_verdicts(stored, [*instruments, *((e,) for e in expressions)]))
    for term in instruments:
        if frozenset(term) in of_d:
            # Only together may its factors use all that D is made of, as a:b for a + b.
            suspect = tuple(e for e in term if frozenset([e]) in of_d) or term
            variables = spec.endogenous
            what = f"the endogenous regressor {_names(variables)}"
        elif suspect := tuple(e for e in term if sources(e, of_y)):
            variables = (spec.outcome,)
            what = f"the outcome {spec.outcome.text}"
        else:
            continue
        if any(mentions(term, v) or _is_as_fine(suspect, v, rows) for v in variables):
            raise CQIVError(
                f"The instrument {term_name(term)} is a function of {what}, so it "
                "cannot be exogenous. Remove it from the instruments."
            )
        notes.warn(
            f"The instrument {term_name(suspect)} can be read off {what}. That is "
            "fine if it was assigned first, as in a lottery. If it was computed "
            "afterwards, it is no instrument.",
            Gravity.IDENTIFICATION,
            f"The instrument {term_name(suspect)} can be read off {what}.",
        )


def _is_as_fine(term: Term, variable: Expression, rows: Rows) -> bool:
    """Say whether some factor of a term has too many values to be a variable's bins."""
    sizes = [np.unique(_as_numbers(e, rows)).size for e in (variable, *term)]
    return max(sizes[1:]) >= min(_AS_FINE * sizes[0], _MOST_BINS)


def _flags_of_extremes(y: Floats, columns: Mapping[str, Values]) -> set[str]:
    """Name the columns that only say whether Y is at its least, or at its greatest."""
    flags = set()
    for extreme in y.min(), y.max():
        at = y == extreme
        if min(at.sum(), (~at).sum()) < _FEWEST_FLAGGED:
            continue
        for name, z in columns.items():
            is_constant_on_each_side = np.ptp(z[at]) == 0 and np.ptp(z[~at]) == 0
            if is_constant_on_each_side and np.ptp(z) > 0:
                flags.add(name)
    return flags


def _is_an_instrument(design: Ranked, excluded: list[Term]) -> bool:
    """Say whether D, the design's last column, is an instrument under another name."""
    last = len(design.columns) - 1
    if last not in design.rank.relations:
        return False
    using = [column.term for column in sources_of(design, last) if column.term]
    return bool(using) and all(term in excluded for term in using)


def _without_last(design: Ranked) -> Ranked:
    """Leave D out of the columns that are kept, and of those that are redundant."""
    last = len(design.columns) - 1
    rank = design.rank._replace(
        kept=[j for j in design.rank.kept if j != last],
        relations={j: x for j, x in design.rank.relations.items() if j != last},
    )
    return design._replace(rank=rank)


def _identify(d: DesignColumn, design: Ranked, spec: Specification) -> None:
    """Refuse a D, the design's last column, that the others leave nothing of."""
    last = len(design.columns) - 1
    if last not in design.rank.relations:
        return
    using = sources_of(design, last)
    names = listing(described(using, spec.effects))
    intercept_and_effects = [(), *spec.effects.values()]
    if spec.effects and all(column.term in intercept_and_effects for column in using):
        raise CQIVError(
            f"The model is not identified: the endogenous regressor {d.text} is "
            f"absorbed by {names}, as it does not vary within them. Use coarser fixed "
            "effects."
        )
    raise CQIVError(
        f"The model is not identified: the endogenous regressor {d.text} is an "
        f"exact combination of {names}, which leaves nothing endogenous in it. "
        "If a control was computed from it, remove that control, or leave it out of "
        "the first stage with first_stage_controls=."
    )


def _controls(spec: Specification) -> str:
    return "the controls with the fixed effects" if spec.effects else "the controls"


def _check_excluded(
    spec: Specification, needed: int, design: Ranked, excluded: list[Term]
) -> None:
    """Refuse a design that keeps fewer excluded instruments than are `needed`."""
    d = spec.endogenous
    columns = design.columns
    kept = [columns[j].name for j in design.rank.kept if columns[j].term in excluded]
    if not kept:
        names = listing(map(term_name, excluded))
        raise no_instrument(
            d, f"{names} is constant or a combination of {_controls(spec)}"
        )
    if len(kept) < needed:
        raise CQIVError(
            f"The model is not identified: it has {needed} endogenous regressors, but "
            f"only {count(len(kept), 'excluded instrument')}, {listing(kept)}. Give at "
            "least one instrument for each. A function of an endogenous regressor "
            "needs none, and goes before the bar."
        )


def _warn_of_redundant_instruments(
    spec: Specification, design: Ranked, written: list[Term], notes: Notes
) -> None:
    redundant = [design.columns[j] for j in design.rank.relations]
    lost = [column.name for column in redundant if column.term in written]
    if lost:
        notes.warn(
            f"Dropped the redundant instrument {listing(lost)}: {_controls(spec)} and "
            "the earlier instruments already span it."
        )


def _warn_if_explained(
    d: DesignColumn, found: Rank, instruments: int, notes: Notes
) -> None:
    """Warn if the R squared of D on the controls alone is nearly 1."""
    # D's column of the triangle splits its variance among the columns, in order: the
    # controls, the instruments, and last what they leave.
    shares = found.r[1 : len(found.kept), -1] ** 2
    of_controls = shares[: -instruments - 1]
    explained = of_controls.sum() / shares.sum()
    if explained > _NEARLY_ALL:
        notes.warn(
            f"The first-stage controls alone explain {explained:.2%} of the variance "
            f"of {d.text}. If one of them was computed from {d.text}, leave it out "
            "with first_stage_controls.",
            Gravity.IDENTIFICATION,
        )
