"""Variables and columns of a design, described for the tables."""

from dataclasses import replace

from cqivformula.formula.design import DesignColumn, Piece
from cqivformula.formula.expressions import Expression, columns_of
from cqivformula.report.terms import Part, ReportedTerm


def term_of(expression: Expression) -> ReportedTerm:
    """Describe a variable for the tables."""
    part = Part(expression.name, is_code=not expression.is_column)
    return ReportedTerm(expression.name, parts=(part,), variables=expression.columns)


def term_of_column(column: DesignColumn) -> ReportedTerm:
    """Describe a column of a design for the tables."""
    return ReportedTerm(
        column.name,
        parts=tuple(map(_part, column.pieces)),
        variables=tuple(columns_of(column.term)),
        is_dummy=column.is_dummy,
        is_control=column.uses_control,
    )


def contrast_of(treatment: DesignColumn, low: float, high: float) -> ReportedTerm:
    """Describe the effect of a move that is not of one unit, as in d[10 vs 0]."""
    term = term_of_column(treatment)
    (part,) = term.parts
    suffix = f"[{high:.12g} vs {low:.12g}]"
    named = replace(part, suffix=suffix, level=f"{high:.12g}", base=f"{low:.12g}")
    return replace(term, name=term.name + suffix, parts=(named,))


def outcome_under(treatment: DesignColumn, value: float) -> ReportedTerm:
    """Describe the outcome when a treatment's column has some value, as in d=1."""
    term = term_of_column(treatment)
    (part,) = term.parts
    label = f"{value:.12g}"
    if part.level is not None and part.base is not None:
        label = part.level if value else part.base
    return ReportedTerm(
        name=f"{part.name}={label}",
        variables=term.variables,
        given=((part.name, label),),
        is_quantile_function=True,
    )


def _part(piece: Piece) -> Part:
    """Describe one factor of a column, reading its level from [north] or [T.north]."""
    (whole,) = term_of(piece.factor.expression).parts
    suffix = piece.name.removeprefix(whole.name)
    part = replace(whole, suffix=suffix)
    levels = piece.factor.levels
    if levels is None:
        return part
    in_brackets = suffix[1:-1]
    if in_brackets in levels.names:
        return replace(part, level=in_brackets)
    if suffix.startswith("[T."):
        return replace(part, level=suffix[len("[T.") : -1], base=levels.base)
    return part
